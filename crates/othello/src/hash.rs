//! The hash that gives a name its two cells and its fingerprint.
//!
//! CRC32c is linear. For names of one length, the CRCs under two seeds differ only by a constant,
//! so a collision would survive every change of seed. The seed is therefore mixed into the name by
//! multiplication, and the CRC only spreads the product. Multiplication carries only towards the
//! high bits, so the high half of the product is first folded into the low half. Without that fold,
//! the seed would not separate names that differ only in their last bytes.
//!
//! Stored images hold cells that this function placed, so any change to it needs a new [`ID`].

use std::hash::{BuildHasher, RandomState};

/// The number that identifies this hash in an image.
pub const ID: u8 = 1;

/// CRC32c of eight bytes, from a state of zero and with no inversion.
pub trait Crc: Copy {
    fn crc(self, word: u64) -> u32;
}

/// The CRC that works on any CPU. The `crc32c` crate selects its implementation at every call,
/// which is too slow for short names, so this is only the fallback.
#[derive(Clone, Copy)]
pub struct Portable;

impl Crc for Portable {
    #[inline]
    fn crc(self, word: u64) -> u32 {
        !crc32c::crc32c_append(!0, &word.to_le_bytes())
    }
}

/// The hash of a name, which is all that a table knows about the name.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, bytemuck::Pod, bytemuck::Zeroable,
)]
#[repr(C)]
pub struct Hash {
    pub a: u32,
    pub b: u32,
}

impl Hash {
    /// The name's indexes in A and in B, each of which has `half` cells.
    #[inline(always)]
    pub fn indexes(self, half: u32) -> [usize; 2] {
        [self.a, self.b].map(|hash| ((u64::from(hash) * u64::from(half)) >> 32) as usize)
    }

    /// The name's two cells, as indexes into A and B laid end to end.
    #[inline(always)]
    pub fn cells(self, half: u32) -> [usize; 2] {
        let [i, j] = self.indexes(half);
        [i, half as usize + j]
    }

    /// The name's fingerprint. The high bits of `a` and `b` choose the cells, so the fingerprint
    /// puts their low bits side by side.
    #[inline(always)]
    pub fn fingerprint(self) -> u32 {
        self.a ^ self.b << 16
    }

    pub fn to_bits(self) -> u64 {
        u64::from(self.b) << 32 | u64::from(self.a)
    }

    pub fn from_bits(bits: u64) -> Self {
        Hash { a: bits as u32, b: (bits >> 32) as u32 }
    }
}

/// A seed, and the three odd keys that are derived from it.
#[derive(Clone, Copy)]
pub struct Hasher {
    seed: u64,
    pub keys: [u64; 3],
}

impl Hasher {
    pub fn new(seed: u64) -> Self {
        let first = scramble(seed);
        let second = scramble(first);
        Hasher { seed, keys: [first | 1, second | 1, scramble(second) | 1] }
    }

    pub fn seed(&self) -> u64 {
        self.seed
    }

    /// The initial state of the hash for names of `len` bytes.
    #[inline(always)]
    pub fn start(&self, len: usize) -> u64 {
        self.keys[0].wrapping_mul(len as u64 + 1)
    }

    #[inline(always)]
    pub fn hash_with(&self, crc: impl Crc, name: &[u8]) -> Hash {
        let start = self.start(name.len());
        let mixed =
            if name.len() <= 8 { self.mix_short(start, name) } else { self.mix_long(start, name) };
        Hash { a: crc.crc(mixed), b: (mixed >> 32) as u32 }
    }

    /// Mixes a name of at most 8 bytes. Every operation is invertible, so two short names of one
    /// length never share a hash. Every operation also has a vector instruction.
    #[inline(always)]
    fn mix_short(&self, start: u64, name: &[u8]) -> u64 {
        let product = (word(name) ^ start).wrapping_mul(self.keys[1]);
        (product ^ product >> 32).wrapping_mul(self.keys[2])
    }

