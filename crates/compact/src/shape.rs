//! The size of a table, and how a hash and a pilot choose a bucket and a cell in it.
//!
//! Stored images hold cells that these functions placed, so a change to them needs a new format.

use othello::parts::Hash;

/// A table that holds as many names as it was sized for has 2.5 in a bucket, and is 90% full.
const NAMES_A_BUCKET: f64 = 2.5;
const LOAD: f64 = 0.9;

/// The cells that every table has besides. Without them, a small table has too few that are free.
const SPARE_CELLS: u32 = 32;

#[derive(Clone, Copy)]
pub struct Shape {
    pub buckets: u32,
    pub cells: u32,
}

impl Shape {
    pub fn for_names(names: usize) -> Shape {
        let [buckets, cells] = [NAMES_A_BUCKET, LOAD].map(|each| (names as f64 / each) as u32);
        Shape { buckets: buckets + 1, cells: cells + SPARE_CELLS }
    }

    #[inline(always)]
    pub fn bucket(self, hash: Hash) -> u32 {
        scale(hash.a, self.buckets)
    }

    #[inline(always)]
    pub fn cell(self, hash: Hash, pilot: u8) -> u32 {
        scale(mix(hash.b, pilot.into()), self.cells)
    }
}

/// Mixes a pilot into half of a hash, so that each pilot scatters a bucket's names differently.
#[inline(always)]
pub fn mix(half: u32, pilot: u32) -> u32 {
    (half ^ pilot.wrapping_mul(0x9e37_79b9)).wrapping_mul(0x85eb_ca6b)
}

/// Turns a hash into an index below `len`.
#[inline(always)]
pub fn scale(hash: u32, len: u32) -> u32 {
    ((u64::from(hash) * u64::from(len)) >> 32) as u32
}
