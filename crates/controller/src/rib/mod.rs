//! The RIB, which holds every switch's routes in the store, in memory and as Othello tables. This
//! module has no sockets or threads.

mod actions;
mod flow_records;
mod persist;
#[cfg(test)]
mod tests;
mod transaction;

use std::collections::HashMap;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use model::action::Action;
use model::name::Match;
use model::port::PortName;
use model::table::{TableSchema, check_capacity, max_actions};
use othello::{Batch, Builder, CellBits, Control, Table, Update};
use protocol::wire::Change;

use crate::edit::{Committed, Edit, EditCounts, FlowAttributes, MISS, Rejected, SwitchId};
use crate::store::{Header, Keyspace, Store};
use actions::Actions;
use flow_records::{FlowChanges, FlowRecords};
use transaction::{Rows, Transaction};

pub struct Rib {
    pub fields: Match,
    pub switches: Vec<PortName>,
    pub widths: Vec<CellBits>,
    control: Control,
    actions: Vec<Actions>,
    flow_records: FlowRecords,
    store: Option<Box<dyn Store>>,
}

/// What the switches must be sent after a change to the RIB.
pub enum TableUpdate {
    None,
    /// One delta for each switch.
    Deltas(Vec<Change>),
    /// Every switch needs a snapshot.
    Snapshots,
}

/// A copy of every route at one moment.
pub struct Listing {
    pub rows: Batch,
    /// For each switch, the action of each id.
    pub actions: Vec<Vec<Option<Action>>>,
}

/// A flow as OpenFlow sees it: either a route that is not learned, or the table-miss flow.
#[derive(Clone, Copy)]
pub struct Flow<'a> {
    pub name: &'a [u8],
    pub action: &'a Action,
    pub attributes: FlowAttributes,
}

impl Rib {
    /// Opens a RIB with the routes that `store` holds. The store's match must be `fields`.
    pub fn open(
        fields: Match,
        switches: Vec<(PortName, CellBits)>,
        store: Option<Box<dyn Store>>,
    ) -> Result<Rib> {
        let (switches, widths): (Vec<_>, Vec<_>) = switches.into_iter().unzip();
        let actions = switches.iter().map(|_| Actions::default()).collect();
        let mut rib = Rib {
            fields,
            flow_records: FlowRecords(vec![HashMap::new(); switches.len()]),
            switches,
            control: Control::new(Builder::new(), &widths),
            widths,
            actions,
            store: None,
        };
        if let Some(store) = &store {
            rib.restore(&**store).context("cannot restore the state")?;
        }
        Ok(Rib { store, ..rib })
    }

    fn restore(&mut self, store: &dyn Store) -> Result<()> {
        let Some(header) = store.header()? else { return Ok(()) };
        ensure!(
            header.fields == self.fields,
            "its routes match {}, not {}; leave --match out, or use another --state",
            header.fields,
            self.fields
        );
        for other in store
            .switches()?
            .iter()
            .filter(|&stored| self.switches.iter().all(|switch| switch.as_str() != stored))
        {
            log::warn!(
                "the state has routes for switch {other}, which is not among this controller's \
                 switches; those routes are kept"
            );
        }
        for switch in 0..self.switches.len() {
            let (mut transaction, mut ids) =
                (Transaction::new(&self.fields, &self.control, &mut self.actions), HashMap::new());
            store.read(Keyspace::Routes(&self.switches[switch]), &mut |name, text| {
                if !ids.contains_key(text) {
                    ids.insert(text.to_owned(), text.parse()?);
                }
                transaction.row(name, &mut EditCounts::default(), |at, actions, _| {
                    (at == switch).then(|| Some(actions.id(&ids[text])))
                });
                Ok(())
            })?;
            let Rows { new, .. } = transaction.finish();
            self.check_capacity()?;
            self.update_tables(&new)?;
            store.read(Keyspace::Flows(&self.switches[switch]), &mut |name, text| {
                self.flow_records.0[switch].insert(name.into(), text.parse()?);
                Ok(())
            })?;
        }
        self.control.set_version(header.version);
        Ok(())
    }

    /// Commits all of `edits` as one version, or none of them. A load must be the only edit.
    pub fn commit(&mut self, edits: &[&Edit]) -> Result<(Vec<Committed>, TableUpdate), Rejected> {
        let mut transaction = Transaction::new(&self.fields, &self.control, &mut self.actions);
        let counts: Vec<_> = edits.iter().map(|edit| transaction.add(edit)).collect();
        let rows = transaction.finish();
        let flow_records = self.flow_records.changes(edits, &rows.new);
        let is_change = !rows.new.is_empty() || !flow_records.is_empty();
        let saved = self
            .check_capacity()
            .map_err(Rejected::Invalid)
            .and_then(|()| self.save(&rows, &flow_records).map_err(Rejected::Failed));
        if saved.is_err() || rows.new.is_empty() {
            rows.undo(&self.fields, &mut self.actions);
        }
        saved?;
        self.flow_records.apply(flow_records);
        let (at, Rows { new, .. }) = (Instant::now(), rows);
        let update = if is_change {
            self.update_tables(&new).expect("the room was checked")
        } else {
            TableUpdate::None
        };
        let version = self.table(0).version();
        Ok((counts.into_iter().map(|counts| Committed { counts, version, at }).collect(), update))
    }

