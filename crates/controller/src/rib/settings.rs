//! The changes that are not edits of routes: adding and removing switches, and setting their
//! default actions.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use model::port::PortName;
use model::table::Defaults;
use model::text::count;

use super::assemble::assemble;
use super::contents::Rib;
use super::record;
use super::switch_record::{Added, SwitchRecord, SwitchRecords, free_number};
use super::transaction::Changes;
use super::update::TableUpdate;
use super::writer::RibWriter;
use crate::error::ChangeError;
use crate::fleet::{self, Switch, SwitchId, SwitchSettings};
use crate::store::Store;

/// What happens to the routes of a switch that is removed.
#[derive(Clone, Copy, PartialEq)]
pub enum Removal {
    /// The switch is removed only if it has no routes.
    IfEmpty,
    RemoveRoutes,
    /// The routes stay in the state, for a switch of that name that is added later.
    KeepRoutes,
}

impl RibWriter {
    fn record(&self, name: &PortName) -> SwitchRecord {
        self.records.get(name).cloned().unwrap_or_default()
    }

    /// Builds the next version of the RIB, without the switch `removed` and with the switch
    /// `added`.
    fn regroup(
        &self,
        removed: Option<SwitchId>,
        added: Option<(Arc<Switch>, Defaults)>,
    ) -> Result<Rib> {
        let old = self.rib.read();
        let kept = old.columns.iter().filter(|column| Some(column.switch.id) != removed);
        let switches =
            kept.map(|column| (column.switch.clone(), column.policy.defaults.clone())).chain(added);
        assemble(
            &old.fields,
            old.layout(),
            old.version + 1,
            switches.collect(),
            Some(&old),
            self.ledger.store.as_deref(),
            self.read_attributes,
        )
    }

    /// Stores the record of one switch, and then puts `rib` to use.
    fn install(
        &mut self,
        mut rib: Rib,
        name: &PortName,
        record: SwitchRecord,
        cleared: Option<&PortName>,
    ) -> Result<TableUpdate, ChangeError> {
        let records = SwitchRecords::from([(name.clone(), record)]);
        let turn = self.ledger.plan(rib.version, record::of_switch(name, &self.rib.read(), &rib));
        let turn = self.save_records(rib.version, records, cleared, turn)?;
        std::mem::swap(&mut *self.rib.write(), &mut rib);
        self.publish(turn);
        Ok(TableUpdate::Snapshots)
    }

    /// Adds a switch, with any routes that the state has kept under its name.
    pub fn add_switch(&mut self, settings: SwitchSettings) -> Result<TableUpdate, ChangeError> {
        let fleet = self.rib.read().fleet();
        settings
            .check(fleet.iter().map(|switch| &switch.settings))
            .map_err(ChangeError::invalid)?;
        let number = free_number(0, &fleet.iter().map(|switch| switch.number).collect());
        let switch = Switch::new(settings, number);
        let record = SwitchRecord {
            added: Added::of(&switch),
            removed: false,
            ..self.record(switch.name())
        };
        let rib = record
            .defaults()
            .and_then(|defaults| self.regroup(None, Some((switch.clone(), defaults))));
        self.install(rib.map_err(ChangeError::invalid)?, switch.name(), record, None)
    }

    /// Removes a switch, or the routes that the state has kept for a switch that is gone.
    pub fn remove_switch(
        &mut self,
        name: &PortName,
        removal: Removal,
    ) -> Result<TableUpdate, ChangeError> {
        let stored = self.ledger.store.as_deref().map(Store::switches).transpose()?;
        let has_kept_routes =
            stored.unwrap_or_default().iter().any(|stored| stored == name.as_str());
        let id = match fleet::find(&self.rib.read().fleet(), name.as_str()) {
            Ok(switch) => Some(switch.id),
            Err(_) if has_kept_routes && removal == Removal::RemoveRoutes => None,
            Err(error) => return Err(ChangeError::missing(error)),
        };
        let routes = id.and_then(|id| Some(self.rib.read().of(id).ok()?.stored_entries()));
        if let Some(routes @ 1..) = routes
            && removal == Removal::IfEmpty
        {
            return Err(ChangeError::invalid(anyhow!(
                "switch {name} has {}; give --force to remove them too, or --keep-routes to keep \
                 them in the state",
                count(routes, "route")
            )));
        }
        let keeps = removal == Removal::KeepRoutes;
        let kept = if keeps { self.record(name) } else { SwitchRecord::default() };
        let record = SwitchRecord { added: None, removed: self.flagged.contains(name), ..kept };
        let rib = self.regroup(id, None)?;
        self.install(rib, name, record, Some(name).filter(|_| !keeps))
    }

    /// Lets `change` alter the default actions of the switch `only`, or else of every switch.
    pub fn set_defaults(
        &mut self,
        only: Option<SwitchId>,
        change: impl Fn(&mut Defaults),
    ) -> Result<TableUpdate, ChangeError> {
        let rib = self.rib.read();
        let mut changes = Changes::none(&rib);
        rib.views(only).next().context("there is no such switch").map_err(ChangeError::missing)?;
        for view in rib.views(only) {
            let mut policy = view.policy().clone();
            change(&mut policy.defaults);
            let Defaults { unknown, no_name } = &policy.defaults;
            rib.setup.check_pools(unknown.iter().chain(no_name)).map_err(ChangeError::invalid)?;
            if policy != *view.policy() {
                changes.columns[view.at].policy = Some(policy);
            }
        }
        drop(rib);
        Ok(self.commit(changes)?.1)
    }
}
