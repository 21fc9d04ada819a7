//! The scalar kernel, which runs on any CPU, and the pass over a burst that the AVX-512 kernel
//! shares with it. A name's cells are prefetched as it is hashed, and read once the batch is
//! hashed.

use std::sync::atomic::Ordering::Release;
use std::sync::atomic::compiler_fence;

use arrayvec::ArrayVec;

use super::pass::{BATCH, Contents, GROUP, GROUPS, Hashed, Results};
use crate::answer::Answer;
use crate::atomic::Ordering::Relaxed;
use crate::hash::{Crc, Hash, Hasher};
use crate::prefetch::Prefetch;

/// The number of names that one pass works on.
pub(super) const BURST: usize = 32;

/// The hashes of a burst, and the indexes into A and B that they give.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct Hashes {
    pub a: [u32; BURST],
    pub b: [u32; BURST],
    pub i: [u32; BURST],
    pub j: [u32; BURST],
}

/// Looks up at most [`BATCH`] names of any length, and hashes them one at a time.
#[inline(always)]
pub(super) fn look_up<const BITS: u32, N: AsRef<[u8]>>(
    crc: impl Crc,
    table: &Contents,
    names: &[N],
    answers: &mut [Answer],
) {
    let mut bursts = ArrayVec::<_, { BATCH / BURST }>::new();
    for (burst, names) in names.chunks(BURST).enumerate() {
        bursts.push(Hashes::default());
        match table.prefetch {
            Prefetch::None => {
                hash_and_prefetch::<BITS>(crc, table, Prefetch::None, names, &mut bursts[burst])
            }
            _ => hash_and_prefetch::<BITS>(crc, table, Prefetch::L2, names, &mut bursts[burst]),
        }
    }
    for (hashes, answers) in bursts.iter().zip(answers.chunks_mut(BURST)) {
        // SAFETY: each index is 0 or comes from `Hash::indexes`, so it is below `half`.
        unsafe { read::<BITS>(table, hashes, answers) }
    }
}

/// Hashes at most [`BURST`] names, and prefetches the cells of each at once.
#[inline(always)]
pub(super) fn hash_and_prefetch<const BITS: u32>(
    crc: impl Crc,
    table: &Contents,
    prefetch: Prefetch,
    names: &[impl AsRef<[u8]>],
    hashes: &mut Hashes,
) {
    let hasher = *table.hasher;
    let half = table.half;
    let (cells_a, cells_b) = table.arrays::<BITS>();
    for (at, name) in names.iter().enumerate().take(BURST) {
        let hash = hasher.hash_with(crc, name.as_ref());
        let [i, j] = hash.indexes(half);
        cells_a.prefetch(prefetch, i);
        cells_b.prefetch(prefetch, j);
        hashes.a[at] = hash.a;
        hashes.b[at] = hash.b;
        hashes.i[at] = i as u32;
        hashes.j[at] = j as u32;
    }
}

/// Hashes at most [`BATCH`] names of any length, one at a time.
#[inline(always)]
pub(super) fn hash_all<'a, N: AsRef<[u8]>>(
    crc: impl Crc,
    hasher: &Hasher,
    names: &[N],
    hashed: &'a mut Results<Hashed, GROUPS>,
) -> &'a mut [Hashed] {
    let (hasher, groups) = (*hasher, hashed.of(names.len().div_ceil(GROUP), |_| Hashed::default()));
    for (group, names) in groups.iter_mut().zip(names.chunks(GROUP)) {
        for ((a, b), name) in group.a.iter_mut().zip(&mut group.b).zip(names) {
            Hash { a: *a, b: *b } = hasher.hash_with(crc, name.as_ref());
        }
    }
    groups
}

/// Reads the cells of the first `answers.len()` names of `hashes`, and writes their answers.
///
/// # Safety
/// Every index is below the table's `half`.
#[inline(always)]
pub(super) unsafe fn read<const BITS: u32>(
    table: &Contents,
    hashes: &Hashes,
    answers: &mut [Answer],
) {
    // SAFETY: the caller promises that every index is below `half`.
    unsafe {
        match answers.first_chunk_mut::<BURST>() {
            // For a whole burst the length is a constant, so the compiler unrolls the loops.
            Some(whole) => read_some::<BITS>(table, hashes, whole),
            None => read_some::<BITS>(table, hashes, answers),
        }
    }
}

/// # Safety
/// Every index is below the table's `half`.
#[inline(always)]
unsafe fn read_some<const BITS: u32>(table: &Contents, hashes: &Hashes, answers: &mut [Answer]) {
    let (cells_a, cells_b) = table.arrays::<BITS>();
    let (bound, len) = (table.bound.load(Relaxed), answers.len().min(BURST));
    let hash = |at: usize| Hash { a: hashes.a[at], b: hashes.b[at] };

    let mut values = [0; BURST];
    unrolled(len, |at| {
        let (i, j) = (hashes.i[at] as usize, hashes.j[at] as usize);
        // SAFETY: each array has `half` cells, and the caller promises that the indexes are below
        // that.
        values[at] = unsafe { cells_a.get(i) ^ cells_b.get(j) };
        // This emits nothing, but keeps the compiler from gathering the results in a vector.
        compiler_fence(Release);
    });
    let values = std::hint::black_box(&values);
    for (at, answer) in answers[..len].iter_mut().enumerate() {
        let value = (values[at] ^ hash(at).fingerprint()) & (u32::MAX >> (32 - BITS));
        *answer = Answer::new(value, bound);
    }
    table.apply_stash(&hashes.a, hash, &mut answers[..len]);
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
