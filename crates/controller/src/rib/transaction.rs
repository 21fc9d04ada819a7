//! A transaction, which compares edits with the current routes to find the rows that change. A row
//! is a name with its action id on each switch. Nothing in a transaction is durable yet.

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
    /// Each switch's actions. Their route counts change as edits are added, and [`Rows::undo`]
    /// restores them.
    actions: &'a mut [Actions],
    /// The rows that change: `new` holds them after the change, and `old` holds them before it.
    new: Batch,
    old: Batch,
    /// The index in `new` of the last row for each name that a [`RouteEdit`] changed. A load needs
    /// no entries, because it is alone in its transaction and has no name twice.
    latest: HashMap<&'a [u8], usize>,
    scratch: [Vec<Option<u32>>; 2],
}

/// The rows that a finished transaction changes, after and before the change.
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
            let is_learn_event =
                matches!(edit.action, Some(Action::Learned { doubted: false, .. }));
            let is_allowed = edit.origin != Origin::Learning
                || actions.is_learned(old)
                || old.is_none() && is_learn_event;
            (is_allowed && edit.is_for(switch))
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
        // For each switch, this caches the ids of the file's actions, so that each is hashed once.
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
            // The names that this loop left unchanged are learned or belong to other switches, so
            // they are not counted.
            counts.unchanged = unchanged;
        }
    }

    /// Adds the row for `name` if it changes, and returns whether it does.
    ///
    /// `value` is called for each switch with the name's current action id. It returns `None` to
    /// keep that id, `Some(None)` to remove the route, or `Some(Some(id))` to set the route.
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
            actions.move_route(old[switch], new[switch], multicast_routes)
        });
        self.old.push(name, old).and(self.new.push(name, new)).expect("names are short");
        true
    }

    pub fn finish(self) -> Rows {
        Rows { new: self.new, old: self.old }
    }
}

impl Rows {
    /// Reverts the changes that the transaction made to `actions`.
    pub fn undo(&self, fields: &Match, actions: &mut [Actions]) {
        for (switch, actions) in actions.iter_mut().enumerate() {
            for index in (0..self.new.len()).rev() {
                let (new, old) = (self.new.row(index), self.old.row(index));
                actions.move_route(
                    new.value(switch),
                    old.value(switch),
                    MulticastRoutes::of(fields, new.name()),
                );
            }
            actions.take_changes();
        }
    }
}
