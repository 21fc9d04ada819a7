//! The table that lookups read.

use std::fmt;

use crossbeam::utils::CachePadded;

use crate::answer::Answer;
use crate::atomic::AtomicU32;
use crate::atomic::Ordering::Relaxed;
use crate::cell_bits::CellBits;
use crate::cells::Cells;
use crate::guard::Guard;
use crate::hash::{Hash, Hasher};
use crate::kernel::{Contents, Kernel, Probes};
use crate::lookup::{Figures, Readable};
use crate::prefetch::Prefetch;
use crate::stash::Stash;

/// A table for lookups. It holds two arrays of cells, and no names.
///
/// A name's value is `A[i] ^ B[j] ^ fingerprint`, where `i`, `j` and the fingerprint come from its
/// hash. Any number of threads may look names up at once.
pub struct Table {
    pub(crate) hasher: Hasher,
    pub(crate) kernel: Kernel,
    pub(crate) prefetch: Prefetch,
    /// The cells in each array, a multiple of eight. `cells` holds twice as many, which lookups
    /// rely on.
    pub(crate) half: u32,
    pub(crate) cells: Cells,
    pub(crate) bound: AtomicU32,
    pub(crate) stash: Stash,
    pub(crate) guard: Box<Guard>,
    /// The figures have a cache line of their own, because every delta writes them.
    pub(crate) figures: CachePadded<Figures>,
}

impl Table {
    /// Makes a table of no names, from the cells that `fill` writes.
    pub(crate) fn new(
        hasher: Hasher,
        half: u32,
        bits: CellBits,
        fill: impl FnOnce(&mut [u8]),
    ) -> Self {
        assert!(half > 0 && half.is_multiple_of(8));
        let kernel = Kernel::detect();
        Table {
            hasher,
            kernel,
            prefetch: kernel.prefetch(bits.bytes(2 * half as usize)),
            half,
            cells: Cells::new(2 * half as usize, bits, fill),
            bound: AtomicU32::new(0),
            stash: Stash::default(),
            guard: Box::default(),
            figures: CachePadded::default(),
        }
    }

    /// The value of `name`, or `None` if the table does not know it.
    ///
    /// This waits for a writer that is in the middle of an update near the name.
    /// [`get_batch`](Self::get_batch) never does, and is several times faster.
    pub fn get(&self, name: impl AsRef<[u8]>) -> Option<u32> {
        self.wait_for(name.as_ref())
    }

    /// Looks up each of `names`, and writes what it finds to the same position of `answers`.
    ///
    /// The call never allocates or blocks. A name that is [`Answer::BUSY`] stays busy for the rest
    /// of the call, so a caller that puts busy names first in its next batch keeps each name's
    /// order.
    ///
    /// Batches of 128 names or more are the fastest. Names of a fixed size, such as `[u8; 6]`, get
    /// code made for that size.
    ///
    /// # Panics
    /// If the two slices differ in length.
    #[inline]
    pub fn get_batch<N: AsRef<[u8]>>(&self, names: &[N], answers: &mut [Answer]) {
        self.answer_all(names, answers);
    }

    /// The number of names that have a value.
    pub fn len(&self) -> usize {
        self.figures.names.load(Relaxed) as usize
    }

    /// Whether no name has a value.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The memory that the table takes, in bytes.
    pub fn size(&self) -> usize {
        self.cell_bits().bytes(2 * self.half as usize) + size_of::<Self>() + size_of::<Guard>()
    }

    /// The width of the cells.
    pub fn cell_bits(&self) -> CellBits {
        self.cells.bits()
    }

    /// One more than the greatest value that a name has had in this table.
    ///
    /// A result at or above the bound means that the name is unknown. An unknown name's result is
    /// uniform, so it passes for a known one with a probability of `bound` in 2<sup>cell
    /// bits</sup>.
    pub fn bound(&self) -> u32 {
        self.bound.load(Relaxed)
    }

