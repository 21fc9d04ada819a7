//! A cache of the place at which each station was last reported, which all the lcores share.
//!
//! It keeps only digests of stations and of endpoints. If two have the same digest, that costs an
//! event which tells nothing new, or puts one off until the next round.

use std::net::IpAddr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use model::station::{Place, Station};

const SLOT_BITS: u32 = 14;

/// A place in 24 bits.
#[derive(Clone, Copy, PartialEq)]
pub struct Spot(u32);

fn mix(word: u64) -> u64 {
    word.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

impl From<Place> for Spot {
    #[inline(always)]
    fn from(Place { port, endpoint }: Place) -> Spot {
        let digest = match endpoint {
            None => 0,
            Some(IpAddr::V4(address)) => mix(address.to_bits().into()),
            Some(IpAddr::V6(address)) => {
                mix(mix((address.to_bits() >> 64) as u64) ^ address.to_bits() as u64)
            }
        };
        Spot(((digest >> 46) as u32) << 6 | port.index() as u32)
    }
}

/// Each slot is one word that stands alone, so its accesses are relaxed. Its high half marks the
/// station, and its low half has the spot and the round.
pub struct Sightings(Box<[AtomicU64]>);

impl Default for Sightings {
    fn default() -> Self {
        Sightings((0..1 << SLOT_BITS).map(|_| AtomicU64::new(0)).collect())
    }
}

impl Sightings {
    /// A station's slot, and its mark, which is never zero.
    #[inline]
    fn slot(&self, station: Station) -> (&AtomicU64, u64) {
        let hash = mix(u64::from_le_bytes(station.to_bytes()));
        (&self.0[(hash >> (64 - SLOT_BITS)) as usize], (hash >> 18 | 1) << 32)
    }

    /// The spot and the round that were last set for `station`, unless another has taken its slot.
    #[inline]
    pub fn get(&self, station: Station) -> Option<(Spot, u8)> {
        let (slot, mark) = self.slot(station);
        let word = u32::try_from(slot.load(Relaxed) ^ mark).ok()?;
        Some((Spot(word >> 8), word as u8))
    }

    pub fn set(&self, station: Station, seen: Option<(Spot, u8)>) {
        let (slot, mark) = self.slot(station);
        let word = |(Spot(spot), round)| mark | u64::from(spot << 8 | u32::from(round));
        slot.store(seen.map_or(0, word), Relaxed);
    }
}
