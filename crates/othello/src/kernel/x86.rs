//! Chooses among the kernels for x86-64, all of which use its CRC32 instruction or an equal.

use std::arch::x86_64::_mm_crc32_u64;

use super::burst::{hash_all, look_up};
use super::pass::{Contents, GROUP, GROUPS, Hashed, Results};
use super::probes::Probes;
use super::{avx2, avx512};
use crate::answer::Answer;
use crate::hash::{Crc, Hash, Hasher};

/// Proof that the CPU has the features of a level, and of those before it.
#[derive(Clone, Copy)]
pub struct Cpu(Level);

#[derive(Clone, Copy, PartialEq)]
enum Level {
    Sse42,
    Avx2,
    Avx512,
}

impl Crc for Cpu {
    #[inline(always)]
    fn crc(self, word: u64) -> u32 {
        // SAFETY: a `Cpu` exists only if the CPU has SSE 4.2.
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
        // SAFETY: a `Cpu` exists only if the CPU has SSE 4.2.
        unsafe { hash(self, hasher, name) }
    }

    #[inline]
    pub(super) fn look_up<const BITS: u32, N: AsRef<[u8]>>(
        self,
        table: &Contents,
        names: &[N],
        answers: &mut [Answer],
    ) {
        // SAFETY: a `Cpu` exists only if the CPU has the features of its level. `as_short_bytes`
        // has checked the names for the kernels that read them as plain bytes.
        unsafe {
            match (self.0, as_short_bytes(names)) {
                (Level::Avx512, Some(_)) => avx512::look_up::<BITS, N>(table, names, answers),
                (Level::Avx2, Some(bytes))
                    if size_of::<N>() >= avx2::SHORTEST && names.len() >= GROUP =>
                {
                    avx2::look_up::<BITS, N>(self, table, bytes, answers)
                }
                (Level::Avx512 | Level::Avx2, _) => {
                    scalar_avx2::<BITS, N>(self, table, names, answers)
                }
                (Level::Sse42, _) => scalar_sse42::<BITS, N>(self, table, names, answers),
            }
        }
    }

    #[inline]
    pub(super) fn hash_all<'a, N: AsRef<[u8]>>(
        self,
        hasher: &Hasher,
        names: &[N],
        hashed: &'a mut Results<Hashed, GROUPS>,
    ) -> &'a mut [Hashed] {
        // SAFETY: a `Cpu` exists only if the CPU has the features of its level.
        unsafe {
            match as_short_bytes(names)
                .filter(|_| self.has_avx2() && size_of::<N>() >= avx2::SHORTEST)
            {
                Some(bytes) => avx2::hash_all::<N>(self, hasher, bytes, hashed),
                None => hash_all_sse42(self, hasher, names, hashed),
            }
        }
    }

    pub fn has_avx2(self) -> bool {
        self.0 != Level::Sse42
    }

    pub fn name(self) -> &'static str {
        match self.0 {
            Level::Sse42 => "SSE 4.2",
            Level::Avx2 => "AVX2",
            Level::Avx512 => "AVX-512",
        }
    }

    pub fn is_avx2(self) -> bool {
        self.0 == Level::Avx2
    }
}

/// Returns the bytes of all of `names`, if each name has at most 8 bytes and is the whole of its
/// `N`. For byte arrays the compiler works this out, and for other types the first name decides it.
#[inline(always)]
fn as_short_bytes<N: AsRef<[u8]>>(names: &[N]) -> Option<&[u8]> {
    let whole =
        |name: &N| std::ptr::slice_from_raw_parts(std::ptr::from_ref(name).cast(), size_of::<N>());
    let is_plain =
        size_of::<N>() <= 8 && names.iter().all(|name| std::ptr::eq(name.as_ref(), whole(name)));
    // SAFETY: every byte of every name is part of a `&[u8]`, so it is initialized.
    is_plain
        .then(|| unsafe { std::slice::from_raw_parts(names.as_ptr().cast(), size_of_val(names)) })
}

#[target_feature(enable = "sse4.2")]
pub(super) fn probe<const BITS: u32, N: AsRef<[u8]>>(
    cpu: Cpu,
    table: &Contents,
    names: &[N],
    probes: &mut Probes,
) {
    probes.fill::<BITS>(cpu, table, names);
}

#[target_feature(enable = "avx2,bmi2")]
pub(super) fn read_probed<const BITS: u32>(
    table: &Contents,
    probes: &Probes,
    answers: &mut [Answer],
) {
    probes.read::<BITS>(table, answers);
}

#[target_feature(enable = "sse4.2")]
fn hash(cpu: Cpu, hasher: &Hasher, name: &[u8]) -> Hash {
    hasher.hash_with(cpu, name)
}

#[target_feature(enable = "sse4.2")]
fn scalar_sse42<const BITS: u32, N: AsRef<[u8]>>(
    cpu: Cpu,
    table: &Contents,
    names: &[N],
    answers: &mut [Answer],
) {
    look_up::<BITS, N>(cpu, table, names, answers);
}

#[target_feature(enable = "avx2,bmi2")]
fn scalar_avx2<const BITS: u32, N: AsRef<[u8]>>(
    cpu: Cpu,
    table: &Contents,
    names: &[N],
    answers: &mut [Answer],
) {
    look_up::<BITS, N>(cpu, table, names, answers);
}

#[target_feature(enable = "sse4.2")]
fn hash_all_sse42<'a, N: AsRef<[u8]>>(
    cpu: Cpu,
    hasher: &Hasher,
    names: &[N],
    hashed: &'a mut Results<Hashed, GROUPS>,
) -> &'a mut [Hashed] {
    hash_all(cpu, hasher, names, hashed)
}
