//! The table of a switch's next hops.

use std::sync::Arc;

use hashbrown::HashMap;
use model::action::Hop;
use model::pool::{self, Pool as Members, PoolName};

use super::buckets::Draw;
use super::hop::{HopId, NextHop};
use super::named::{NamedPool, NamedPools};
use super::pool::{Member, Pool};
use super::shortcut::Shortcut;
use super::tallies::TallyId;
use crate::paged::Paged;
use crate::switch::Switch;

/// The writer's side of the table. Every action that names the same hop shares one entry.
#[derive(Default)]
pub struct NextHops {
    contents: Paged<NextHop, 64>,
    ids: HashMap<Hop, HopId>,
    /// By id, each hop and how many times it is held.
    holds: Vec<(Hop, usize)>,
    /// The ids that nothing holds.
    vacant: Vec<HopId>,
    pub pools: NamedPools,
    /// How many of the hops go by IP-in-IP.
    pub by_ipip: usize,
}

impl NextHops {
    /// The id of `hop`, which stays valid until it is released.
    pub fn hold(&mut self, hop: &Hop, switch: &Switch) -> HopId {
        if let Some(&id) = self.ids.get(hop) {
            self.holds[id.0 as usize].1 += 1;
            return id;
        }
        let contents = NextHop::of(hop, switch);
        let id = self.vacant.pop().unwrap_or(HopId(self.holds.len() as u32));
        match self.holds.get_mut(id.0 as usize) {
            Some(slot) => *slot = (hop.clone(), 1),
            None => self.holds.push((hop.clone(), 1)),
        }
        self.ids.insert(hop.clone(), id);
        self.by_ipip += usize::from(contents.ipip.is_some());
        self.contents.replace(id.0, contents);
        id
    }

    pub fn release(&mut self, id: HopId) {
        let (hop, holds) = &mut self.holds[id.0 as usize];
        *holds -= 1;
        if *holds == 0 {
            self.ids.remove(hop);
            self.vacant.push(id);
            let old = self.contents.replace(id.0, NextHop::default());
            self.by_ipip -= usize::from(old.ipip.is_some());
        }
    }

    pub fn shortcut(&self, id: HopId, switch: &Switch) -> Shortcut {
        Shortcut::to(id, self.contents.get(id.0).expect("the id is held"), switch)
    }

    /// Holds `hop` as a member of a pool.
    pub fn member(&mut self, hop: &Hop, weight: u16, tally: TallyId, switch: &Switch) -> Member {
        let id = self.hold(hop, switch);
        Member::new(id, self.shortcut(id, switch), weight, tally)
    }

    /// Gives the pool `name` these members, or removes it if there are none. `earlier` may have an
    /// earlier form of it.
    pub fn set_pool(
        &mut self,
        name: &PoolName,
        members: &Arc<Members>,
        earlier: Option<&NamedPools>,
        switch: &Switch,
    ) {
        let tallies = switch.tallies.assign(name, members);
        let new = (!members.is_empty()).then(|| {
            let before = earlier.unwrap_or(&self.pools).get(name);
            let weights = pool::weights(members);
            let draw = Draw::new(members, &weights, before.map(|named| &named.draw));
            let hold = |((member, weight), tally): ((&pool::Member, _), _)| {
                self.member(&member.hop, weight, tally, switch)
            };
            let held = members.values().zip(weights).zip(tallies).map(hold);
            let pool = Pool::new(held.collect(), Some(draw.buckets.clone()));
            NamedPool { name: name.clone(), members: members.clone(), draw, pool }
        });
        if let Some(old) = self.pools.replace(name, new) {
            old.pool.hops().for_each(|id| self.release(id));
        }
    }

    pub fn contents(&self) -> Paged<NextHop, 64> {
        self.contents.clone()
    }
}
