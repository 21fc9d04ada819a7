//! Builds a RIB for a list of switches, at the start and whenever that list changes.

use std::hash::BuildHasher;
use std::sync::Arc;

use anyhow::{Context, Result};
use hashbrown::{DefaultHashBuilder, HashMap, HashSet, HashTable};
use model::action::{Action, DEFAULT_PRIORITY, Marks};
use model::layout::{Control, Layout};
use model::name::{Match, NameList};
use model::table::{Defaults, MulticastRoutes, check_capacity};
use othello::Batch;

use super::actions::{ActionChanges, Actions};
use super::attribute_map::AttributeMap;
use super::balancer;
use super::contents::{Column, Rib, check_width_for_pins, widths};
use crate::attributes::ReadAttributes;
use crate::fleet::Switch;
use crate::policy::{MISS, SwitchPolicy};
use crate::store::{Keyspace, Store};

/// Builds the version `version` of a RIB for `switches`. A switch that the RIB `old` has keeps its
/// routes, and any other gets those that `store` has for it.
pub fn assemble(
    fields: &Match,
    layout: Layout,
    version: u64,
    switches: Vec<(Arc<Switch>, Defaults)>,
    old: Option<&Rib>,
    store: Option<&dyn Store>,
    read_attributes: ReadAttributes,
) -> Result<Rib> {
    let setup = match (old, store) {
        (Some(old), _) => old.setup.clone(),
        (None, Some(store)) => Arc::new(balancer::stored::read(store)?),
        (None, None) => Arc::default(),
    };
    let mut grid = Grid::default();
    let mut columns = Vec::new();
    for (switch, defaults) in switches {
        grid.start_column();
        if let Some(old) = old.and_then(|old| old.of(switch.id).ok()) {
            for row in old.rib.control.iter() {
                if let Some(id) = row.value(old.at) {
                    grid.set(row.name(), id);
                }
            }
            columns.push(old.column().clone());
            continue;
        }
        let policy = Arc::new(SwitchPolicy { defaults, ..SwitchPolicy::default() });
        let attributes = AttributeMap::default();
        let mut column = Column { switch, actions: Actions::default(), attributes, policy };
        if let Some(store) = store {
            read(store, fields, read_attributes, &mut column, &mut grid)
                .with_context(|| format!("switch {}", column.switch.name()))?;
        }
        if !setup.services.is_empty() {
            check_width_for_pins(&column.switch)?;
        }
        add_pins(old, store, &mut column.actions, &mut grid)?;
        columns.push(column);
    }
    let widths = widths(&columns, &setup, |at| columns[at].actions.len());
    let mut control = Control::with_rows(layout, &widths, grid.into_rows()?, false);
    control.set_version(version);
    Ok(Rib { fields: fields.clone(), version, setup, control, columns })
}

/// Gives the last column each pin for which it has no route. The pins come from `store`, or without
/// one from `old`.
fn add_pins(
    old: Option<&Rib>,
    store: Option<&dyn Store>,
    actions: &mut Actions,
    grid: &mut Grid,
) -> Result<()> {
    let mut changes = ActionChanges::default();
    let mut routed = None;
    let mut add = |name: &[u8], pin: &Action| {
        if !routed.get_or_insert_with(|| grid.names_in_last_column()).contains(name) {
            let id = changes.id(actions, pin);
            changes.move_route(None, Some(id), MulticastRoutes::default());
            changes.count_watchable(id, 1);
            grid.set(name, id);
        }
    };
    match store {
        Some(store) => store.read(Keyspace::Pins, &mut |name, text| {
            add(name, &Action::decode(text)?);
            Ok(())
        })?,
        None => old.iter().flat_map(|old| old.pins()).for_each(|(name, pin)| add(name, pin)),
    }
    actions.apply(changes);
    Ok(())
}

