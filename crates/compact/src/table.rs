//! The table that lookups read.

use std::fmt;

use crossbeam::utils::CachePadded;
use othello::parts::atomic::AtomicU32;
use othello::parts::atomic::Ordering::Relaxed;
use othello::parts::{
    Cells, Figures, GROUP, Guard, Hash, Hasher, Kernel, Probes, Readable, Results,
};
use othello::{Answer, CellBits, Prefetch};

use crate::kernel::Arrays;
use crate::shape::Shape;

/// A table for lookups. It holds a pilot for each bucket, a cell for each name, and no names.
///
/// Its methods mean what those of [`othello::Table`] mean.
pub struct Table {
    pub(crate) hasher: Hasher,
    kernel: Kernel,
    pub(crate) arrays: Arrays,
    pub(crate) bound: AtomicU32,
    guard: Box<Guard>,
    /// The figures have a cache line of their own, because every delta writes them.
    figures: CachePadded<Figures>,
}

impl Table {
    /// Makes a table of no names, from its pilots and the cells that `fill` writes.
    pub(crate) fn new(
        hasher: Hasher,
        shape: Shape,
        pilots: &[u8],
        bits: CellBits,
        fill: impl FnOnce(&mut [u8]),
    ) -> Table {
        let (kernel, arrays) = (Kernel::detect(), Arrays::new(shape, pilots, bits, fill));
        Table {
            hasher,
            kernel,

            arrays,
            bound: AtomicU32::new(0),
            guard: Box::default(),
            figures: CachePadded::default(),
        }
    }

    pub fn get(&self, name: impl AsRef<[u8]>) -> Option<u32> {
        self.wait_for(name.as_ref())
    }

    #[inline]
    pub fn get_batch<N: AsRef<[u8]>>(&self, names: &[N], answers: &mut [Answer]) {
        self.answer_all(names, answers);
    }

    pub fn len(&self) -> usize {
        self.figures.names.load(Relaxed) as usize
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The memory that the table takes, in bytes.
    pub fn size(&self) -> usize {
        self.arrays.bytes() + size_of::<Self>() + size_of::<Guard>()
    }

    pub fn cell_bits(&self) -> CellBits {
        self.cells().bits()
    }

    pub fn version(&self) -> u64 {
        self.figures.version.load(Relaxed)
    }

    pub fn describe_kernel(&self) -> String {
        // This layout has no kernel of its own for AVX-512.
        self.kernel.describe(Prefetch::None).replace("AVX-512", "AVX2")
    }

    #[inline(always)]
    pub(crate) fn cells(&self) -> &Cells {
        self.arrays.cells()
    }
}

impl Readable for Table {
    #[inline(always)]
    fn guard(&self) -> &Guard {
        &self.guard
    }

    fn figures(&self) -> &Figures {
        &self.figures
    }

    fn seed(&self) -> u64 {
        self.hasher.seed()
    }

    #[inline(always)]
    fn bound(&self) -> u32 {
        self.bound.load(Relaxed)
    }

    #[inline]
    fn hash(&self, name: &[u8]) -> Hash {
        self.kernel.hash(&self.hasher, name)
    }

    #[inline(always)]
    fn stripe(&self, hash: Hash) -> usize {
        self.arrays.shape().bucket(hash) as usize
    }

    #[inline(always)]
    fn read_one(&self, hash: Hash) -> u32 {
        (self.arrays.cell_of(hash) ^ hash.fingerprint()) & self.cell_bits().mask()
    }

    #[inline(always)]
    fn read_many<N: AsRef<[u8]>>(&self, names: &[N], answers: &mut [Answer]) {
        let mut hashed = Results::new();
        let hashed = self.kernel.hash_all(&self.hasher, names, &mut hashed);
        self.arrays.look_up(self.kernel, hashed, &self.bound, answers);
    }

    #[inline]
    fn probe<N: AsRef<[u8]>>(&self, names: &[N], probes: &mut Probes) {
        let mut hashed = Results::new();
        let hashed = self.kernel.hash_all(&self.hasher, names, &mut hashed);
        probes.hashed[..hashed.len()].copy_from_slice(hashed);
        self.arrays.prefetch(hashed);
    }

    fn read_probed(&self, probes: &Probes, answers: &mut [Answer]) {
        let hashed = &probes.hashed[..answers.len().div_ceil(GROUP)];
        self.arrays.look_up(self.kernel, hashed, &self.bound, answers);
    }
}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Table of {} names, version {}", self.len(), self.version())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Builder;

    fn check<const LEN: usize>(bits: u32) {
        let bits = CellBits::new(bits).unwrap();
        let name =
            |number: u32| std::array::from_fn::<_, LEN, _>(|at| (number >> (at % 2 * 8)) as u8);
        let (names, values): (Vec<_>, Vec<_>) =
            (0..600).map(|number| (name(number), number & bits.mask())).unzip();
        let mut table =
            Builder::new().cell_bits(bits).build(names.iter().zip(values.clone())).unwrap();
        for kernel in Kernel::available() {
            for len in (0..70).chain([600]) {
                table.kernel = kernel;
                let mut answers = vec![Answer::BUSY; len];
                table.get_batch(&names[..len], &mut answers);
                let is_right = answers
                    .iter()
                    .zip(&values)
                    .all(|(answer, &value)| answer.value() == Some(value));
                assert!(is_right, "{LEN} bytes, {bits} bits, {}", table.describe_kernel());
            }
        }
    }

    #[test]
    fn every_kernel_of_this_cpu_gives_each_name_its_value() {
        for check in [check::<3>, check::<4>, check::<5>, check::<6>, check::<8>, check::<13>] {
            [1, 2, 4, 8, 16, 32].into_iter().for_each(check);
        }
    }
}
