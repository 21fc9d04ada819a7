//! The table that lookups read.

use std::fmt;

use crossbeam::utils::CachePadded;

use crate::atomic::Ordering::Relaxed;
use crate::atomic::{AtomicU32, AtomicU64};
use crate::cell_bits::CellBits;
use crate::cells::Cells;
use crate::guard::Guard;
use crate::hash::{Hash, Hasher};
use crate::kernel::{Contents, Kernel};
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

#[derive(Default)]
pub(crate) struct Figures {
    pub names: AtomicU32,
    pub version: AtomicU64,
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
            guard: Box::new(Guard::new()),
            figures: CachePadded::default(),
        }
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
        let prefetch = if self.prefetch == Prefetch::None { "no" } else { "L2" };
        format!("{} kernel with {prefetch} prefetch", self.kernel.name())
    }

    #[inline(always)]
    pub(crate) fn contents(&self) -> Contents<'_> {
        let Table { hasher, half, cells, bound, stash, .. } = self;
        Contents { hasher, half: *half, cells, bound, stash, prefetch: self.prefetch }
    }

    #[inline]
    pub(crate) fn hash(&self, name: &[u8]) -> Hash {
        self.kernel.hash(&self.hasher, name)
    }

    /// The value that a name's cells give. This ignores the stash, and does not check for the
    /// writer.
    #[inline]
    pub(crate) fn cells_value(&self, hash: Hash) -> u32 {
        (self.cells.xor(hash.cells(self.half)) ^ hash.fingerprint()) & self.cell_bits().mask()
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
