//! A transaction, which compares edits with the current routes to find the rows that change. It
//! only reads the RIB, so a transaction that is refused or is a dry run leaves nothing to undo.

use anyhow::{Context, Result, ensure};
use hashbrown::{HashMap, HashSet};
use model::action::Action;
use model::routes::Routes;
use model::table::{MulticastRoutes, check_capacity};
use othello::Batch;

use super::actions::{ActionChanges, Actions};
use super::contents::{Rib, position};
use super::flow_records::FlowChanges;
use crate::edit::{Edit, EditCounts, Origin, RouteEdit};
use crate::fleet::SwitchId;
use crate::flow::{FlowRecord, MISS, SwitchPolicy};

/// What some edits would change. The vectors of the switches' changes have an entry for each
/// column.
pub struct Changes {
    /// One entry for each edit.
    pub counts: Vec<EditCounts>,
    /// The rows that change, as they are after the change.
    pub(super) rows: Batch,
    /// The rows that a later row for the same name overrides.
    pub(super) superseded: HashSet<usize>,
    /// For each row and then each column, whether the stored route changes. Learned routes and
    /// marks are not stored.
    pub(super) is_stored: Vec<bool>,
    pub(super) actions: Vec<ActionChanges>,
    pub(super) flow_records: Vec<FlowChanges>,
    /// The names whose flows are replaced by ones that need no record.
    pub(super) made_plain: HashSet<Vec<u8>>,
    /// The index of the column whose policy changes, and its new policy.
    pub(super) policy: Option<(usize, SwitchPolicy)>,
}

impl Changes {
    pub(super) fn none(rib: &Rib) -> Changes {
        Changes {
            counts: Vec::new(),
            rows: Batch::new(rib.columns.len().max(1)),
            superseded: HashSet::new(),
            is_stored: Vec::new(),
            actions: rib.columns.iter().map(|_| ActionChanges::default()).collect(),
            flow_records: rib.columns.iter().map(|_| FlowChanges::new()).collect(),
            made_plain: HashSet::new(),
            policy: None,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
            && self.policy.is_none()
            && self.flow_records.iter().all(FlowChanges::is_empty)
    }
}

impl Rib {
    /// Works out what `edits` would change as one version. A load must be the only edit.
    pub fn prepare<'a>(&'a self, edits: impl IntoIterator<Item = &'a Edit>) -> Result<Changes> {
        ensure!(
            !self.columns.is_empty(),
            "the controller has no switch; add one with `concise switch add`"
        );
        let mut transaction = Transaction {
            rib: self,
            changes: Changes::none(self),
            latest: HashMap::new(),
            scratch: Default::default(),
        };
        for edit in edits {
            let mut counts = EditCounts::default();
            match edit {
                Edit::Routes(edits) => {
                    edits.iter().try_for_each(|edit| transaction.route(edit, &mut counts))
                }
                Edit::Policy(switch, policy, edits) => {
                    transaction.changes.policy =
                        Some((position(&self.columns, *switch)?, (**policy).clone()));
                    edits.iter().try_for_each(|edit| transaction.route(edit, &mut counts))
                }
                Edit::Load { routes, columns, replace } => {
                    transaction.load(routes, columns, *replace, &mut counts)
                }
            }?;
            transaction.changes.counts.push(counts);
        }
        let changes = transaction.changes;
        for (column, actions) in self.columns.iter().zip(&changes.actions) {
            check_capacity(actions.in_use(&column.actions), column.switch.settings.bits)
                .with_context(|| format!("switch {}", column.switch.name()))?;
        }
        ensure!(
            self.len() + changes.rows.len() <= othello::MAX_NAMES,
            othello::Error::TooManyNames
        );
        Ok(changes)
    }
}

/// Which count a name falls under, given its action on each switch before and after an edit.
pub(super) fn count_for<T>(
    ids: impl Iterator<Item = (Option<u32>, Option<u32>)> + Clone,
    [unchanged, added, changed, removed]: [&mut T; 4],
) -> &mut T {
    let mut differing = ids.filter(|(old, new)| old != new);
    match (differing.clone().all(|(old, _)| old.is_none()), differing.all(|(_, new)| new.is_none()))
    {
        (true, true) => unchanged,
        (true, false) => added,
        (false, true) => removed,
        (false, false) => changed,
    }
}

struct Transaction<'a> {
    rib: &'a Rib,
    changes: Changes,
    /// The index of the last row for each name that a [`RouteEdit`] changed. A load needs no
    /// entries, because it is alone in its transaction and has no name twice.
    latest: HashMap<&'a [u8], usize>,
    scratch: [Vec<Option<u32>>; 2],
}

