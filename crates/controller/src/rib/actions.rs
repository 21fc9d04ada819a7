//! One switch's actions: their ids, and how many routes use each.

use std::collections::BTreeSet;

use hashbrown::HashMap;
use indexmap::IndexMap;
use model::action::Action;
use model::table::MulticastRoutes;

#[derive(Clone, Default)]
pub struct Actions {
    ids: HashMap<Action, u32>,
    slots: Vec<Option<Slot>>,
    /// The free ids. The lowest is reused first, because the fewer ids are below the bound, the
    /// fewer unknown names pass for known ones.
    vacant: BTreeSet<u32>,
    /// The number of routes to multicast MACs, and the number to the broadcast MAC.
    group_routes: [usize; 2],
}

#[derive(Clone)]
struct Slot {
    action: Action,
    text: String,
    routes: usize,
}

/// What a transaction would do to one switch's [`Actions`], which its methods take as `base`.
#[derive(Default)]
pub struct ActionChanges {
    /// The new actions with their ids and texts, in the order of the ids.
    created: IndexMap<Action, (u32, String)>,
    /// How many routes each id gains or loses.
    routes: HashMap<u32, isize>,
    group_routes: [isize; 2],
}

impl ActionChanges {
    /// The id of `action`. A new action is given an id.
    pub fn id(&mut self, base: &Actions, action: &Action) -> u32 {
        if let Some(&id) = base.ids.get(action).or_else(|| Some(&self.created.get(action)?.0)) {
            return id;
        }
        let least = self.created.last().map_or(0, |(_, (id, _))| id + 1);
        let id = base.vacant.range(least..).next().map_or(least.max(base.bound() as u32), |&id| id);
        self.created.insert(action.clone(), (id, action.shown()));
        self.routes.insert(id, 0);
        id
    }

    /// The action of an id, and its text.
    pub fn get<'a>(&'a self, base: &'a Actions, id: u32) -> (&'a Action, &'a str) {
        if let Some(slot) = base.slot(id) {
            return (&slot.action, &slot.text);
        }
        let at = self.created.binary_search_by_key(&id, |_, &(id, _)| id).ok();
        let (action, (_, text)) =
            at.and_then(|at| self.created.get_index(at)).expect("the id was given out");
        (action, text)
    }

    /// The id of the action `id` with the marks of the action `old`. A flow keeps its priority and
    /// its timeouts when a user changes its action.
    pub fn with_marks_of(&mut self, base: &Actions, id: u32, old: Option<u32>) -> u32 {
        match old.map(|old| self.get(base, old).0) {
            Some(old @ &Action::Marked(marks, _)) if !old.is_learned() => {
                self.id(base, &self.get(base, id).0.marked(marks))
            }
            _ => id,
        }
    }

    pub fn is_learned(&self, base: &Actions, id: Option<u32>) -> bool {
        id.is_some_and(|id| self.get(base, id).0.is_learned())
    }

    /// Records that a route changes from the action `from` to the action `to`, where `None` means
    /// no route. `kind` says whether the route's name is multicast or broadcast.
    pub fn move_route(&mut self, from: Option<u32>, to: Option<u32>, kind: MulticastRoutes) {
        for (id, step) in [(from, -1), (to, 1)] {
            let Some(id) = id else { continue };
            *self.routes.entry(id).or_default() += step;
            self.group_routes[0] += step * isize::from(kind.multicast);
            self.group_routes[1] += step * isize::from(kind.broadcast);
        }
    }

    /// The ids that are left without a route.
    fn unused(&self, base: &Actions) -> impl Iterator<Item = u32> {
        let before = |id| base.slot(id).map_or(0, |slot| slot.routes as isize);
        self.routes.iter().filter(move |&(&id, gain)| before(id) + gain == 0).map(|(&id, _)| id)
    }

    /// How many actions have routes after the changes.
    pub fn in_use(&self, base: &Actions) -> usize {
        base.len() + self.created.len() - self.unused(base).count()
    }

    pub fn is_empty(&self) -> bool {
        self.routes.is_empty()
    }
}

impl Actions {
    fn slot(&self, id: u32) -> Option<&Slot> {
        self.slots.get(id as usize)?.as_ref()
    }

    pub fn action(&self, id: u32) -> &Action {
        &self.slot(id).expect("a route's id has an action").action
    }

    /// The action of each id.
    pub fn all(&self) -> Vec<Option<Action>> {
        self.slots.iter().map(|slot| Some(slot.as_ref()?.action.clone())).collect()
    }

    pub fn len(&self) -> usize {
        self.ids.len()
    }

    /// One more than the greatest id that has been given out.
    pub fn bound(&self) -> usize {
        self.slots.len()
    }

    /// How many routes there are, apart from the learned ones.
    pub fn static_routes(&self) -> usize {
        self.slots
            .iter()
            .flatten()
            .filter(|slot| !slot.action.is_learned())
            .map(|slot| slot.routes)
            .sum()
    }

    pub fn multicast_routes(&self) -> MulticastRoutes {
        MulticastRoutes { multicast: self.group_routes[0] > 0, broadcast: self.group_routes[1] > 0 }
    }

    /// Makes `changes`. Returns the new actions, and the ids that have lost their last route. Those
    /// ids keep their actions until [`Self::free`], because the tables still refer to them.
    pub fn apply(&mut self, changes: ActionChanges) -> (Vec<(u32, Action)>, Vec<u32>) {
        let unused = changes.unused(self).collect();
        let define = |(action, (id, text)): (Action, (u32, String))| {
            self.vacant.remove(&id);
            self.slots.resize(self.slots.len().max(id as usize + 1), None);
            self.slots[id as usize] = Some(Slot { action: action.clone(), text, routes: 0 });
            self.ids.insert(action.clone(), id);
            (id, action)
        };
        let defined = changes.created.into_iter().map(define).collect();
        for (id, gain) in changes.routes {
            let slot = self.slots[id as usize].as_mut().expect("the id was given out");
            slot.routes = slot.routes.wrapping_add_signed(gain);
        }
        for (routes, gain) in self.group_routes.iter_mut().zip(changes.group_routes) {
            *routes = routes.wrapping_add_signed(gain);
        }
        (defined, unused)
    }

    pub fn free(&mut self, unused: &[u32]) {
        for &id in unused {
            self.ids.remove(&self.slots[id as usize].take().expect("an id is freed once").action);
            self.vacant.insert(id);
        }
    }

    /// Returns the actions that have routes, under the lowest ids, and the new id for each old one.
    pub fn renumbered(&self) -> (Actions, Vec<Option<u32>>) {
        let mut new = Actions { group_routes: self.group_routes, ..Actions::default() };
        let renumber = |slot: &Option<Slot>| {
            let (slot, id) = (slot.as_ref().filter(|slot| slot.routes > 0)?, new.bound() as u32);
            new.ids.insert(slot.action.clone(), id);
            new.slots.push(Some(slot.clone()));
            Some(id)
        };
        let ids = self.slots.iter().map(renumber).collect();
        (new, ids)
    }
}
