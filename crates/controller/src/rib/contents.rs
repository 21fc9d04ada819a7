//! The routes in memory, and the ways to read them.
//!
//! A *row* is a name with its action id on each switch. Each switch has a *column* of the rows.

use std::sync::Arc;

use anyhow::{Context, Result};
use model::action::Action;
use model::layout::{Control, Layout, TableRef};
use model::name::Match;
use model::policy::{Policy, Rule, RuleKey};
use model::table::{Defaults, TableSchema};
use othello::{Batch, CellBits, Row};
use protocol::wire::Features;

use super::actions::Actions;
use super::flow_records::FlowRecords;
use crate::fleet::{Fleet, Switch, SwitchId};
use crate::flow::{Fate, FlowAttributes, FlowKey, FlowRecord, LifetimeChange, MISS, SwitchPolicy};

pub struct Rib {
    pub fields: Match,
    pub version: u64,
    pub(super) control: Control,
    pub(super) columns: Vec<Column>,
}

/// What one switch has, apart from its values in the rows. It is cheap to clone.
#[derive(Clone)]
pub(super) struct Column {
    pub switch: Arc<Switch>,
    pub actions: Arc<Actions>,
    pub flow_records: FlowRecords,
    pub policy: Arc<SwitchPolicy>,
    pub defaults: Defaults,
}

/// A flow as OpenFlow sees it: a route that is not learned, a rule, or the table-miss flow.
#[derive(Clone, Copy)]
pub struct Flow<'a> {
    pub key: FlowRef<'a>,
    /// The action, with any marks.
    pub action: &'a Action,
    pub attributes: FlowAttributes,
}

/// A borrowed [`FlowKey`].
#[derive(Clone, Copy, PartialEq)]
pub enum FlowRef<'a> {
    Name(&'a [u8]),
    Rule(&'a RuleKey),
}

impl<'a> Flow<'a> {
    pub fn rules(policy: &'a SwitchPolicy) -> impl Iterator<Item = Flow<'a>> {
        policy.rules.iter().map(|(key, FlowRecord { attributes, action })| Flow {
            key: FlowRef::Rule(key),
            action: action.as_deref().unwrap_or(&Action::Drop),
            attributes: *attributes,
        })
    }

    pub fn to_key(self) -> FlowKey {
        match self.key {
            FlowRef::Name(name) => FlowKey::Name(name.into()),
            FlowRef::Rule(key) => FlowKey::Rule(key.clone()),
        }
    }
}

impl Column {
    /// The policy as a forwarder needs it. The table-miss flow is a rule there if it must be
    /// watched.
    pub fn forwarder_policy(&self) -> Policy {
        let (key, miss) = (
            RuleKey::default(),
            self.flow_records.get(MISS).filter(|miss| miss.has_idle_timeout()),
        );
        let rule = |(key, record): (&RuleKey, &FlowRecord)| Rule {
            key: key.clone(),
            action: record.action.as_deref().cloned().unwrap_or(Action::Drop),
            is_watched: record.has_idle_timeout(),
        };
        let rules = self.policy.rules.iter().chain(miss.map(|miss| (&key, miss))).map(rule);
        Policy { rules: rules.collect(), ports: self.policy.ports.clone() }
    }

    fn flow<'a>(&'a self, name: &'a [u8], id: Option<u32>) -> Option<Flow<'a>> {
        let record = self.flow_records.get(name);
        let action = id.map(|id| self.actions.action(id)).or_else(|| record?.action.as_deref())?;
        let attributes = record.map(|record| record.attributes).unwrap_or_default();
        (!action.is_learned()).then_some(Flow { key: FlowRef::Name(name), action, attributes })
    }

    /// The flows of the names among `rows`, in which this column has the index `at`.
    fn flows<'a>(
        &'a self,
        at: usize,
        rows: impl Iterator<Item = Row<'a>>,
    ) -> impl Iterator<Item = Flow<'a>> {
        let routes = rows.filter_map(move |row| Some((row.name(), Some(row.value(at)?))));
        routes.chain([(MISS, None)]).filter_map(|(name, id)| self.flow(name, id))
    }
}

/// The index of a switch's column.
pub(super) fn position(columns: &[Column], switch: SwitchId) -> Result<usize> {
    let found = columns.binary_search_by_key(&switch, |column| column.switch.id);
    found.ok().context("the switch has just been removed")
}

/// The width of each table. A control needs a table even while there is no switch.
pub(super) fn widths(columns: &[Column]) -> Vec<CellBits> {
    let widths = columns.iter().map(|column| column.switch.settings.bits);
    widths.chain(columns.is_empty().then(CellBits::default)).collect()
}

impl Rib {
    pub fn layout(&self) -> Layout {
        self.control.table(0).layout()
    }

    pub fn fleet(&self) -> Fleet {
        self.columns.iter().map(|column| column.switch.clone()).collect()
    }