    /// The seed of the hash.
    pub fn seed(&self) -> u64 {
        self.hasher.seed()
    }

    /// The number of updates that led to this table; 0 for one straight from a [`crate::Builder`].
    pub fn version(&self) -> u64 {
        self.figures.version.load(Relaxed)
    }

    /// The number of names kept in the stash, beside the arrays.
    pub fn stashed(&self) -> usize {
        self.stash.entries().count()
    }

    /// Says in words which kernel and which prefetch this table's lookups use.
    #[doc(hidden)]
    pub fn describe_kernel(&self) -> String {
        self.kernel.describe(self.prefetch)
    }

    #[inline(always)]
    fn contents(&self) -> Contents<'_> {
        let Table { hasher, half, cells, bound, stash, .. } = self;
        Contents { hasher, half: *half, cells, bound, stash, prefetch: self.prefetch }
    }

    /// The value that a name's cells give. This ignores the stash, and does not check for the
    /// writer.
    #[inline]
    pub(crate) fn cells_value(&self, hash: Hash) -> u32 {
        (self.cells.xor(hash.cells(self.half)) ^ hash.fingerprint()) & self.cell_bits().mask()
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
        self.seed()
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
        hash.cells(self.half)[0]
    }

    #[inline(always)]
    fn read_one(&self, hash: Hash) -> u32 {
        self.stash.get(hash).unwrap_or_else(|| self.cells_value(hash))
    }

    #[inline(always)]
    fn read_many<N: AsRef<[u8]>>(&self, names: &[N], answers: &mut [Answer]) {
        self.kernel.look_up(&self.contents(), names, answers);
    }

    #[inline]
    fn probe<N: AsRef<[u8]>>(&self, names: &[N], probes: &mut Probes) {
        self.kernel.probe(&self.contents(), names, probes);
    }

    fn read_probed(&self, probes: &Probes, answers: &mut [Answer]) {
        self.kernel.read_probed(&self.contents(), probes, answers);
    }
}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Table")
            .field("names", &self.len())
            .field("cell_bits", &self.cell_bits().get())
            .field("version", &self.version())
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;
    use crate::builder::Builder;

    fn check<const LEN: usize>(bits: CellBits) {
        let mut rng = fastrand::Rng::with_seed(1);
        let entry = |_| (std::array::from_fn(|_| rng.u8(..)), rng.u32(..bits.values()));
        let map: HashMap<[u8; LEN], u32> = (0..600).map(entry).collect();
        let (names, values): (Vec<_>, Vec<_>) =
            map.iter().map(|(&name, &value)| (name, Some(value))).unzip();
        let build = |seed| {
            Builder::new()
                .cell_bits(bits)
                .seed(seed)
                .build(map.iter().map(|(name, &value)| (name, value)))
                .unwrap()
        };
        let mut table = (0..).map(build).find(|table| table.stashed() > 0).unwrap();
        for (kernel, prefetch) in Kernel::available()
            .flat_map(|kernel| [Prefetch::None, Prefetch::L2].map(|each| (kernel, each)))
        {
            (table.kernel, table.prefetch) = (kernel, prefetch);
            for len in (0..70).chain([names.len()]) {
                let mut answers = vec![Answer::BUSY; len];
                table.get_batch(&names[..len], &mut answers);
                let found: Vec<_> = answers.iter().map(|answer| answer.value()).collect();
                assert_eq!(
                    found,
                    values[..len],
                    "{LEN} bytes, {bits} bits, {}",
                    table.describe_kernel()
                );
            }
        }
    }

    #[test]
    fn every_kernel_of_this_cpu_with_every_prefetch_agrees_with_a_plain_map() {
        for check in [
            check::<1>,
            check::<3>,
            check::<4>,
            check::<5>,
            check::<6>,
            check::<7>,
            check::<8>,
            check::<13>,
        ] {
            [1, 2, 4, 8, 16, 32].into_iter().for_each(|bits| check(CellBits::new(bits).unwrap()));
        }
    }
}
