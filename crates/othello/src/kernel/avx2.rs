//! The kernel for AVX2, for short names that lie end to end.
//!
//! While a table fits the caches, a lookup spends its time on instructions, so the work is cut into
//! passes that need few. Vector code mixes the names, computes the indexes and checks the values.
//! The CRC and the loads have no vector form that is quicker, so each gets a scalar pass of its
//! own.

use std::arch::x86_64::*;
use std::array::from_fn;
use std::sync::atomic::Ordering::Release;
use std::sync::atomic::compiler_fence;

use bytemuck::{cast, cast_slice};

use super::pass::{Contents, GROUP, GROUPS, Hashed, Results};
use crate::answer::Answer;
use crate::atomic::Ordering::Relaxed;
use crate::hash::{Crc, Hash, Hasher};
use crate::prefetch::Prefetch;

/// The shortest name that this kernel takes. Four names must fill the 16 bytes of one load.
pub(super) const SHORTEST: usize = 4;

/// How many bytes of names are prefetched ahead, for a caller that walks a long array.
const AHEAD: usize = 2048;

/// How many groups lie between the prefetch of a name's cells and their read.
const LAG: usize = 4;

/// For each name of a group, its indexes into A and B, and its fingerprint.
#[derive(Clone, Copy)]
#[repr(align(32))]
struct Probes {
    i: [u32; GROUP],
    j: [u32; GROUP],
    fingerprints: [u32; GROUP],
}

/// Looks up at most one batch of names of `size_of::<N>()` bytes each, which lie end to end in
/// `names`.
#[target_feature(enable = "avx2,bmi2")]
pub(super) fn look_up<const BITS: u32, N>(
    crc: impl Crc,
    table: &Contents,
    names: &[u8],
    answers: &mut [Answer],
) {
    finish::<BITS>(crc, table, mix_all::<N>(table.hasher, names, &mut Results::new()), answers);
}

/// Hashes such names, for a layout that reads its cells in passes of its own.
#[target_feature(enable = "avx2,bmi2")]
pub(super) fn hash_all<'a, N>(
    crc: impl Crc,
    hasher: &Hasher,
    names: &[u8],
    hashed: &'a mut Results<Hashed, GROUPS>,
) -> &'a mut [Hashed] {
    let mut mixed = Results::new();
    let mixed = &*mix_all::<N>(hasher, names, &mut mixed);
    let words = cast_slice::<_, [u64; GROUP]>(mixed);
    hashed.of(mixed.len(), |at| Hashed {
        a: from_fn(|name| crc.crc(words[at][name])),
        b: cast(high_halves(mixed[at])),
    })
}

#[inline]
#[target_feature(enable = "avx2,bmi2")]
fn mix_all<'a, N>(
    hasher: &Hasher,
    names: &[u8],
    mixed: &'a mut Results<[__m256i; 2], GROUPS>,
) -> &'a mut [[__m256i; 2]] {
    let (hasher, size) = (*hasher, GROUP * size_of::<N>());
    let (whole, rest) = names.split_at(names.len() / size * size);
    let mut last = [0; GROUP * 8];
    last.iter_mut().zip(rest).for_each(|(to, &byte)| *to = byte);

    let mixed = mixed.of(names.len().div_ceil(size), |at| {
        Prefetch::L1.fetch(names.as_ptr().wrapping_add(at * size + AHEAD));
        let group = whole.get(at * size..(at + 1) * size).unwrap_or(&last[..size]);
        let (first, second) = group.split_at(size / 2);
        [mix::<N>(&hasher, first), mix::<N>(&hasher, second)]
    });
    for words in mixed.as_flattened_mut() {
        *words =
            multiply(_mm256_xor_si256(*words, _mm256_srli_epi64::<32>(*words)), hasher.keys[2]);
    }
    mixed
}

/// Computes the first product of [`Hasher::mix_short`] for four names. The second product has a
/// pass of its own, because the CPU overlaps short chains of instructions better than long ones.
#[inline]
#[target_feature(enable = "avx2")]
fn mix<N>(hasher: &Hasher, names: &[u8]) -> __m256i {
    let len = size_of::<N>();
    // The low lane holds the first 16 bytes of the names, and the high lane holds their last 16.
    let lane = |bytes: Option<&[u8; 16]>| cast(*bytes.expect("four names fill a lane"));
    let bytes = _mm256_set_m128i(lane(names.last_chunk()), lane(names.first_chunk()));
    let spread = from_fn::<u8, 32, _>(|at| match (at / 8, at % 8) {
        (_, byte) if byte >= len => 0x80,
        (name @ 0..2, byte) => (name * len + byte) as u8,
        (name, byte) => (16 + byte - (4 - name) * len) as u8,
    });
    let words = _mm256_shuffle_epi8(bytes, cast(spread));
    let seeded = _mm256_xor_si256(words, _mm256_set1_epi64x(hasher.start(len) as i64));
    multiply(seeded, hasher.keys[1])
}

