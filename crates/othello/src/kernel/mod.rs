//! The kernels, which look up a batch of names. There is one for each generation of CPU.
#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod burst;
mod pass;
mod probes;
#[cfg(target_arch = "x86_64")]
pub(crate) mod x86;

#[cfg(target_arch = "x86_64")]
pub use avx2::scale as scale_avx2;
pub(crate) use pass::Contents;
pub use pass::{BATCH, GROUP, GROUPS, Hashed, Results};
pub use probes::Probes;

use std::sync::LazyLock;

use crate::answer::Answer;
use crate::cell_bits::with_bits;
use crate::hash::{Hash, Hasher, Portable};
use crate::prefetch::Prefetch;

/// The largest table that is read without prefetching. A core can count on about this much of a
/// shared L3 cache, and within the cache a prefetch costs more than it gains.
const CACHED_BYTES: usize = 12 << 20;

/// The largest table that stays in a core's own cache.
const L2_BYTES: usize = 512 << 10;

/// The instructions that a table's lookups use, which are chosen when the table is made.
#[derive(Clone, Copy)]
pub enum Kernel {
    Portable,
    #[cfg(target_arch = "x86_64")]
    X86(x86::Cpu),
}

impl Kernel {
    /// The kernels that this CPU can run, from the slowest to the fastest.
    pub fn available() -> impl Iterator<Item = Kernel> {
        let kernels = [Kernel::Portable].into_iter();
        #[cfg(target_arch = "x86_64")]
        let kernels = kernels.chain(x86::Cpu::levels().map(Kernel::X86));
        kernels
    }

    /// The fastest kernel, or the one that `OTHELLO_KERNEL` names if this CPU can run it.
    pub fn detect() -> Self {
        static CHOSEN: LazyLock<Kernel> = LazyLock::new(|| {
            let wanted = std::env::var("OTHELLO_KERNEL").unwrap_or_default();
            let named = Kernel::available().find(|kernel| kernel.name() == wanted);
            named.or(Kernel::available().last()).unwrap_or(Kernel::Portable)
        });
        *CHOSEN
    }

    pub fn name(self) -> &'static str {
        match self {
            Kernel::Portable => "portable",
            #[cfg(target_arch = "x86_64")]
            Kernel::X86(cpu) => cpu.name(),
        }
    }

    pub fn describe(self, prefetch: Prefetch) -> String {
        format!(
            "{} kernel with {} prefetch",
            self.name(),
            if prefetch == Prefetch::None { "no" } else { "L2" }
        )
    }

    /// The prefetch that suits this kernel for a table of `bytes` bytes. Only the AVX2 kernel does
    /// without one in the shared cache. The others overlap their hashing with the wait for a cell.
    pub fn prefetch(self, bytes: usize) -> Prefetch {
        match self {
            #[cfg(target_arch = "x86_64")]
            Kernel::X86(cpu) if cpu.is_avx2() && bytes <= CACHED_BYTES => Prefetch::None,
            _ if bytes <= L2_BYTES => Prefetch::None,
            _ => Prefetch::L2,
        }
    }

    #[inline]
    pub fn hash(self, hasher: &Hasher, name: &[u8]) -> Hash {
        match self {
            Kernel::Portable => hasher.hash_with(Portable, name),
            #[cfg(target_arch = "x86_64")]
            Kernel::X86(cpu) => cpu.hash(hasher, name),
        }
    }

    /// Hashes at most [`BATCH`] names. The last group is filled up with arbitrary hashes.
    #[inline(always)]
    pub fn hash_all<'a, N: AsRef<[u8]>>(
        self,
        hasher: &Hasher,
        names: &[N],
        hashed: &'a mut Results<Hashed, GROUPS>,
    ) -> &'a mut [Hashed] {
        match self {
            Kernel::Portable => burst::hash_all(Portable, hasher, names, hashed),
            #[cfg(target_arch = "x86_64")]
            Kernel::X86(cpu) => cpu.hash_all(hasher, names, hashed),
        }
    }

    /// The first half of a lookup of at most [`Probes::NAMES`] names.
    #[inline(always)]
    pub(crate) fn probe<N: AsRef<[u8]>>(self, table: &Contents, names: &[N], probes: &mut Probes) {
        with_bits!(table.cells.bits(), BITS => match self {
            Kernel::Portable => probes.fill::<BITS>(Portable, table, names),
            #[cfg(target_arch = "x86_64")]
            // SAFETY: a `Cpu` exists only if the CPU has SSE 4.2.
            Kernel::X86(cpu) => unsafe { x86::probe::<BITS, N>(cpu, table, names, probes) },
        })
    }

    /// The second half, which does not check for the writer.
    #[inline(always)]
    pub(crate) fn read_probed(self, table: &Contents, probes: &Probes, answers: &mut [Answer]) {
        with_bits!(table.cells.bits(), BITS => match self {
            #[cfg(target_arch = "x86_64")]
            // SAFETY: the CPU has AVX2.
            Kernel::X86(cpu) if cpu.has_avx2() => unsafe { x86::read_probed::<BITS>(table, probes, answers) },
            _ => probes.read::<BITS>(table, answers),
        })
    }

    /// Looks up at most [`BATCH`] names, and does not check for the writer.
    #[inline(always)]
    pub(crate) fn look_up<N: AsRef<[u8]>>(
        self,
        table: &Contents,
        names: &[N],
        answers: &mut [Answer],
    ) {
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