    /// Mixes a name of more than 8 bytes, with one multiplication for each block of 16 bytes. The
    /// last block may overlap the block before it.
    #[inline(always)]
    fn mix_long(&self, start: u64, name: &[u8]) -> u64 {
        let absorb = |state: u64, block: &[u8]| {
            let (first, last) = (word(block), word(&block[block.len() - 8..]));
            let product = u128::from(first ^ self.keys[1]) * u128::from(last ^ state);
            product as u64 ^ (product >> 64) as u64
        };
        let (blocks, _) = name[..name.len() - 1].as_chunks::<16>();
        let state = blocks.iter().fold(start, |state, block| absorb(state, block));
        absorb(state, &name[name.len().saturating_sub(16)..]).wrapping_mul(self.keys[2])
    }
}

/// Reads up to the first eight of `bytes` as a little-endian number. Two overlapping loads avoid a
/// call to `memcpy`.
#[inline(always)]
fn word(bytes: &[u8]) -> u64 {
    if let Some(whole) = bytes.first_chunk() {
        u64::from_le_bytes(*whole)
    } else if let (Some(head), Some(tail)) = (bytes.first_chunk(), bytes.last_chunk()) {
        let [head, tail] = [head, tail].map(|part| u64::from(u32::from_le_bytes(*part)));
        head | tail << (8 * (bytes.len() - 4))
    } else {
        bytes.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte))
    }
}

/// One step of SplitMix64.
pub fn scramble(seed: u64) -> u64 {
    let mut x = seed.wrapping_add(0x9e37_79b9_7f4a_7c15);
    x = (x ^ x >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ x >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ x >> 31
}

/// Returns an unpredictable seed.
pub fn random_seed() -> u64 {
    RandomState::new().hash_one(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// CRC32c computed bit by bit from its polynomial. The `crc32c` crate is no independent
    /// reference, because it may use the CPU's CRC instruction too.
    #[derive(Clone, Copy)]
    struct Bitwise;

    impl Crc for Bitwise {
        fn crc(self, word: u64) -> u32 {
            (0..64).fold(0, |crc, bit| {
                let carry = (crc ^ (word >> bit) as u32) & 1;
                (crc >> 1) ^ (carry * 0x82f6_3b78)
            })
        }
    }

    #[test]
    fn the_hash_keeps_its_golden_values() {
        let golden: [(u64, &[u8], u64); 6] = [
            (0, b"", 0x05a1_5fdb_d0a7_3fae),
            (0, b"abc", 0xa2ad_2943_83c8_6730),
            (1, &[2, 0, 0, 0, 0, 1], 0x74fc_7bd1_b14d_6644),
            (2, b"thirteen byte", 0xab7a_ca5c_5039_ce5a),
            (3, b"sixteen bytes...", 0xde4d_9b50_a61f_1659),
            (u64::MAX, b"/a/name/of/more/than/two/whole/blocks", 0x5dd6_1d3b_fe05_6719),
        ];
        for (seed, name, bits) in golden {
            assert_eq!(Hasher::new(seed).hash(name).to_bits(), bits, "{name:?}");
        }
    }

    #[test]
    fn every_path_gives_the_same_bits() {
        let mut rng = fastrand::Rng::with_seed(1);
        for len in (0..100).cycle().take(10_000) {
            let name: Vec<u8> = (0..len).map(|_| rng.u8(..)).collect();
            let hasher = Hasher::new(rng.u64(..));
            let expected = hasher.hash_with(Bitwise, &name);
            assert_eq!(hasher.hash_with(Portable, &name), expected);
            assert_eq!(hasher.hash(&name), expected);
        }
    }

    #[test]
    fn every_bit_and_the_length_count() {
        let hasher = Hasher::new(7);
        let mut seen = std::collections::BTreeSet::new();
        for len in 0..50 {
            assert!(seen.insert(hasher.hash(&vec![0; len])));
            for bit in 0..len * 8 {
                let mut name = vec![0; len];
                name[bit / 8] = 1 << (bit % 8);
                assert!(seen.insert(hasher.hash(&name)), "bit {bit} of {len} bytes");
            }
        }
    }
}