    /// The number of names that any switch has a route for.
    pub fn len(&self) -> usize {
        self.control.len()
    }

    pub fn of(&self, switch: SwitchId) -> Result<SwitchView<'_>> {
        position(&self.columns, switch).map(|at| SwitchView { rib: self, at })
    }

    /// The switch `only`, or every switch if `only` is `None`.
    pub fn views(&self, only: Option<SwitchId>) -> impl Iterator<Item = SwitchView<'_>> + Clone {
        let all = (0..self.columns.len()).map(|at| SwitchView { rib: self, at });
        all.filter(move |view| only.is_none_or(|only| only == view.switch().id))
    }

    pub fn list(&self) -> Listing {
        Listing { rows: self.control.to_batch(), columns: self.columns.clone() }
    }
}

/// One switch's part of the RIB.
#[derive(Clone, Copy)]
pub struct SwitchView<'a> {
    rib: &'a Rib,
    at: usize,
}

impl<'a> SwitchView<'a> {
    fn column(self) -> &'a Column {
        &self.rib.columns[self.at]
    }

    fn id(self, name: &[u8]) -> Option<u32> {
        self.rib.control.get(name)?.value(self.at)
    }

    pub fn switch(self) -> &'a Arc<Switch> {
        &self.column().switch
    }

    pub fn table(self) -> TableRef<'a> {
        self.rib.control.table(self.at)
    }

    pub fn defaults(self) -> &'a Defaults {
        &self.column().defaults
    }

    /// The number of different actions among the routes.
    pub fn actions(self) -> usize {
        self.column().actions.len()
    }

    pub fn get(self, name: &[u8]) -> Option<&'a Action> {
        Some(self.column().actions.action(self.id(name)?))
    }

    pub fn flow(self, name: &'a [u8]) -> Option<Flow<'a>> {
        self.column().flow(name, self.id(name))
    }

    /// Every route, including the learned ones.
    pub fn routes(self) -> impl Iterator<Item = (&'a [u8], &'a Action)> {
        self.rib.control.iter().filter_map(move |row| {
            Some((row.name(), self.column().actions.action(row.value(self.at)?)))
        })
    }

    pub fn policy(self) -> &'a SwitchPolicy {
        &self.column().policy
    }

    /// The flows of names whose attributes are not the default ones.
    pub fn recorded_flows(self) -> impl Iterator<Item = Flow<'a>> {
        self.column().flow_records.iter().filter_map(move |(name, _)| self.flow(name))
    }

    /// Every flow that has a lifetime.
    pub fn lifetimes(self) -> impl Iterator<Item = LifetimeChange> {
        let flows = self.recorded_flows().chain(Flow::rules(self.policy()));
        flows
            .filter(|flow| flow.attributes.lifetime.is_some())
            .map(|flow| (flow.to_key(), Fate::Timed(flow.attributes)))
    }

    /// Every flow that is not a rule.
    pub fn flows(self) -> impl Iterator<Item = Flow<'a>> {
        self.column().flows(self.at, self.rib.control.iter())
    }

    pub fn flow_count(self) -> usize {
        self.column().actions.static_routes()
            + self.policy().rules.len()
            + usize::from(self.column().flow_records.miss().is_some())
    }

    /// The image of the table, for a forwarder that has `features`.
    pub fn snapshot(self, features: Features) -> Vec<u8> {
        let Column { switch, actions, flow_records, defaults, .. } = self.column();
        let mut schema = TableSchema {
            fields: self.rib.fields.clone(),
            multicast_routes: actions.multicast_routes(),
            miss: flow_records.miss().cloned(),
            defaults: defaults.clone(),
            policy: self.column().forwarder_policy(),
            actions: actions.all(),
        };
        if defaults.is_set() && !features.has(Features::DEFAULTS) {
            log::warn!(
                "switch {}: the forwarder keeps its own --unknown and --no-name until it is upgraded",
                switch.name()
            );
            schema.defaults = Defaults::default();
        }
        schema.image(self.table())
    }
}

/// A copy of every route at one moment, which can be read at leisure.
pub struct Listing {
    pub rows: Batch,
    columns: Vec<Column>,
}

impl Listing {
    /// The index and the switch of each column.
    pub fn switches(&self) -> impl Iterator<Item = (usize, &Switch)> + Clone {
        self.columns.iter().map(|column| &*column.switch).enumerate()
    }

    pub fn action(&self, row: Row, column: usize) -> Option<&Action> {
        Some(self.columns[column].actions.action(row.value(column)?))
    }

    pub fn flows(&self, switch: SwitchId) -> Result<impl Iterator<Item = Flow<'_>>> {
        let (at, rows) = (position(&self.columns, switch)?, self.rows.iter());
        Ok(Flow::rules(&self.columns[at].policy).chain(self.columns[at].flows(at, rows)))
    }
}
