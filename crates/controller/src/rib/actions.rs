//! One switch's actions: their ids, and how many routes use each.

use std::collections::{BTreeSet, HashMap};

use model::action::Action;
use model::table::MulticastRoutes;

#[derive(Default)]
pub struct Actions {
    ids: HashMap<Action, u32>,
    slots: Vec<Slot>,
    /// The lowest is reused first: the fewer ids are below the bound, the fewer strangers pass.
    vacant: BTreeSet<u32>,
    /// Ids that have been made, or have lost their last route, since [`settle`](Self::settle).
    made: Vec<u32>,
    idle: Vec<u32>,
    /// The routes to multicast MACs, and to broadcast.
    group_routes: [usize; 2],
}

#[derive(Default)]
struct Slot {
    action: Option<Action>,
    text: String,
    routes: usize,
}

impl Actions {
    /// The id of `action`, which is made if it is new.
    pub fn id(&mut self, action: &Action) -> u32 {
        if let Some(&id) = self.ids.get(action) {
            return id;
        }
        let id = self.vacant.pop_first().unwrap_or_else(|| {
            self.slots.push(Slot::default());
            self.slots.len() as u32 - 1
        });
        self.slots[id as usize] =
            Slot { action: Some(action.clone()), text: action.shown(), routes: 0 };
        self.ids.insert(action.clone(), id);
        self.made.push(id);
        self.idle.push(id);
        id
    }

    pub fn text(&self, id: u32) -> &str {
        &self.slots[id as usize].text
    }

    pub fn action(&self, id: u32) -> &Action {
        self.slots[id as usize].action.as_ref().expect("a route's id has an action")
    }

    pub fn is_learned(&self, id: Option<u32>) -> bool {
        id.is_some_and(|id| self.action(id).is_learned())
    }

    /// The action of each id.
    pub fn all(&self) -> Vec<Option<Action>> {
        self.slots.iter().map(|slot| slot.action.clone()).collect()
    }

    /// Notes that a route, whose name is of these `multicast_routes`, went from one action to another.
    pub fn shift(&mut self, from: Option<u32>, to: Option<u32>, multicast_routes: MulticastRoutes) {
        if let Some(id) = to {
            self.slots[id as usize].routes += 1;
        }
        if let Some(id) = from {
            self.slots[id as usize].routes -= 1;
            if self.slots[id as usize].routes == 0 {
                self.idle.push(id);
            }
        }
        for (routes, is_one) in self
            .group_routes
            .iter_mut()
            .zip([multicast_routes.multicast, multicast_routes.broadcast])
        {
            *routes = *routes + usize::from(is_one && to.is_some())
                - usize::from(is_one && from.is_some());
        }
    }

    /// One more than the greatest id that has been given out.
    pub fn bound(&self) -> usize {
        self.slots.len()
    }

    /// The ids that are left once those without routes are freed.
    pub fn in_use(&mut self) -> usize {
        self.idle.retain(|&id| self.slots[id as usize].routes == 0);
        self.idle.sort_unstable();
        self.idle.dedup();
        self.ids.len() - self.idle.len()
    }

    /// Frees the ids without routes. Returns the actions made since the last call, and the ids freed.
    pub fn settle(&mut self) -> (Vec<(u32, Action)>, Vec<u32>) {
        self.in_use();
        let made = self
            .made
            .drain(..)
            .filter_map(|id| Some((id, self.slots[id as usize].action.clone()?)))
            .collect();
        for &id in &self.idle {
            self.ids.remove(
                &std::mem::take(&mut self.slots[id as usize])
                    .action
                    .expect("an idle id has an action"),
            );
            self.vacant.insert(id);
        }
        (made, std::mem::take(&mut self.idle))
    }

    /// Closes the gaps between settled ids, and returns the new id for each old one.
    pub fn renumber(&mut self) -> Vec<Option<u32>> {
        let mut next = 0..;
        let new: Vec<_> =
            self.slots.iter().map(|slot| slot.action.as_ref().and_then(|_| next.next())).collect();
        self.slots.retain(|slot| slot.action.is_some());
        self.ids.values_mut().for_each(|id| *id = new[*id as usize].expect("it has an action"));
        self.vacant.clear();
        new
    }

    pub fn multicast_routes(&self) -> MulticastRoutes {
        MulticastRoutes { multicast: self.group_routes[0] > 0, broadcast: self.group_routes[1] > 0 }
    }
}
