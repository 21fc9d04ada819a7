//! One switch's actions: their ids, and how many routes use each.
//!
//! A *watchable* route switches between its action and that action's *twin*, which differs only in
//! whether it is watched. An id is kept free for each twin, so that the switch is never refused.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Context, Result};
use hashbrown::HashMap;
use indexmap::IndexMap;
use model::action::{Action, Marks};
use model::table::{MulticastRoutes, check_capacity, max_actions};
use othello::CellBits;

#[derive(Clone, Default)]
pub struct Actions {
    ids: HashMap<Arc<Action>, u32>,
    slots: Vec<Option<Slot>>,
    /// The free ids. The lowest is reused first, because the fewer ids are below the bound, the
    /// fewer unknown names pass for known ones.
    vacant: BTreeSet<u32>,
    /// The number of routes to multicast MACs, and the number to the broadcast MAC.
    group_routes: [usize; 2],
    /// The number of watchable routes of each id that has any.
    watchable: HashMap<u32, isize>,
    /// How many routes there are, apart from the learned ones and the pins.
    pub static_routes: usize,
}

#[derive(Clone)]
struct Slot {
    action: Arc<Action>,
    text: Arc<str>,
    routes: usize,
}

/// What a transaction would do to one switch's [`Actions`], which its methods take as `base`.
#[derive(Default)]
pub struct ActionChanges {
    /// The new actions with their ids and texts, in the order of the ids.
    created: IndexMap<Action, (u32, String)>,
    /// How many routes each id gains or loses, and how many watchable ones.
    routes: HashMap<u32, isize>,
    watchable: HashMap<u32, isize>,
    group_routes: [isize; 2],
}

/// `action` with the mark that says whether it is watched.
pub fn watched(action: &Action, is_watched: bool) -> Action {
    action.marked(Marks { is_watched, ..action.marks() })
}

impl ActionChanges {
    fn find(&self, base: &Actions, action: &Action) -> Option<u32> {
        base.ids.get(action).copied().or_else(|| Some(self.created.get(action)?.0))
    }

    /// The id of `action`. A new action is given an id.
    pub fn id(&mut self, base: &Actions, action: &Action) -> u32 {
        if let Some(id) = self.find(base, action) {
            return id;
        }
        let least = self.created.last().map_or(0, |(_, (id, _))| id + 1);
        let id = base.vacant.range(least..).next().map_or(least.max(base.bound() as u32), |&id| id);
        self.created.insert(action.clone(), (id, action.shown()));
        self.routes.insert(id, 0);
        id
    }

