//! The kernels: the code that looks a batch of names up, once for each kind of CPU.
#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod avx512;
mod burst;
#[cfg(target_arch = "x86_64")]
pub(crate) mod x86;

pub(crate) use burst::{BATCH, Contents};

use crate::answer::Answer;
use crate::cell_bits::with_bits;
use crate::hash::{Hash, Hasher, Portable};

/// The instructions that a table's lookups use, chosen when it is made.
#[derive(Clone, Copy)]
pub(crate) enum Kernel {
    Portable,
    #[cfg(target_arch = "x86_64")]
    X86(x86::Cpu),
}

impl Kernel {
    pub fn detect() -> Self {
        #[cfg(target_arch = "x86_64")]
        if let Some(cpu) = x86::Cpu::levels().last() {
            return Kernel::X86(cpu);
        }
        Kernel::Portable
    }

    #[inline]
    pub fn hash(self, hasher: &Hasher, name: &[u8]) -> Hash {
        match self {
            Kernel::Portable => hasher.hash_with(Portable, name),
            #[cfg(target_arch = "x86_64")]
            Kernel::X86(cpu) => cpu.hash(hasher, name),
        }
    }

    /// Looks up at most [`BATCH`] names, with no regard for the writer.
    #[inline(always)]
    pub fn look_up<N: AsRef<[u8]>>(self, table: &Contents, names: &[N], answers: &mut [Answer]) {
        with_bits!(table.cells.bits(), BITS => match self {
            Kernel::Portable => burst::look_up::<BITS, N>(Portable, table, names, answers),
            #[cfg(target_arch = "x86_64")]
            Kernel::X86(cpu) => cpu.look_up::<BITS, N>(table, names, answers),
        })
    }
}

#[cfg(test)]
impl Hasher {
    pub fn hash(&self, name: &[u8]) -> Hash {
        Kernel::detect().hash(self, name)
    }
}
