//! The kernel: a burst of lookups, with no regard for the writer.
//!
//! While the table fits the caches, time goes to instructions rather than to memory, so the work is
//! cut into passes that spend few: one hashes, one only loads, and the rest is left to vector code.
//! Once it does not, time goes to waiting, so cells are prefetched some bursts ahead; in the cache that
//! costs more than it gains.

use arrayvec::ArrayVec;

use crate::answer::Answer;
use crate::atomic::AtomicU32;
use crate::atomic::Ordering::Relaxed;
use crate::cells::{Cells, View};
use crate::hash::{Crc, Hash, Hasher};
use crate::stash::Stash;

/// Names worked on at once.
pub(super) const BURST: usize = 32;

/// Names hashed before any is read, and read between two looks at the writer.
pub(crate) const BATCH: usize = 8 * BURST;

/// The parts of a table that a kernel reads.
pub(crate) struct Contents<'a> {
    pub hasher: &'a Hasher,
    /// The cells in each array. `cells` holds twice as many.
    pub half: u32,
    pub cells: &'a Cells,
    pub bound: &'a AtomicU32,
    pub stash: &'a Stash,
}

impl Contents<'_> {
    /// A and B, for a loop that knows their width.
    #[inline(always)]
    pub fn arrays<const BITS: u32>(&self) -> (View<'_, BITS>, View<'_, BITS>) {
        let cells = self.cells.view();
        (cells, cells.skip(self.half as usize))
    }
}

/// The hashes of a burst, and the indexes into A and B that they give.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct Hashes {
    pub a: [u32; BURST],
    pub b: [u32; BURST],
    pub i: [u32; BURST],
    pub j: [u32; BURST],
}

/// Looks up at most [`BATCH`] names.
#[inline(always)]
pub(super) fn look_up<const BITS: u32, N: AsRef<[u8]>>(
    crc: impl Crc,
    table: &Contents,
    names: &[N],
    answers: &mut [Answer],
) {
    let (hasher, half) = (*table.hasher, table.half);
    let (cells_a, cells_b) = table.arrays::<BITS>();
    let mut bursts = ArrayVec::<_, { BATCH / BURST }>::new();
    for (burst, names) in names.chunks(BURST).enumerate() {
        bursts.push(Hashes::default());
        let hashes = &mut bursts[burst];
        for (at, name) in names.iter().enumerate().take(BURST) {
            let hash = hasher.hash_with(crc, name.as_ref());
            let [i, j] = hash.indexes(half);
            cells_a.prefetch(i);
            cells_b.prefetch(j);
            (hashes.a[at], hashes.b[at]) = (hash.a, hash.b);
            (hashes.i[at], hashes.j[at]) = (i as u32, j as u32);
        }
    }
    for (hashes, answers) in bursts.iter().zip(answers.chunks_mut(BURST)) {
        // SAFETY: the indexes are 0 or come from `Hash::indexes`.
        unsafe { read::<BITS>(table, hashes, answers) }
    }
}

/// Answers for the first of `hashes`.
///
/// # Safety
/// Every index is below the table's `half`.
#[inline(always)]
pub(super) unsafe fn read<const BITS: u32>(
    table: &Contents,
    hashes: &Hashes,
    answers: &mut [Answer],
) {
    // SAFETY: the caller vouches for the indexes.
    unsafe {
        match answers.first_chunk_mut::<BURST>() {
            // A whole burst gets a copy of its own, with the loops unrolled.
            Some(whole) => read_some::<BITS>(table, hashes, whole),
            None => read_some::<BITS>(table, hashes, answers),
        }
    }
}

/// # Safety
/// As for [`read`].
#[inline(always)]
unsafe fn read_some<const BITS: u32>(table: &Contents, hashes: &Hashes, answers: &mut [Answer]) {
    let (cells_a, cells_b) = table.arrays::<BITS>();
    let (bound, len) = (table.bound.load(Relaxed), answers.len().min(BURST));
    let hash = |at: usize| Hash { a: hashes.a[at], b: hashes.b[at] };

    let mut values = [0; BURST];
    unrolled(len, |at| {
        let (i, j) = (hashes.i[at] as usize, hashes.j[at] as usize);
        // SAFETY: each array has `half` cells.
        values[at] = unsafe { cells_a.get(i) ^ cells_b.get(j) };
    });
    for (at, answer) in answers[..len].iter_mut().enumerate() {
        let value = (values[at] ^ hash(at).fingerprint()) & (u32::MAX >> (32 - BITS));
        *answer = Answer::new(value, bound);
    }
    // Half of each hash is enough to rule the stash out, and compares as a vector.
    for (_, entry) in table.stash.entries() {
        if hashes.a.iter().fold(false, |found, &a| found | (a == entry.hash.a)) {
            for at in (0..len).filter(|&at| hash(at) == entry.hash) {
                answers[at] = Answer::new(entry.value, bound);
            }
        }
    }
}

/// Calls `step` for each position below `len`, in rounds of eight that the compiler unrolls.
#[inline(always)]
pub(super) fn unrolled(len: usize, mut step: impl FnMut(usize)) {
    for round in 0..len / 8 {
        for at in 0..8 {
            step(8 * round + at);
        }
    }
    for at in len / 8 * 8..len {
        step(at);
    }
}