    pub fn created(&self) -> impl Iterator<Item = &Action> {
        self.created.keys()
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

    /// The id of the action `id` with the marks of the action `old`. The marks of a learned route
    /// or of a pin end with it.
    pub fn with_marks_of(&mut self, base: &Actions, id: u32, old: Option<u32>) -> u32 {
        match old.map(|old| self.get(base, old).0) {
            Some(old @ &Action::Marked(marks, _)) if !old.is_dynamic() => {
                self.id(base, &self.get(base, id).0.marked(marks))
            }
            _ => id,
        }
    }

    pub fn is_dynamic(&self, base: &Actions, id: Option<u32>) -> bool {
        id.is_some_and(|id| self.get(base, id).0.is_dynamic())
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

    /// Records that the id `id` gains `gain` watchable routes.
    pub fn count_watchable(&mut self, id: u32, gain: isize) {
        *self.watchable.entry(id).or_default() += gain;
    }

    fn is_unused(&self, base: &Actions, id: u32) -> bool {
        let before = base.slot(id).map_or(0, |slot| slot.routes as isize);
        before + self.routes.get(&id).unwrap_or(&0) == 0
    }

    /// The ids that are left without a route.
    fn unused(&self, base: &Actions) -> impl Iterator<Item = u32> {
        self.routes.keys().copied().filter(|&id| self.is_unused(base, id))
    }

    /// How many twins have no route after the changes, and so have an id kept free.
    fn reserved(&self, base: &Actions) -> usize {
        let mut watchable = base.watchable.clone();
        add_counts(&mut watchable, &self.watchable);
        let lacks_twin = |&id: &u32| {
            let action = self.get(base, id).0;
            let twin = watched(action, !action.marks().is_watched);
            self.find(base, &twin).is_none_or(|twin| self.is_unused(base, twin))
        };
        watchable.into_keys().filter(lacks_twin).count()
    }

    /// Refuses the changes if cells of `bits` bits cannot hold the actions and their twins.
    pub fn check_capacity(&self, base: &Actions, bits: CellBits) -> Result<()> {
        let in_use = base.len() + self.created.len() - self.unused(base).count();
        check_capacity(in_use, bits)?;
        if in_use + base.watchable.len() + self.watchable.len() <= max_actions(bits) {
            return Ok(());
        }
        // A state of release 0.2.0 may lack ids for its twins, and must still take other changes.
        let needed = in_use + self.reserved(base);
        if needed <= base.len() + ActionChanges::default().reserved(base) {
            return Ok(());
        }
        check_capacity(needed, bits).context("the action of a route that can age out counts twice")
    }
}

fn add_counts(counts: &mut HashMap<u32, isize>, gains: &HashMap<u32, isize>) {
    for (&id, gain) in gains {
        let count = counts.remove(&id).unwrap_or(0) + gain;
        if count != 0 {
            counts.insert(id, count);
        }
    }
}

impl Actions {
    fn slot(&self, id: u32) -> Option<&Slot> {
        self.slots.get(id as usize)?.as_ref()
    }

    pub fn action(&self, id: u32) -> &Action {
        &self.slot(id).expect("a route's id has an action").action
    }

    /// The text of an id's action, unless that is learned or a pin.
    pub fn static_text(&self, id: u32) -> Option<&str> {
        self.slot(id).filter(|slot| !slot.action.is_dynamic()).map(|slot| &*slot.text)
    }

    /// The action of each id.
    pub fn all(&self) -> Vec<Option<Action>> {
        self.slots.iter().map(|slot| Some(Action::clone(&slot.as_ref()?.action))).collect()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Action> {
        self.ids.keys().map(|action| &**action)
    }

    pub fn len(&self) -> usize {
        self.ids.len()
    }

    /// One more than the greatest id that has been given out.
    pub fn bound(&self) -> usize {
        self.slots.len()
    }

    pub fn multicast_routes(&self) -> MulticastRoutes {
        MulticastRoutes { multicast: self.group_routes[0] > 0, broadcast: self.group_routes[1] > 0 }
    }

    /// Makes `changes`. Returns the new actions, and the ids that have lost their last route. Those
    /// ids keep their actions until [`Self::free`], because the tables still refer to them.
    pub fn apply(&mut self, changes: ActionChanges) -> (Vec<(u32, Action)>, Vec<u32>) {
        let unused = changes.unused(self).collect();
        let mut defined = Vec::new();
        for (action, (id, text)) in changes.created {
            let slot = Slot { action: Arc::new(action.clone()), text: text.into(), routes: 0 };
            self.vacant.remove(&id);
            self.ids.insert(slot.action.clone(), id);
            self.slots.resize(self.slots.len().max(id as usize + 1), None);
            self.slots[id as usize] = Some(slot);
            defined.push((id, action));
        }
        for (id, gain) in changes.routes {
            let slot = self.slots[id as usize].as_mut().expect("the id was given out");
            slot.routes = slot.routes.wrapping_add_signed(gain);
            if !slot.action.is_dynamic() {
                self.static_routes = self.static_routes.wrapping_add_signed(gain);
            }
        }
        add_counts(&mut self.watchable, &changes.watchable);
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
        let Actions { group_routes, static_routes, .. } = *self;
        let mut new = Actions { group_routes, static_routes, ..Actions::default() };
        let renumber = |(slot, old): (&Option<Slot>, u32)| {
            let slot = slot.as_ref().filter(|slot| slot.routes > 0)?;
            let id = new.bound() as u32;
            new.ids.insert(slot.action.clone(), id);
            new.slots.push(Some(slot.clone()));
            new.watchable.extend(self.watchable.get(&old).map(|&routes| (id, routes)));
            Some(id)
        };
        let ids = self.slots.iter().zip(0..).map(renumber).collect();
        (new, ids)
    }
}
