//! A cache of the port on which each station was last reported, which all the lcores share.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use model::port::PortId;

use model::station::Station;

/// A station's hash gives its slot in this many high bits. The slot keeps the other bits, and uses
/// the room for the port and the round.
const SLOT_BITS: u32 = 14;

/// Each slot is one word that stands alone, so its accesses are relaxed.
pub struct Sightings(Box<[AtomicU64]>);

impl Default for Sightings {
    fn default() -> Self {
        Sightings((0..1 << SLOT_BITS).map(|_| AtomicU64::new(0)).collect())
    }
}

impl Sightings {
    /// A station's slot, and the bits that mark the slot as its own. No two stations share both.
    #[inline]
    fn slot(&self, station: Station) -> (&AtomicU64, u64) {
        let hash = u64::from_le_bytes(station.to_bytes()).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (&self.0[(hash >> (64 - SLOT_BITS)) as usize], hash << SLOT_BITS)
    }

    /// The port and the round that were last set for `station`, unless another has taken its slot.
    #[inline]
    pub fn get(&self, station: Station) -> Option<(PortId, u8)> {
        let (slot, mark) = self.slot(station);
        let word = slot.load(Relaxed) ^ mark;
        (word < 1 << SLOT_BITS).then(|| (PortId::new(word as usize >> 8), word as u8))
    }

    pub fn set(&self, station: Station, seen: Option<(PortId, u8)>) {
        let (slot, mark) = self.slot(station);
        slot.store(
            seen.map_or(0, |(port, round)| mark | (port.index() as u64) << 8 | u64::from(round)),
            Relaxed,
        );
    }
}
