//! Edits worked out against the routes as they stand, but not yet durable.

use std::collections::HashMap;

use model::action::Action;
use model::name::Match;
use model::routes::Routes;
use model::table::MulticastRoutes;
use othello::{Batch, Control};

use super::actions::Actions;
use crate::edit::{Edit, EditCounts, MISS, Origin, RouteEdit};

pub struct Transaction<'a> {
    fields: &'a Match,
    control: &'a Control,
    /// Their counts follow the draft, until it is undone.
    actions: &'a mut [Actions],
    /// The rows that change, as they will be and as they were.
    new: Batch,
    old: Batch,
    /// The last row for each name of a [`RouteEdit`]. A load is drafted alone, and has no name twice.
    latest: HashMap<&'a [u8], usize>,
    scratch: [Vec<Option<u32>>; 2],
}

/// The rows of a finished draft.
pub struct Rows {
    pub new: Batch,
    pub old: Batch,
}

impl<'a> Transaction<'a> {
    pub fn new(fields: &'a Match, control: &'a Control, actions: &'a mut [Actions]) -> Self {
        let (new, old) = (Batch::new(actions.len()), Batch::new(actions.len()));
        Transaction {
            fields,
            control,
            actions,
            new,
            old,
            latest: HashMap::new(),
            scratch: Default::default(),
        }
    }

    pub fn add(&mut self, edit: &'a Edit) -> EditCounts {
        let mut counts = EditCounts::default();
        match edit {
            Edit::Routes(edits) => edits.iter().for_each(|edit| self.route(edit, &mut counts)),
            Edit::Load { routes, columns, replace } => {
                self.load(routes, columns, *replace, &mut counts)
            }
        }
        counts
    }

    fn route(&mut self, edit: &'a RouteEdit, counts: &mut EditCounts) {
        if matches!(edit.origin, Origin::Flow(_)) && edit.name == MISS {
            return;
        }
        let value = |switch, actions: &mut Actions, old: Option<u32>| {
            let is_first_sighting =
                matches!(edit.action, Some(Action::Learned { doubted: false, .. }));
            let may = edit.origin != Origin::Learning
                || actions.is_learned(old)
                || old.is_none() && is_first_sighting;
            (may && edit.is_for(switch))
                .then(|| edit.action.as_ref().map(|action| actions.id(action)))
        };
        if self.row(&edit.name, counts, value) {
            self.latest.insert(&edit.name, self.new.len() - 1);
        }
    }

    fn load(
        &mut self,
        routes: &Routes,
        columns: &[Option<usize>],
        replace: bool,
        counts: &mut EditCounts,
    ) {
        // For each switch, the ids of the file's actions, so that each is hashed once.
        let mut ids = vec![vec![None; routes.actions.len()]; columns.len()];
        for route in routes.iter() {
            self.row(route.name, counts, |switch, actions, _| {
                let id = |action: usize| {
                    *ids[switch][action].get_or_insert_with(|| actions.id(&routes.actions[action]))
                };
                Some(route.action(columns[switch]?).map(id))
            });
        }
        if replace && !self.control.is_empty() {
            let kept: hashbrown::HashSet<_> = routes.iter().map(|route| route.name).collect();
            let unchanged = counts.unchanged;
            for row in self.control.iter().filter(|row| !kept.contains(row.name())) {
                self.row(row.name(), counts, |switch, actions, old| {
                    columns[switch].filter(|_| !actions.is_learned(old)).map(|_| None)
                });
            }
            // Those are other switches' names, or learned ones.
            counts.unchanged = unchanged;
        }
    }

    /// Drafts `name` with what `value` makes of its id on each switch, where it says anything. Returns whether
    /// that is a change.
    pub fn row(
        &mut self,
        name: &[u8],
        counts: &mut EditCounts,
        mut value: impl FnMut(usize, &mut Actions, Option<u32>) -> Option<Option<u32>>,
    ) -> bool {
        let [old, new] = &mut self.scratch;
        let row = self
            .latest
            .get(name)
            .map(|&index| self.new.row(index))
            .or_else(|| self.control.get(name));
        old.clear();
        old.extend((0..self.actions.len()).map(|switch| row?.value(switch)));
        new.clear();
        new.extend(
            self.actions.iter_mut().enumerate().map(|(switch, actions)| {
                value(switch, actions, old[switch]).unwrap_or(old[switch])
            }),
        );

        let differing = || old.iter().zip(&*new).filter(|(old, new)| old != new);
        *match (
            differing().all(|(old, _)| old.is_none()),
            differing().all(|(_, new)| new.is_none()),
        ) {
            (true, true) => &mut counts.unchanged,
            (true, false) => &mut counts.added,
            (false, true) => &mut counts.removed,
            (false, false) => &mut counts.changed,
        } += 1;
        if old == new {
            return false;
        }
        let multicast_routes = MulticastRoutes::of(self.fields, name);
        self.actions.iter_mut().enumerate().for_each(|(switch, actions)| {
            actions.shift(old[switch], new[switch], multicast_routes)
        });
        self.old.push(name, old).and(self.new.push(name, new)).expect("names are short");
        true
    }

    pub fn finish(self) -> Rows {
        Rows { new: self.new, old: self.old }
    }
}

impl Rows {
    /// Takes back what drafting did to `actions`.
    pub fn undo(&self, fields: &Match, actions: &mut [Actions]) {
        for (switch, actions) in actions.iter_mut().enumerate() {
            for index in (0..self.new.len()).rev() {
                let (new, old) = (self.new.row(index), self.old.row(index));
                actions.shift(
                    new.value(switch),
                    old.value(switch),
                    MulticastRoutes::of(fields, new.name()),
                );
            }
            actions.settle();
        }
    }
}
