//! The counters of the members of pools. They outlast changes of the pool, and new tables.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Mutex, OnceLock};

use model::pool::{MAX_ALL_MEMBERS, MemberName, Pool, PoolName};

use crate::counters::Counter;

/// With twice as many as there can be members, an id rests before it is used again.
const IDS: usize = 2 * MAX_ALL_MEMBERS;

#[derive(Clone, Copy)]
pub struct TallyId(u16);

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

#[derive(Default)]
pub struct Tallies {
    lcores: usize,
    /// Each lcore's counters, which take memory only once there is a pool.
    counters: OnceLock<Vec<Box<[Tally; IDS]>>>,
    ids: Mutex<Ids>,
}

#[derive(Default)]
struct Ids {
    given: BTreeMap<PoolName, BTreeMap<MemberName, TallyId>>,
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

    /// The id of each member of `pool`, in order. The members that it has lost give theirs up.
    pub fn assign(&self, name: &PoolName, pool: &Pool) -> Vec<TallyId> {
        let Ids { given, vacant } = &mut *self.ids.lock().expect("a panic ends the process");
        let counters = self.counters.get_or_init(|| {
            vacant.extend((1..IDS as u16).map(TallyId));
            let new = |_| Box::<[_]>::from_iter((0..IDS).map(|_| Tally::default())).try_into().ok();
            (0..self.lcores).filter_map(new).collect()
        });
        let mut old = given.remove(name).unwrap_or_default();
        let mut new = BTreeMap::new();
        for member in pool.keys() {
            let id = old.remove(member).unwrap_or_else(|| {
                let id = vacant.pop_front().unwrap_or(TallyId::NONE);
                for tally in counters.iter().map(|lcore| &lcore[id.index()]) {
                    tally.packets.clear();
                    tally.bytes.clear();
                }
                id
            });
            new.insert(member.clone(), id);
        }
        vacant.extend(old.into_values().filter(|id| id.index() > 0));
        let ids = new.values().copied().collect();
        if !new.is_empty() {
            given.insert(name.clone(), new);
        }
        ids
    }

    /// The packets and the bytes that all lcores have counted.
    pub fn read(&self, id: TallyId) -> [u64; 2] {
        let all = || self.counters.get().into_iter().flatten().map(|lcore| &lcore[id.index()]);
        [all().map(|tally| tally.packets.get()).sum(), all().map(|tally| tally.bytes.get()).sum()]
    }
}
