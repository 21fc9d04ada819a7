//! The stash, which holds the few names whose edges would close a cycle. They are stored by their
//! hashes, beside the arrays.
//!
//! An entry overrides the cells. An entry never moves between slots, and changes only under the
//! D1/D2 stripe of its name, so one check by a reader covers both the stash and the cells.

use crate::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::atomic::{AtomicU32, AtomicU64};
use crate::hash::Hash;

pub(crate) const SLOTS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Entry {
    pub hash: Hash,
    pub value: u32,
}

#[derive(Default)]
pub(crate) struct Stash {
    /// A bit for each slot in use.
    used: AtomicU32,
    hashes: [AtomicU64; SLOTS],
    values: [AtomicU32; SLOTS],
}

impl Stash {
    /// The slots in use, with their entries.
    #[inline(always)]
    pub fn entries(&self) -> impl Iterator<Item = (usize, Entry)> {
        // Pairs with the release store in `set`, so a slot in use never shows an earlier name's
        // hash.
        let mut used = self.used.load(Acquire);
        std::iter::from_fn(move || {
            let slot = (used != 0).then(|| used.trailing_zeros() as usize % SLOTS)?;
            used &= used - 1;
            let hash = Hash::from_bits(self.hashes[slot].load(Relaxed));
            Some((slot, Entry { hash, value: self.values[slot].load(Relaxed) }))
        })
    }

    #[inline(always)]
    pub fn get(&self, hash: Hash) -> Option<u32> {
        self.entries().find(|(_, entry)| entry.hash == hash).map(|(_, entry)| entry.value)
    }

    pub fn set(&self, slot: usize, entry: Option<Entry>) {
        if let Some(Entry { hash, value }) = entry {
            self.hashes[slot].store(hash.to_bits(), Relaxed);
            self.values[slot].store(value, Relaxed);
        }
        let others = self.used.load(Relaxed) & !(1 << slot);
        // Pairs with the acquire load in `entries`.
        self.used.store(others | u32::from(entry.is_some()) << slot, Release);
    }
}