    fn save(&mut self, rows: &Rows, flow_records: &FlowChanges) -> Result<()> {
        ensure!(
            self.control.len() + rows.new.len() <= othello::MAX_NAMES,
            othello::Error::TooManyNames
        );
        let header = Header { fields: self.fields.clone(), version: self.table(0).version() + 1 };
        let Some(store) = self.store.as_deref_mut() else { return Ok(()) };
        persist::commit(store, &header, &self.switches, &self.actions, rows, flow_records)
    }

    fn check_capacity(&mut self) -> Result<()> {
        for ((actions, &bits), switch) in
            self.actions.iter_mut().zip(&self.widths).zip(&self.switches)
        {
            check_capacity(actions.in_use(), bits).with_context(|| format!("switch {switch}"))?;
        }
        Ok(())
    }

    /// Applies the rows of a finished transaction to the tables.
    fn update_tables(&mut self, rows: &Batch) -> Result<TableUpdate> {
        // The actions are renumbered in two cases. Ids are not reused within a version, so narrow
        // cells can run out of ids even though the actions would fit. And when the ids take up
        // every value of a cell, no value is left to mark removed names.
        let is_out_of_ids = |(actions, bits): (&mut Actions, &CellBits)| {
            let ids = max_actions(*bits);
            actions.bound() > ids || actions.bound() == ids && actions.in_use() < ids
        };
        let must_renumber = self.actions.iter_mut().zip(&self.widths).any(is_out_of_ids);
        let action_changes: Vec<_> = self.actions.iter_mut().map(Actions::take_changes).collect();
        if must_renumber {
            return self.renumber(rows).map(|()| TableUpdate::Snapshots);
        }
        let Update::Deltas(deltas) = self.control.update(rows)? else {
            return Ok(TableUpdate::Snapshots);
        };
        let change = |(switch, (cells, (defined, freed))): (usize, (_, (_, _)))| Change {
            defined,
            cells,
            freed,
            multicast_routes: self.actions[switch].multicast_routes(),
            miss: self.flow_records.miss(switch).cloned(),
        };
        Ok(TableUpdate::Deltas(
            deltas.into_iter().zip(action_changes).enumerate().map(change).collect(),
        ))
    }

    /// Rebuilds the tables with `rows` applied, and with the actions renumbered to the lowest ids.
    fn renumber(&mut self, rows: &Batch) -> Result<()> {
        let ids: Vec<_> = self.actions.iter_mut().map(Actions::renumber).collect();
        let mut all = Batch::new(ids.len());
        let overridden: hashbrown::HashMap<_, _> =
            rows.iter().map(|row| (row.name(), row)).collect();
        for row in self
            .control
            .iter()
            .filter(|row| !overridden.contains_key(row.name()))
            .chain(overridden.values().copied())
        {
            all.push(
                row.name(),
                &row.values().zip(&ids).map(|(id, ids)| ids[id? as usize]).collect::<Vec<_>>(),
            )?;
        }
        let mut control = Control::new(Builder::new(), &self.widths);
        control.set_version(self.table(0).version());
        let _ = control.update(&all)?;
        self.control = control;
        Ok(())
    }

    /// Whether new tables are being built.
    pub fn is_rebuilding(&self) -> bool {
        self.control.is_rebuilding()
    }

    /// Switches to the rebuilt tables if they are ready.
    pub fn take_rebuilt(&mut self) -> TableUpdate {
        match self.control.is_rebuilt() {
            true => self.update_tables(&Batch::new(self.switches.len())).expect("nothing is added"),
            false => TableUpdate::None,
        }
    }

    pub fn table(&self, switch: SwitchId) -> &Table {
        self.control.table(switch)
    }

    pub fn snapshot(&self, switch: SwitchId) -> Vec<u8> {
        let (actions, miss) = (&self.actions[switch], self.flow_records.miss(switch).cloned());
        let schema = TableSchema {
            fields: self.fields.clone(),
            multicast_routes: actions.multicast_routes(),
            miss,
            actions: actions.all(),
        };
        schema.image(self.table(switch))
    }

    /// The action of `name` on each switch.
    pub fn get(&self, name: &[u8]) -> Vec<Option<Action>> {
        let row = self.control.get(name);
        self.actions
            .iter()
            .enumerate()
            .map(|(switch, actions)| Some(actions.action(row?.value(switch)?).clone()))
            .collect()
    }

    pub fn is_learned(&self, switch: SwitchId, name: &[u8]) -> bool {
        self.actions[switch].is_learned(self.control.get(name).and_then(|row| row.value(switch)))
    }

    pub fn flow<'a>(&'a self, switch: SwitchId, name: &'a [u8]) -> Option<Flow<'a>> {
        self.as_flow(switch, name, self.control.get(name).and_then(|row| row.value(switch)))
    }

    pub fn flows(&self, switch: SwitchId) -> impl Iterator<Item = Flow<'_>> {
        let routes = self.control.iter().map(move |row| (row.name(), row.value(switch)));
        routes.chain([(MISS, None)]).filter_map(move |(name, id)| self.as_flow(switch, name, id))
    }

    fn as_flow<'a>(
        &'a self,
        switch: SwitchId,
        name: &'a [u8],
        id: Option<u32>,
    ) -> Option<Flow<'a>> {
        let record = self.flow_records.0[switch].get(name);
        let action =
            id.map(|id| self.actions[switch].action(id)).or_else(|| record?.action.as_deref())?;
        let attributes = record.map(|record| record.attributes).unwrap_or_default();
        (!action.is_learned()).then_some(Flow { name, action, attributes })
    }

    pub fn list(&self) -> Listing {
        Listing {
            rows: self.control.to_batch(),
            actions: self.actions.iter().map(Actions::all).collect(),
        }
    }
}
