//! The kernel on the CRC32 instruction, compiled once for each generation of x86-64.

use std::arch::x86_64::_mm_crc32_u64;

use super::avx512;
use super::burst::{Contents, look_up};
use crate::answer::Answer;
use crate::hash::{Crc, Hash, Hasher};

/// Proof that the CPU has the features of a level, and of those before it.
#[derive(Clone, Copy)]
pub(crate) struct Cpu(Level);

#[derive(Clone, Copy)]
enum Level {
    Sse42,
    Avx2,
    Avx512,
}

impl Crc for Cpu {
    #[inline(always)]
    fn crc(self, word: u64) -> u32 {
        // SAFETY: `self` is proof of the instruction.
        unsafe { _mm_crc32_u64(0, word) as u32 }
    }
}

impl Cpu {
    /// The levels that this CPU reaches, lowest first.
    pub fn levels() -> impl Iterator<Item = Cpu> {
        macro_rules! has {
            ($($feature:tt)*) => { $(is_x86_feature_detected!($feature))&&* };
        }
        let levels = [
            (Level::Sse42, has!("sse4.2")),
            (Level::Avx2, has!("avx2" "bmi2")),
            (Level::Avx512, has!("avx512f" "avx512bw" "avx512dq" "avx512vbmi" "vpclmulqdq")),
        ];
        levels.into_iter().map_while(|(level, reached)| reached.then_some(Cpu(level)))
    }

    #[inline]
    pub fn hash(self, hasher: &Hasher, name: &[u8]) -> Hash {
        // SAFETY: `self` is proof of the feature.
        unsafe { hash(self, hasher, name) }
    }

    #[inline]
    pub fn look_up<const BITS: u32, N: AsRef<[u8]>>(
        self,
        table: &Contents,
        names: &[N],
        answers: &mut [Answer],
    ) {
        // SAFETY: `self` is proof of the features, and the names are checked.
        unsafe {
            match self.0 {
                Level::Avx512 if avx512::suits(names) => {
                    avx512::look_up::<BITS, N>(table, names, answers)
                }
                Level::Avx512 | Level::Avx2 => avx2::<BITS, N>(self, table, names, answers),
                Level::Sse42 => sse42::<BITS, N>(self, table, names, answers),
            }
        }
    }
}

#[target_feature(enable = "sse4.2")]
fn hash(cpu: Cpu, hasher: &Hasher, name: &[u8]) -> Hash {
    hasher.hash_with(cpu, name)
}

#[target_feature(enable = "sse4.2")]
fn sse42<const BITS: u32, N: AsRef<[u8]>>(
    cpu: Cpu,
    table: &Contents,
    names: &[N],
    answers: &mut [Answer],
) {
    look_up::<BITS, N>(cpu, table, names, answers);
}

#[target_feature(enable = "avx2,bmi2")]
fn avx2<const BITS: u32, N: AsRef<[u8]>>(
    cpu: Cpu,
    table: &Contents,
    names: &[N],
    answers: &mut [Answer],
) {
    look_up::<BITS, N>(cpu, table, names, answers);
}
