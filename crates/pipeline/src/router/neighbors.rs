//! The table of neighbours. The FIB's writer adds those of next hops, and the router's thread adds
//! hosts and removes entries. The lcores read copies of it, and take no lock.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};

use frame::Mac;
use hashbrown::{DefaultHashBuilder, HashMap};
use othello::swap::{Publisher, Reader};

use super::neighbor::{HeldNeighbor, MAX_NEIGHBORS, Neighbor, NeighborKey, Reach, Slots};

const SHARDS: usize = 256;

/// A clone shares each shard until that shard changes.
#[derive(Clone, Default)]
pub struct NeighborMap {
    shards: Vec<Arc<HashMap<NeighborKey, Arc<Neighbor>>>>,
    hasher: DefaultHashBuilder,
}

impl NeighborMap {
    fn shard(&self, key: NeighborKey) -> usize {
        (self.hasher.hash_one(key) >> 32) as usize % SHARDS
    }

    pub fn get(&self, key: NeighborKey) -> Option<&Arc<Neighbor>> {
        self.shards.get(self.shard(key))?.get(&key)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<Neighbor>> {
        self.shards.iter().flat_map(|shard| shard.values())
    }

    fn set(&mut self, key: NeighborKey, neighbor: Option<Arc<Neighbor>>) {
        self.shards.resize_with(SHARDS, Arc::default);
        let at = self.shard(key);
        let shard = Arc::make_mut(&mut self.shards[at]);
        shard.remove(&key);
        shard.extend(neighbor.map(|neighbor| (key, neighbor)));
    }
}

pub struct Neighbors {
    table: Mutex<Table>,
    /// These take memory only once there is a neighbour.
    slots: OnceLock<Arc<Slots>>,
    /// The MACs that `--neighbor` gives.
    statics: HashMap<IpAddr, Mac>,
    /// Counts the times that a neighbour has failed or has come back.
    epoch: AtomicU64,
}

struct Table {
    map: NeighborMap,
    publisher: Publisher<NeighborMap>,
    is_published: bool,
    has_been_full: bool,
    /// The neighbours that have been added since the last publication.
    fresh: Vec<Arc<Neighbor>>,
}

impl Neighbors {
    pub fn new(statics: &[(IpAddr, Mac)]) -> Neighbors {
        let table = Table {
            map: NeighborMap::default(),
            publisher: Publisher::new(NeighborMap::default()),
            is_published: true,
            has_been_full: false,
            fresh: Vec::new(),
        };
        let statics = statics.iter().copied().collect();
        Neighbors {
            table: Mutex::new(table),
            slots: OnceLock::new(),
            statics,
            epoch: AtomicU64::new(0),
        }
    }

    fn lock(&self) -> MutexGuard<'_, Table> {
        self.table.lock().expect("a panic ends the process")
    }

    pub(crate) fn reader(&self) -> Reader<NeighborMap> {
        self.lock().publisher.reader()
    }

    #[inline]
    pub(crate) fn slots(&self) -> Option<&Slots> {
        self.slots.get().map(|slots| &**slots)
    }

    pub fn snapshot(&self) -> NeighborMap {
        self.lock().map.clone()
    }

    pub fn statics(&self) -> impl Iterator<Item = IpAddr> {
        self.statics.keys().copied()
    }

    /// Finds or adds a neighbour. Returns `None` if the table is full.
    pub fn hold(&self, key: NeighborKey) -> Option<HeldNeighbor> {
        let mut table = self.lock();
        if table.map.get(key).is_none() {
            let slots = self.slots.get_or_init(|| Arc::new(Slots::new()));
            let Some(neighbor) = Neighbor::new(slots, key, self.statics.get(&key.address).copied())
            else {
                if !std::mem::replace(&mut table.has_been_full, true) {
                    log::warn!(
                        "the limit of {MAX_NEIGHBORS} neighbours is reached; frames for {} and for \
                         any further ones are dropped",
                        key.address
                    );
                }
                return None;
            };
            let neighbor = Arc::new(neighbor);
            table.map.set(key, Some(neighbor.clone()));
            table.fresh.push(neighbor);
            table.is_published = false;
        }
        table.map.get(key).map(HeldNeighbor::new)
    }

    /// Removes a neighbour unless a next hop has it, and returns whether it did.
    pub fn remove(&self, neighbor: &Neighbor) -> bool {
        let mut table = self.lock();
        let is_removed = !neighbor.is_next_hop();
        if is_removed {
            table.map.set(neighbor.key, None);
            table.is_published = false;
        }
        is_removed
    }

    /// Shows the lcores the table, and returns the neighbours that are new in it.
    pub fn publish(&self) -> Vec<Arc<Neighbor>> {
        let table = &mut *self.lock();
        if !std::mem::replace(&mut table.is_published, true) {
            table.publisher.publish(table.map.clone());
        }
        std::mem::take(&mut table.fresh)
    }

    pub fn set_reach(&self, neighbor: &Neighbor, reach: Reach) {
        let had_failed = neighbor.reach() == Reach::Failed;
        neighbor.set_reach(reach);
        if had_failed != (reach == Reach::Failed) {
            // Pairs with the load in `epoch`.
            self.epoch.fetch_add(1, Release);
        }
    }

    #[inline]
    pub(crate) fn epoch(&self) -> u64 {
        // Pairs with the increment in `set_reach`, so that the changes before it are seen.
        self.epoch.load(Acquire)
    }
}

impl Default for Neighbors {
    fn default() -> Self {
        Neighbors::new(&[])
    }
}
