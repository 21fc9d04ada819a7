//! One switch's actions: their ids, and how many routes use each.

use std::collections::{BTreeSet, HashMap};

use model::action::Action;
use model::table::MulticastRoutes;

#[derive(Default)]
pub struct Actions {
    ids: HashMap<Action, u32>,
    slots: Vec<Slot>,
    /// The free ids. The lowest is reused first, because the fewer ids are below the bound, the
    /// fewer unknown names pass for known ones.
    vacant: BTreeSet<u32>,
    /// The ids that were created since the last [`Self::take_changes`].
    created: Vec<u32>,
    /// The ids that may have no route: those that were created, or lost their last route, since the
    /// last [`Self::take_changes`].
    unused: Vec<u32>,
    /// The number of routes to multicast MACs, and the number to the broadcast MAC.
    group_routes: [usize; 2],
}

#[derive(Default)]
struct Slot {
    action: Option<Action>,
    text: String,
    routes: usize,
}

impl Actions {
    /// The id of `action`. A new action is given an id.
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
        self.created.push(id);
        self.unused.push(id);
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

    /// Records that a route changed from the action `from` to the action `to`, where `None` means
    /// no route. `multicast_routes` says whether the route's name is multicast or broadcast.
    pub fn move_route(
        &mut self,
        from: Option<u32>,
        to: Option<u32>,
        multicast_routes: MulticastRoutes,
    ) {
        if let Some(id) = to {
            self.slots[id as usize].routes += 1;
        }
        if let Some(id) = from {
            self.slots[id as usize].routes -= 1;
            if self.slots[id as usize].routes == 0 {
                self.unused.push(id);
            }
        }
        for (routes, applies) in self
            .group_routes
            .iter_mut()
            .zip([multicast_routes.multicast, multicast_routes.broadcast])
        {
            *routes = *routes + usize::from(applies && to.is_some())
                - usize::from(applies && from.is_some());
        }
    }

    /// One more than the greatest id that has been given out.
    pub fn bound(&self) -> usize {
        self.slots.len()
    }

    /// The number of ids that remain once the ids without routes are freed.
    pub fn in_use(&mut self) -> usize {
        self.unused.retain(|&id| self.slots[id as usize].routes == 0);
        self.unused.sort_unstable();
        self.unused.dedup();
        self.ids.len() - self.unused.len()
    }

    /// Frees the ids without routes. Returns the actions created since the last call, and the ids
    /// that were freed.
    pub fn take_changes(&mut self) -> (Vec<(u32, Action)>, Vec<u32>) {
        self.in_use();
        let created = self
            .created
            .drain(..)
            .filter_map(|id| Some((id, self.slots[id as usize].action.clone()?)))
            .collect();
        for &id in &self.unused {
            self.ids.remove(
                &std::mem::take(&mut self.slots[id as usize])
                    .action
                    .expect("an unused id still has an action"),
            );
            self.vacant.insert(id);
        }
        (created, std::mem::take(&mut self.unused))
    }

    /// Closes the gaps between ids, and returns the new id for each old one. Call
    /// [`Self::take_changes`] first.
    pub fn renumber(&mut self) -> Vec<Option<u32>> {
        let mut next = 0..;
        let new: Vec<_> =
            self.slots.iter().map(|slot| slot.action.as_ref().and_then(|_| next.next())).collect();
        self.slots.retain(|slot| slot.action.is_some());
        self.ids
            .values_mut()
            .for_each(|id| *id = new[*id as usize].expect("an id in use has an action"));
        self.vacant.clear();
        new
    }

    pub fn multicast_routes(&self) -> MulticastRoutes {
        MulticastRoutes { multicast: self.group_routes[0] > 0, broadcast: self.group_routes[1] > 0 }
    }
}