impl<'a> Transaction<'a> {
    fn route(&mut self, edit: &'a RouteEdit, counts: &mut EditCounts) -> Result<()> {
        let (RouteEdit { name, action, origin, .. }, columns) = (edit, &self.rib.columns);
        let only = edit.switch.map(|switch| position(columns, switch)).transpose()?;
        let chosen = only.map_or(0..columns.len(), |only| only..only + 1);

        // Removing a route also removes its flow record, and only OpenFlow sets one.
        let record = match (origin, action) {
            (Origin::Learning | Origin::Marking, _) | (Origin::User, Some(_)) => None,
            (_, None) => Some(None),
            (&Origin::Flow(attributes), Some(action)) => {
                Some(FlowRecord::of(name, action, attributes))
            }
        };
        for (at, record) in chosen.clone().zip(record.iter().cycle()) {
            if action.is_some() && record.is_none() && columns[at].flow_records.get(name).is_some()
            {
                self.changes.made_plain.insert(name.clone());
            }
            columns[at].flow_records.propose(
                &mut self.changes.flow_records[at],
                name,
                record.clone(),
            );
        }
        if matches!(origin, Origin::Flow(_)) && name == MISS {
            return Ok(());
        }

        let is_learn_event = matches!(action, Some(Action::Learned(_)));
        let value = |at, changes: &mut ActionChanges, base: &Actions, old: Option<u32>| {
            let is_allowed = || {
                *origin != Origin::Learning
                    || changes.is_learned(base, old)
                    || old.is_none() && is_learn_event
            };
            match chosen.contains(&at) && is_allowed() {
                true => {
                    let id = action.as_ref().map(|action| changes.id(base, action));
                    if *origin == Origin::User {
                        id.map(|id| changes.with_marks_of(base, id, old))
                    } else {
                        id
                    }
                }
                false => old,
            }
        };
        if self.row(name, counts, value) {
            self.changes.superseded.extend(self.latest.insert(name, self.changes.rows.len() - 1));
        }
        Ok(())
    }

    fn load(
        &mut self,
        routes: &Routes,
        file_columns: &[(SwitchId, usize)],
        replace: bool,
        counts: &mut EditCounts,
    ) -> Result<()> {
        let rib = self.rib;
        let mut sources = vec![None; rib.columns.len()];
        for &(switch, column) in file_columns {
            sources[position(&rib.columns, switch)?] = Some(column);
        }
        // For each switch, this caches the ids of the file's actions, so that each is hashed once.
        let mut ids = vec![vec![None; routes.actions.len()]; sources.len()];
        for route in routes.iter() {
            self.row(route.name, counts, |at, changes, base, old| {
                let id = |action: usize| {
                    *ids[at][action]
                        .get_or_insert_with(|| changes.id(base, &routes.actions[action]))
                };
                let Some(column) = sources[at] else { return old };
                route.action(column).map(id).map(|id| changes.with_marks_of(base, id, old))
            });
        }
        if replace {
            let unchanged = counts.unchanged;
            for row in rib.control.except(routes.iter().map(|route| route.name)) {
                self.row(row.name(), counts, |at, changes, base, old| {
                    old.filter(|_| sources[at].is_none() || changes.is_learned(base, old))
                });
            }
            // The names that this loop left unchanged are learned or belong to other switches, so
            // they are not counted.
            counts.unchanged = unchanged;
        }
        for row in self.changes.rows.iter() {
            for (at, _) in row.values().enumerate().filter(|(_, id)| id.is_none()) {
                rib.columns[at].flow_records.propose(
                    &mut self.changes.flow_records[at],
                    row.name(),
                    None,
                );
            }
        }
        Ok(())
    }

    /// Adds the row for `name` if it changes, and returns whether it does. `value` is called for
    /// each column with the name's current action id, and returns the new one.
    fn row(
        &mut self,
        name: &[u8],
        counts: &mut EditCounts,
        mut value: impl FnMut(usize, &mut ActionChanges, &Actions, Option<u32>) -> Option<u32>,
    ) -> bool {
        let (Changes { rows, is_stored, actions, .. }, rib) = (&mut self.changes, self.rib);
        let [old, new] = &mut self.scratch;
        let row =
            self.latest.get(name).map(|&index| rows.row(index)).or_else(|| rib.control.get(name));
        old.clear();
        old.extend((0..actions.len()).map(|at| row?.value(at)));
        new.clear();
        new.extend(
            (0..actions.len())
                .map(|at| value(at, &mut actions[at], &rib.columns[at].actions, old[at])),
        );

        let EditCounts { added, changed, removed, unchanged } = counts;
        let ids = old.iter().copied().zip(new.iter().copied());
        *count_for(ids.clone(), [unchanged, added, changed, removed]) += 1;
        if old == new {
            return false;
        }
        let kind = MulticastRoutes::of(&rib.fields, name);
        for (((old, new), changes), column) in ids.zip(actions).zip(&rib.columns) {
            let stored = |id: Option<u32>| {
                Some(changes.get(&column.actions, id?).0.bare())
                    .filter(|action| !action.is_learned())
            };
            is_stored.push(old != new && stored(old) != stored(new));
            if old != new {
                changes.move_route(old, new, kind);
            }
        }
        rows.push(name, new).expect("names are short");
        true
    }
}
