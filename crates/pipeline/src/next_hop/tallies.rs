//! The counters of the members of pools, and of services. They outlast changes of the pool, and new
//! tables. So the id of its counters also stands for a member in the lcores.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Mutex, MutexGuard, OnceLock};

use model::pool::{MAX_ALL_MEMBERS, MemberName, Pool, PoolName};
use model::service::{ServiceKey, Services};

use crate::counters::Counter;

/// With twice as many as there can be members, an id rests before it is used again.
pub const IDS: usize = 2 * MAX_ALL_MEMBERS;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct TallyId(pub u16);

impl TallyId {
    /// The id for frames that go to no member. Nobody reads its counters.
    pub const NONE: TallyId = TallyId(0);

    #[inline(always)]
    pub fn index(self) -> usize {
        usize::from(self.0) % IDS
    }
}

#[derive(Default)]
pub struct Tally {
    pub packets: Counter,
    pub bytes: Counter,
}

impl Tally {
    #[inline(always)]
    pub fn add(&self, packets: usize, bytes: usize) {
        self.packets.add(packets);
        self.bytes.add(bytes);
    }
}

#[derive(Default)]
pub struct Tallies {
    lcores: usize,
    /// Each lcore's counters, which take memory only once there is a pool.
    counters: OnceLock<Vec<Box<[Tally; IDS]>>>,
    ids: Mutex<Ids>,
}

#[derive(Default)]
struct Ids {
    members: BTreeMap<PoolName, BTreeMap<MemberName, TallyId>>,
    services: BTreeMap<ServiceKey, TallyId>,
    vacant: VecDeque<TallyId>,
}

impl Tallies {
    pub fn new(lcores: usize) -> Tallies {
        Tallies { lcores, ..Tallies::default() }
    }

    #[inline]
    pub fn of_lcore(&self, lcore: usize) -> Option<&[Tally; IDS]> {
        Some(self.counters.get()?.get(lcore)?)
    }

    fn ids(&self) -> MutexGuard<'_, Ids> {
        self.ids.lock().expect("a panic ends the process")
    }

    /// The id of each member of `pool`, in order. The members that it has lost give theirs up.
    pub fn assign(&self, name: &PoolName, pool: &Pool) -> Vec<TallyId> {
        let Ids { members, vacant, .. } = &mut *self.ids();
        let mut given = members.remove(name).unwrap_or_default();
        let ids = self.follow(&mut given, pool.keys(), vacant);
        if !given.is_empty() {
            members.insert(name.clone(), given);
        }
        ids
    }

    /// The same for all services.
    pub fn assign_services(&self, all: &Services) -> Vec<TallyId> {
        let Ids { services, vacant, .. } = &mut *self.ids();
        self.follow(services, all.keys(), vacant)
    }

    /// Leaves `given` with an id for each of `keys` and for no other, and returns those ids.
    fn follow<'a, K: Clone + Ord + 'a>(
        &self,
        given: &mut BTreeMap<K, TallyId>,
        keys: impl Iterator<Item = &'a K>,
        vacant: &mut VecDeque<TallyId>,
    ) -> Vec<TallyId> {
        let mut old = std::mem::take(given);
        for key in keys {
            given.insert(key.clone(), old.remove(key).unwrap_or_else(|| self.take(vacant)));
        }
        vacant.extend(old.into_values().filter(|&id| id != TallyId::NONE));
        given.values().copied().collect()
    }

    /// Takes a vacant id, and clears its counters.
    fn take(&self, vacant: &mut VecDeque<TallyId>) -> TallyId {
        let counters = self.counters.get_or_init(|| {
            vacant.extend((1..IDS as u16).map(TallyId));
            let new = |_| Box::<[_]>::from_iter((0..IDS).map(|_| Tally::default())).try_into().ok();
            (0..self.lcores).filter_map(new).collect()
        });
        let id = vacant.pop_front().unwrap_or(TallyId::NONE);
        for tally in counters.iter().map(|lcore| &lcore[id.index()]) {
            tally.packets.clear();
            tally.bytes.clear();
        }
        id
    }

    /// Calls `each` for every member whose id is `wanted`.
    pub fn name_members(
        &self,
        wanted: impl Fn(TallyId) -> bool,
        mut each: impl FnMut(TallyId, &MemberName),
    ) {
        for (name, &id) in self.ids().members.values().flatten().filter(|(_, id)| wanted(**id)) {
            each(id, name);
        }
    }

    /// The packets and the bytes that all lcores have counted.
    pub fn read(&self, id: TallyId) -> [u64; 2] {
        let all = || self.counters.get().into_iter().flatten().map(|lcore| &lcore[id.index()]);
        [all().map(|tally| tally.packets.get()).sum(), all().map(|tally| tally.bytes.get()).sum()]
    }
}