/// Reads the stored policy, attributes and routes of one switch.
fn read(
    store: &dyn Store,
    fields: &Match,
    read: ReadAttributes,
    column: &mut Column,
    grid: &mut Grid,
) -> Result<()> {
    let Column { switch, actions, attributes, policy } = column;
    let policy = Arc::make_mut(policy);
    store.read(Keyspace::Policy(switch.name()), &mut |key, text| {
        policy.read_entry(str::from_utf8(key)?, text, read)
    })?;
    store.read(Keyspace::Attributes(switch.name()), &mut |name, text| {
        if name.is_empty() {
            return policy.read_rule(MISS.clone(), text, read);
        }
        attributes.set(name.into(), Some(read(text)?.0));
        Ok(())
    })?;
    let mut changes = ActionChanges::default();
    let mut ids = HashMap::new();
    store.read(Keyspace::Routes(switch.name()), &mut |name, text| {
        let own = attributes.get(name);
        let priority = own.map_or(DEFAULT_PRIORITY, |own| policy.mark_for(own.priority));
        let ids: &mut HashMap<String, u32> = ids.entry(priority).or_default();
        if !ids.contains_key(text) {
            let action = text.parse::<Action>()?.marked(Marks { priority, is_watched: false });
            ids.insert(text.to_owned(), changes.id(actions, &action));
        }
        let id = ids[text];
        changes.move_route(None, Some(id), MulticastRoutes::of(fields, name));
        if own.is_some_and(|own| own.is_watchable) {
            changes.count_watchable(id, 1);
        }
        grid.set(name, id);
        Ok(())
    })?;
    actions.apply(changes);
    check_capacity(actions.len(), switch.settings.width.most())
}

/// Rows that are filled one column at a time.
#[derive(Default)]
struct Grid {
    names: NameList,
    /// For each column, the id in each row plus one, or zero for no route.
    columns: Vec<Vec<u32>>,
    /// Finds the rows that earlier columns made. It is filled only once it is needed.
    index: HashTable<u32>,
    hasher: DefaultHashBuilder,
    /// The number of those rows.
    earlier: usize,
    /// The row after the one that was last set. Switches tend to have the same names, in one order.
    next: usize,
}

impl Grid {
    fn start_column(&mut self) {
        (self.earlier, self.next) = (self.names.len(), 0);
        self.columns.push(vec![0; self.earlier]);
    }

    /// Gives `name` a route in the last column, which must not have that name yet.
    fn set(&mut self, name: &[u8], id: u32) {
        let row = self.find(name);
        let column = self.columns.last_mut().expect("a column was started");
        match row {
            Some(row) => (column[row], self.next) = (id + 1, row + 1),
            None => {
                self.names.push(name);
                column.push(id + 1);
            }
        }
    }

    fn names_in_last_column(&self) -> HashSet<Box<[u8]>> {
        let ids = self.columns.last().expect("a column was started").iter().enumerate();
        ids.filter(|&(_, &id)| id != 0).map(|(row, _)| self.names.get(row).into()).collect()
    }

    fn find(&mut self, name: &[u8]) -> Option<usize> {
        let Grid { names, index, hasher, earlier, next, .. } = self;
        if next < earlier && names.get(*next) == name {
            return Some(*next);
        }
        let hash = |&row: &u32| hasher.hash_one(names.get(row as usize));
        for row in index.len() as u32..*earlier as u32 {
            index.insert_unique(hash(&row), row, hash);
        }
        index
            .find(hasher.hash_one(name), |&row| names.get(row as usize) == name)
            .map(|&row| row as usize)
    }

    fn into_rows(self) -> Result<Batch> {
        let mut rows = Batch::new(self.columns.len().max(1));
        let mut values = Vec::new();
        for row in 0..self.names.len() {
            values.clear();
            values.extend(self.columns.iter().map(|column| column.get(row)?.checked_sub(1)));
            rows.push(self.names.get(row), &values)?;
        }
        Ok(rows)
    }
}
