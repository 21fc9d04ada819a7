//! The kernel for AVX-512, for short names that lie end to end. It hashes eight names at a time,
//! and gives the bits of [`Hasher::hash_with`](crate::hash::Hasher::hash_with) in a fifth of the
//! instructions.

use std::arch::x86_64::*;
use std::array::from_fn;

use arrayvec::ArrayVec;
use bytemuck::cast;

use super::burst::{self, BURST, Hashes};
use super::pass::{BATCH, Contents};
use crate::answer::Answer;
use crate::prefetch::{Prefetch, prefetch};

/// How many names ahead to prefetch, for a caller that walks a long array: masked loads do not
/// start the CPU's own prefetcher.
const AHEAD: usize = 16 * BURST;

/// CRC32c's polynomial, reflected, with its top term.
const POLYNOMIAL: u64 = 0x1_05ec_76f1;

/// The carry-less inverse of the polynomial, mod x^64.
const INVERSE: u64 = {
    let (mut inverse, mut left, mut bit) = (0, 1u64, 0);
    while bit < 64 {
        if left >> bit & 1 == 1 {
            inverse |= 1 << bit;
            left ^= POLYNOMIAL << bit;
        }
        bit += 1;
    }
    inverse
};

/// Looks up at most [`BATCH`] names.
///
/// # Safety
/// Each name is at most 8 plain bytes, and is the whole of its `N`.
#[target_feature(enable = "avx512f,avx512bw,avx512dq,avx512vbmi,vpclmulqdq,bmi2")]
pub(super) unsafe fn look_up<const BITS: u32, N>(
    table: &Contents,
    names: &[N],
    answers: &mut [Answer],
) {
    let splat = |word: u64| _mm512_set1_epi64(word as i64);
    let len = size_of::<N>();
    let (start, half) = (splat(table.hasher.start(len)), splat(table.half.into()));
    let [_, first_key, second_key] = table.hasher.keys.map(splat);
    let spread = cast(from_fn::<_, 64, _>(|at| (at / 8 * len + at % 8) as u8));
    let name_bytes = ((1u64 << len) - 1) * 0x0101_0101_0101_0101;

    // Gives four vectors for eight names. The first has `a` in the low half of each word. The
    // others have `b` and the two indexes in the high halves.
    let hash = |first: usize| {
        let from = names.as_ptr().wrapping_add(first);
        prefetch(from.wrapping_add(AHEAD));
        let bytes = (names.len().saturating_sub(first).min(8) * len) as u32;
        // SAFETY: the mask keeps the load within `names`, which are plain bytes.
        let bytes = unsafe { _mm512_maskz_loadu_epi8(_bzhi_u64(!0, bytes), from.cast()) };
        let words = _mm512_maskz_permutexvar_epi8(name_bytes, spread, bytes);

        let product = _mm512_mullo_epi64(_mm512_xor_si512(words, start), first_key);
        let folded = _mm512_xor_si512(product, _mm512_srli_epi64::<32>(product));
        let mixed = _mm512_mullo_epi64(folded, second_key);
        let (a, b) = (crc(mixed), _mm512_srli_epi64::<32>(mixed));
        [a, mixed, _mm512_mul_epu32(a, half), _mm512_mul_epu32(b, half)]
    };
    let mut bursts = ArrayVec::<_, { BATCH / BURST }>::new();
    for first in (0..names.len()).step_by(BURST) {
        let eights = [hash(first), hash(first + 8), hash(first + 16), hash(first + 24)];
        let halves = |part: usize, high: u32| {
            let pick = cast(from_fn::<_, 16, _>(|at| 2 * at as u32 + high));
            let sixteen =
                |at: usize| _mm512_permutex2var_epi32(eights[at][part], pick, eights[at + 1][part]);
            cast([sixteen(0), sixteen(2)])
        };
        bursts.push(Hashes { a: halves(0, 0), b: halves(1, 1), i: halves(2, 1), j: halves(3, 1) });
    }

    let (cells_a, cells_b) = table.arrays::<BITS>();
    let mut ahead = bursts.iter().filter(|_| table.prefetch != Prefetch::None);
    let mut prefetch_next = || {
        if let Some(hashes) = ahead.next() {
            burst::unrolled(BURST, |at| {
                cells_a.prefetch(Prefetch::L2, hashes.i[at] as usize);
                cells_b.prefetch(Prefetch::L2, hashes.j[at] as usize);
            });
        }
    };
    prefetch_next();
    prefetch_next();
    for (hashes, answers) in bursts.iter().zip(answers.chunks_mut(BURST)) {
        prefetch_next();
        // SAFETY: the indexes are computed as `Hash::indexes` does.
        unsafe { burst::read::<BITS>(table, hashes, answers) }
    }
}

/// Computes the CRC of each word. One carry-less multiple of the polynomial has the word as its low
/// half, and the CRC is the high half of that multiple.
#[inline]
#[target_feature(enable = "avx512f,vpclmulqdq")]
fn crc(words: __m512i) -> __m512i {
    let constants = _mm512_broadcast_i32x4(_mm_set_epi64x(POLYNOMIAL as i64, INVERSE as i64));
    let multiple = |factor| _mm512_clmulepi64_epi128::<0x10>(factor, constants);
    let even = multiple(_mm512_clmulepi64_epi128::<0x00>(words, constants));
    let odd = multiple(_mm512_clmulepi64_epi128::<0x01>(words, constants));
    _mm512_unpackhi_epi64(even, odd)
}
