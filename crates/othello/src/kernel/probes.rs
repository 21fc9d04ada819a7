//! A lookup in two halves, between which the caller does other work while the cells load.

use super::burst::{self, BURST, Hashes};
use super::pass::{Contents, GROUP, Hashed};
use crate::answer::Answer;
use crate::hash::Crc;
use crate::prefetch::Prefetch;

/// What the first half of a lookup has worked out.
#[derive(Default)]
pub struct Probes {
    /// For an Othello table, the hashes and the indexes. Every index is below `half`, or is 0.
    pub(super) bursts: [Hashes; Probes::NAMES / BURST],
    pub(super) half: u32,
    /// For another layout, only the hashes.
    pub hashed: [Hashed; Probes::NAMES / GROUP],
}

impl Probes {
    pub const NAMES: usize = 64;

    /// The names are hashed one at a time, which spaces the prefetches out. A CPU drops many of
    /// those that come in a rush.
    #[inline(always)]
    pub(super) fn fill<const BITS: u32>(
        &mut self,
        crc: impl Crc,
        table: &Contents,
        names: &[impl AsRef<[u8]>],
    ) {
        if self.half != table.half {
            *self = Probes { half: table.half, ..Probes::default() };
        }
        for (hashes, names) in self.bursts.iter_mut().zip(names.chunks(BURST)) {
            burst::hash_and_prefetch::<BITS>(crc, table, Prefetch::L1, names, hashes);
        }
    }

    #[inline(always)]
    pub(super) fn read<const BITS: u32>(&self, table: &Contents, answers: &mut [Answer]) {
        assert!(self.half == table.half && answers.len() <= Probes::NAMES);
        for (hashes, answers) in self.bursts.iter().zip(answers.chunks_mut(BURST)) {
            // SAFETY: every index is below `self.half`, which is the table's.
            unsafe { burst::read::<BITS>(table, hashes, answers) }
        }
    }
}