/// Multiplies each 64-bit word by `key`, with the 32-bit multiplications that AVX2 has.
#[inline]
#[target_feature(enable = "avx2")]
fn multiply(words: __m256i, key: u64) -> __m256i {
    let cross = _mm256_mullo_epi32(words, _mm256_set1_epi64x(key.rotate_left(32) as i64));
    let high = _mm256_slli_epi64::<32>(_mm256_add_epi32(cross, _mm256_srli_epi64::<32>(cross)));
    _mm256_add_epi64(_mm256_mul_epu32(words, _mm256_set1_epi64x(key as i64)), high)
}

/// Runs the passes that follow the mixing, which do not depend on the length of a name.
#[target_feature(enable = "avx2,bmi2")]
fn finish<const BITS: u32>(
    crc: impl Crc,
    table: &Contents,
    mixed: &[[__m256i; 2]],
    answers: &mut [Answer],
) {
    let (groups, words) = (mixed.len(), cast_slice::<_, [u64; GROUP]>(mixed));
    let mut a = Results::<[u32; GROUP], GROUPS>::new();
    let a = a.of(groups, |at| from_fn(|name| crc.crc(words[at][name])));

    let (half, mut probes) = (table.half, Results::<Probes, GROUPS>::new());
    let probes = probes.of(groups, |at| {
        let (a, b) = (cast(a[at]), high_halves(mixed[at]));
        let fingerprints = cast(_mm256_xor_si256(a, _mm256_slli_epi32::<16>(b)));
        Probes { i: cast(scale(a, half)), j: cast(scale(b, half)), fingerprints }
    });

    // SAFETY: `scale` gives indexes below `half`.
    unsafe {
        match table.prefetch {
            Prefetch::None => read::<BITS>(Prefetch::None, table, probes),
            _ => read::<BITS>(Prefetch::L2, table, probes),
        }
    }

    let (bound, mask) = (table.bound.load(Relaxed), u32::MAX >> (32 - BITS));
    let answer = |at: usize| -> [Answer; GROUP] {
        from_fn(|name| {
            Answer::new((probes[at].i[name] ^ probes[at].fingerprints[name]) & mask, bound)
        })
    };
    let (whole, rest) = answers.as_chunks_mut();
    whole.iter_mut().enumerate().for_each(|(at, group)| *group = answer(at));
    if !rest.is_empty() {
        rest.iter_mut().zip(answer(groups - 1)).for_each(|(to, answer)| *to = answer);
    }
    let (a, words) = (a.as_flattened(), words.as_flattened());
    table.apply_stash(a, |at| Hash { a: a[at], b: (words[at] >> 32) as u32 }, answers);
}

/// Replaces each name's index `i` with the XOR of its two cells.
///
/// # Safety
/// Every index is below the table's `half`.
#[inline(always)]
unsafe fn read<const BITS: u32>(prefetch: Prefetch, table: &Contents, probes: &mut [Probes]) {
    let (cells_a, cells_b) = table.arrays::<BITS>();
    let lag = if prefetch == Prefetch::None { 0 } else { LAG };
    for step in 0..probes.len() + lag {
        if let Some(ahead) = probes.get(step) {
            for (&i, &j) in ahead.i.iter().zip(&ahead.j) {
                cells_a.prefetch(prefetch, i as usize);
                cells_b.prefetch(prefetch, j as usize);
            }
        }
        let Some(Probes { i, j, .. }) = probes.get_mut(step.wrapping_sub(lag)) else { continue };
        for (i, j) in i.iter_mut().zip(j) {
            // SAFETY: each array has `half` cells, and the indexes are below that.
            *i = unsafe { cells_a.get(*i as usize) ^ cells_b.get(*j as usize) };
            // This emits nothing, but keeps the compiler from gathering the results in a vector.
            compiler_fence(Release);
        }
    }
}

/// The high halves of eight 64-bit words, in order.
#[inline]
#[target_feature(enable = "avx2")]
fn high_halves([first, second]: [__m256i; 2]) -> __m256i {
    _mm256_permute4x64_epi64::<0xd8>(cast(_mm256_shuffle_ps::<0xdd>(cast(first), cast(second))))
}

/// Turns eight hashes into indexes below `half`, as [`Hash::indexes`] does.
///
/// # Safety
/// The CPU has AVX2.
#[inline]
#[target_feature(enable = "avx2")]
pub fn scale(hashes: __m256i, half: u32) -> __m256i {
    let half = _mm256_set1_epi64x(half.into());
    let even = _mm256_srli_epi64::<32>(_mm256_mul_epu32(hashes, half));
    _mm256_blend_epi32::<0xaa>(even, _mm256_mul_epu32(_mm256_srli_epi64::<32>(hashes), half))
}
