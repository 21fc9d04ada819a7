//! A transaction, which compares edits with the current routes to find the rows that change. It
//! only reads the RIB, so a transaction that is refused or is a dry run leaves nothing to undo.

use anyhow::{Context, Result, ensure};
use hashbrown::{HashMap, HashSet};
use model::action::Action;
use model::routes::Routes;
use model::table::MulticastRoutes;
use othello::{Batch, Row};

use super::actions::{ActionChanges, watched};
use super::contents::{Column, Rib, position};
use crate::attributes::Attributes;
use crate::balancer::setup::Setup;
use crate::counts::EditCounts;
use crate::edit::{Edit, Origin, RouteEdit};
use crate::error::ChangeError;
use crate::fleet::SwitchId;
use crate::history::{History, Kind};
use crate::policy::SwitchPolicy;

/// What some edits would change.
pub struct Changes {
    /// One entry for each edit.
    pub counts: Vec<EditCounts>,
    /// The rows whose actions or attributes change, as they are after the change.
    pub(super) rows: Batch,
    /// The rows that a later row for the same name overrides.
    superseded: HashSet<usize>,
    /// For each row and then each column, whether the stored route changes. Learned routes and
    /// marks are not stored, and pins are stored once for all columns.
    pub(super) is_stored: Vec<bool>,
    /// The rows whose pins change.
    pub(super) repinned: Vec<usize>,
    pub(super) columns: Vec<ColumnChanges>,
    /// The pools, their checks and the services, if any of them changes.
    pub(super) setup: Option<Setup>,
}

#[derive(Default)]
pub(super) struct ColumnChanges {
    pub actions: ActionChanges,
    pub attributes: HashMap<Vec<u8>, Option<Attributes>>,
    pub policy: Option<SwitchPolicy>,
}

impl ColumnChanges {
    /// The attributes of `name` after the changes to `column`.
    pub fn attributes<'a>(&'a self, column: &'a Column, name: &[u8]) -> Option<&'a Attributes> {
        self.attributes.get(name).map_or_else(|| column.attributes.get(name), Option::as_ref)
    }

    fn is_watchable(&self, column: &Column, name: &[u8], id: Option<u32>) -> bool {
        self.actions.is_dynamic(&column.actions, id)
            || self.attributes(column, name).is_some_and(|attributes| attributes.is_watchable)
    }

    fn count_watchable(&mut self, column: &Column, name: &[u8], id: Option<u32>, gain: isize) {
        if let Some(id) = id.filter(|_| self.is_watchable(column, name, id)) {
            self.actions.count_watchable(id, gain);
        }
    }

    /// The id that `edit` gives to a route which has the id `old`.
    fn edited(&mut self, column: &Column, edit: &RouteEdit, old: Option<u32>) -> Option<u32> {
        let base = &column.actions;
        let action = edit.action.as_ref();
        match edit.origin {
            _ if !edit.is_for(column.switch.id) => old,
            Origin::Dynamic if old.is_some() && !self.actions.is_dynamic(base, old) => old,
            Origin::Dynamic | Origin::Attributed(_) => Some(self.actions.id(base, action?)),
            Origin::User => {
                let id = self.actions.id(base, action?);
                Some(self.actions.with_marks_of(base, id, old))
            }
            Origin::Marking if !self.is_watchable(column, &edit.name, old) => old,
            Origin::Marking => {
                let is_watched = action.is_some_and(|action| action.marks().is_watched);
                let action = watched(self.actions.get(base, old?).0, is_watched);
                Some(self.actions.id(base, &action))
            }
        }
    }
}

/// The pin among one name's action `ids`, with its text, if any column has one.
pub(super) fn pin_among<'a>(
    (base, changes): (&'a [Column], &'a [ColumnChanges]),
    ids: impl Iterator<Item = Option<u32>>,
) -> Option<&'a str> {
    let columns = base.iter().zip(changes).zip(ids);
    let mut actions =
        columns.filter_map(|((column, own), id)| Some(own.actions.get(&column.actions, id?)));
    actions.find(|(action, _)| action.is_pin()).map(|(_, text)| text)
}

