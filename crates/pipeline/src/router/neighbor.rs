//! One neighbour. The router's thread changes its MAC in place, for every next hop that has it.
//!
//! Each atomic here stands alone and guards no other data, so every access is relaxed.

use std::net::IpAddr;
use std::ops::Deref;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use frame::{Mac, MacWord};
use model::port::PortId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct NeighborKey {
    pub port: PortId,
    pub address: IpAddr,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reach {
    /// The neighbour is being asked for the first time. Frames for it are held meanwhile.
    Incomplete,
    At(Mac),
    /// The neighbour has not answered, so pools skip it.
    Failed,
}

pub const MAX_NEIGHBORS: usize = 131_072;

/// A MAC fills the low six bytes of a word, and its port the next. These two values are no MAC.
const INCOMPLETE: u64 = u64::MAX - 1;
const FAILED: u64 = u64::MAX;

/// The reach of every neighbour, side by side, so that many next hops take little of the cache.
pub struct Slots {
    words: Box<[AtomicU64; MAX_NEIGHBORS]>,
    vacant: Mutex<Vec<u32>>,
}

impl Slots {
    pub(super) fn new() -> Slots {
        let words: Box<[_]> = (0..MAX_NEIGHBORS).map(|_| AtomicU64::new(INCOMPLETE)).collect();
        let vacant = Mutex::new((0..MAX_NEIGHBORS as u32).rev().collect());
        Slots { words: words.try_into().expect("it has that length"), vacant }
    }

    #[inline(always)]
    fn word(&self, slot: u32) -> &AtomicU64 {
        &self.words[slot as usize % MAX_NEIGHBORS]
    }

    #[inline(always)]
    pub fn mac(&self, slot: u32) -> Option<MacWord> {
        let word = self.word(slot).load(Relaxed);
        (word < INCOMPLETE).then_some(MacWord(word))
    }

    /// The same with the neighbour's port.
    #[inline(always)]
    pub fn mac_and_port(&self, slot: u32) -> Option<(MacWord, PortId)> {
        self.mac(slot).map(|word| (word, PortId::from_byte((word.0 >> 48) as u8)))
    }

    fn vacant(&self) -> MutexGuard<'_, Vec<u32>> {
        self.vacant.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub struct Neighbor {
    slots: Arc<Slots>,
    pub(crate) slot: u32,
    pub key: NeighborKey,
    /// Whether the MAC was given, so that it never changes.
    pub is_static: bool,
    holders: AtomicU32,
    /// Set by the lcores when they send to the neighbour as a host, and when it answers a probe.
    pub used: Flag,
    pub answered: Flag,
    /// Set by the router's thread while it holds all the frames that it will for the neighbour. The
    /// lcores then drop the others, which would crowd out the frames for other neighbours.
    pub is_full: Flag,
}

#[derive(Default)]
pub struct Flag(AtomicBool);

impl Flag {
    /// A flag that is set is not written again, so its cache line stays shared.
    #[inline]
    pub fn set(&self) {
        if !self.0.load(Relaxed) {
            self.0.store(true, Relaxed);
        }
    }

    pub fn get(&self) -> bool {
        self.0.load(Relaxed)
    }

    pub fn take(&self) -> bool {
        self.0.load(Relaxed) && self.0.swap(false, Relaxed)
    }
}

impl Neighbor {
    /// Returns `None` if no slot is vacant.
    pub(super) fn new(
        slots: &Arc<Slots>,
        key: NeighborKey,
        given: Option<Mac>,
    ) -> Option<Neighbor> {
        let neighbor = Neighbor {
            slot: slots.vacant().pop()?,
            slots: slots.clone(),
            key,
            is_static: given.is_some(),
            holders: AtomicU32::new(0),
            used: Flag::default(),
            answered: Flag::default(),
            is_full: Flag::default(),
        };
        neighbor.set_reach(given.map_or(Reach::Incomplete, Reach::At));
        Some(neighbor)
    }

    #[inline(always)]
    pub fn mac(&self) -> Option<Mac> {
        if let Reach::At(mac) = self.reach() { Some(mac) } else { None }
    }

    #[inline(always)]
    pub fn reach(&self) -> Reach {
        match self.slots.word(self.slot).load(Relaxed) {
            INCOMPLETE => Reach::Incomplete,
            FAILED => Reach::Failed,
            word => Reach::At(MacWord(word).into()),
        }
    }

    pub(super) fn set_reach(&self, reach: Reach) {
        let word = match reach {
            Reach::Incomplete => INCOMPLETE,
            Reach::Failed => FAILED,
            Reach::At(mac) => MacWord::from(mac).0 | u64::from(self.key.port.to_byte()) << 48,
        };
        self.slots.word(self.slot).store(word, Relaxed);
    }

    /// Whether a next hop has this neighbour. If not, it is only a host that frames were sent to.
    pub fn is_next_hop(&self) -> bool {
        self.holders.load(Relaxed) > 0
    }
}

/// No lcore runs this, because a FIB or a map is freed by the thread that published it.
impl Drop for Neighbor {
    fn drop(&mut self) {
        self.slots.vacant().push(self.slot);
    }
}

/// A next hop's reference to its neighbour, which is kept resolved as long as there is one.
pub struct HeldNeighbor(Arc<Neighbor>);

impl HeldNeighbor {
    pub(super) fn new(neighbor: &Arc<Neighbor>) -> HeldNeighbor {
        neighbor.holders.fetch_add(1, Relaxed);
        HeldNeighbor(neighbor.clone())
    }
}

impl Clone for HeldNeighbor {
    fn clone(&self) -> Self {
        HeldNeighbor::new(&self.0)
    }
}

impl Drop for HeldNeighbor {
    fn drop(&mut self) {
        self.0.holders.fetch_sub(1, Relaxed);
    }
}

impl Deref for HeldNeighbor {
    type Target = Neighbor;

    #[inline(always)]
    fn deref(&self) -> &Neighbor {
        &self.0
    }
}