impl Changes {
    pub(super) fn none(rib: &Rib) -> Changes {
        Changes {
            counts: Vec::new(),
            rows: Batch::new(rib.columns.len().max(1)),
            superseded: HashSet::new(),
            is_stored: Vec::new(),
            columns: rib.columns.iter().map(|_| ColumnChanges::default()).collect(),
            repinned: Vec::new(),
            setup: None,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
            && self.setup.is_none()
            && self.columns.iter().all(|column| column.policy.is_none())
    }

    pub(super) fn new_actions(&self) -> impl Iterator<Item = &Action> {
        self.columns.iter().flat_map(|column| column.actions.created())
    }

    /// The last row for each name.
    pub(super) fn last_rows(&self) -> impl Iterator<Item = Row<'_>> {
        let indices = (0..self.rows.len()).filter(|index| !self.superseded.contains(index));
        indices.map(|index| self.rows.row(index))
    }
}

impl Rib {
    pub(super) fn version_after(&self, changes: &Changes) -> u64 {
        self.version + u64::from(!changes.is_empty())
    }

    /// Works out what `edits` would change as one version. A load, a rollback, or an edit of a
    /// pool or a service must be the only edit.
    pub fn prepare<'a>(&'a self, edits: impl IntoIterator<Item = &'a Edit>) -> Result<Changes> {
        let changes = self.prepare_before_pools(edits)?;
        changes.setup.as_ref().unwrap_or(&self.setup).check_pools(changes.new_actions())?;
        Ok(changes)
    }

    /// The same for edits that may name pools which do not exist yet.
    pub(super) fn prepare_before_pools<'a>(
        &'a self,
        edits: impl IntoIterator<Item = &'a Edit>,
    ) -> Result<Changes> {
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
                    let at = position(&self.columns, *switch)?;
                    transaction.changes.columns[at].policy = Some((**policy).clone());
                    edits.iter().try_for_each(|edit| transaction.route(edit, &mut counts))
                }
                Edit::Pool(name, edit) => {
                    self.edit_pool(name, edit, &mut counts).map(|setup| transaction.set_up(setup))
                }
                Edit::Service(edit) => {
                    self.edit_service(edit, &mut counts).map(|setup| transaction.set_up(setup))
                }
                Edit::Load { routes, columns, replace } => {
                    transaction.load(routes, columns, *replace, &mut counts)
                }
                Edit::Rollback(history, version) => {
                    transaction.roll_back(history, *version, &mut counts)
                }
            }?;
            transaction.changes.counts.push(counts);
        }
        let changes = transaction.changes;
        for (column, own) in self.columns.iter().zip(&changes.columns) {
            own.actions
                .check_capacity(&column.actions, column.switch.settings.width.most())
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
    fn set_up(&mut self, setup: Setup) {
        self.changes.setup = Some(setup).filter(|setup| *setup != *self.rib.setup);
    }

    fn route(&mut self, edit: &'a RouteEdit, counts: &mut EditCounts) -> Result<()> {
        if let Some(switch) = edit.switch {
            position(&self.rib.columns, switch)?;
        }
        let name = &edit.name;
        if self.row(name, Some(edit), counts, |_, own, column, old| own.edited(column, edit, old)) {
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
            self.row(route.name, None, counts, |at, own, Column { actions: base, .. }, old| {
                let Some(source) = sources[at] else { return old };
                let action = route.action(source)?;
                let id = ids[at][action]
                    .get_or_insert_with(|| own.actions.id(base, &routes.actions[action]));
                Some(own.actions.with_marks_of(base, *id, old))
            });
        }
        if replace {
            let unchanged = counts.unchanged;
            for row in rib.control.except(routes.iter().map(|route| route.name)) {
                self.row(row.name(), None, counts, |at, own, column, old| {
                    old.filter(|_| {
                        sources[at].is_none() || own.actions.is_dynamic(&column.actions, old)
                    })
                });
            }
            // The names that this loop left unchanged are dynamic or belong to other switches, so
            // they are not counted.
            counts.unchanged = unchanged;
        }
        Ok(())
    }

    fn roll_back(&mut self, history: &History, to: u64, counts: &mut EditCounts) -> Result<()> {
        let rib = self.rib;
        let entries = history.after(to).map_err(ChangeError::into_error)?;
        let pages = Vec::from_iter(entries.iter().flat_map(|entry| entry.pages()));
        self.set_up(rib.former_setup(&pages, counts)?);
        for (own, policy) in
            self.changes.columns.iter_mut().zip(rib.former_policies(&pages, counts)?)
        {
            own.policy = policy;
        }
        let routes = rib.former(&pages, Kind::Route);
        let mut actions = HashMap::new();
        for text in routes.iter().filter_map(|route| route.text) {
            if !actions.contains_key(text) {
                actions.insert(text, text.parse::<Action>()?);
            }
        }
        for same in routes.chunk_by(|x, y| x.name == y.name) {
            self.row(same[0].name, None, counts, |at, own, Column { actions: base, .. }, old| {
                let Ok(index) = same.binary_search_by_key(&at, |route| route.column) else {
                    return old;
                };
                let Some(text) = same[index].text else {
                    return old.filter(|_| own.actions.is_dynamic(base, old));
                };
                let id = own.actions.id(base, &actions[text]);
                Some(own.actions.with_marks_of(base, id, old))
            });
        }
        Ok(())
    }

    /// Adds the row for `name` if it changes, and returns whether it does. `value` is called for
    /// each column with the name's current action id, and returns the new one. The attributes come
    /// from `edit` if it gives any, and go with the route.
    fn row(
        &mut self,
        name: &[u8],
        edit: Option<&RouteEdit>,
        counts: &mut EditCounts,
        mut value: impl FnMut(usize, &mut ColumnChanges, &Column, Option<u32>) -> Option<u32>,
    ) -> bool {
        let Changes { rows, is_stored, repinned, columns, .. } = &mut self.changes;
        let [olds, news] = &mut self.scratch;
        let latest = self.latest.get(name).map(|&index| rows.row(index));
        let row = latest.or_else(|| self.rib.control.get(name));
        let mut is_changed = false;
        olds.clear();
        news.clear();
        for (at, (column, own)) in self.rib.columns.iter().zip(&mut *columns).enumerate() {
            let old = row.and_then(|row| row.value(at));
            let new = value(at, own, column, old);
            olds.push(old);
            news.push(new);
            let attributes = match edit.filter(|edit| edit.is_for(column.switch.id)) {
                _ if new.is_none() => Some(None),
                Some(RouteEdit { origin: Origin::Attributed(given), .. }) => Some(given.as_ref()),
                _ => None,
            };
            let attributes = attributes.filter(|&new| new != own.attributes(column, name));
            let stored = |id: Option<u32>| {
                Some(own.actions.get(&column.actions, id?).0.bare())
                    .filter(|action| !action.is_dynamic())
            };
            is_stored.push(old != new && stored(old) != stored(new));
            if old == new && attributes.is_none() {
                continue;
            }
            is_changed = true;
            own.count_watchable(column, name, old, -1);
            own.attributes.extend(attributes.map(|new| (name.into(), new.cloned())));
            own.count_watchable(column, name, new, 1);
            own.actions.move_route(old, new, MulticastRoutes::of(&self.rib.fields, name));
        }
        let EditCounts { added, changed, removed, unchanged } = counts;
        let ids = olds.iter().copied().zip(news.iter().copied());
        *count_for(ids, [unchanged, added, changed, removed]) += 1;
        let pin =
            |ids: &[Option<u32>]| pin_among((&self.rib.columns, columns), ids.iter().copied());
        if is_changed && self.rib.fields.is_flow() && pin(olds) != pin(news) {
            repinned.push(rows.len());
        }
        if is_changed {
            rows.push(name, news).expect("names are short");
        }
        is_stored.truncate(rows.len() * news.len());
        is_changed
    }
}
