//! The routes in memory, and the ways to read them.
//!
//! A *row* is a name with its action id on each switch. Each switch has a *column* of the rows.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use model::action::Action;
use model::layout::{Control, Layout, TableRef};
use model::name::Match;
use model::table::{Defaults, TableSchema};
use othello::{Batch, CellBits, Row};
use protocol::wire::Features;

use super::actions::Actions;
use super::attribute_map::AttributeMap;
use crate::attributes::Attributes;
use crate::balancer::setup::Setup;
use crate::fleet::{Fleet, Switch, SwitchId};
use crate::policy::SwitchPolicy;

pub struct Rib {
    pub fields: Match,
    pub version: u64,
    pub setup: Arc<Setup>,
    pub(super) control: Control,
    pub(super) columns: Vec<Column>,
}

/// What one switch has, apart from its values in the rows.
#[derive(Clone)]
pub(super) struct Column {
    pub switch: Arc<Switch>,
    pub actions: Actions,
    pub attributes: AttributeMap,
    pub policy: Arc<SwitchPolicy>,
}

#[derive(Clone, Copy)]
pub struct Route<'a> {
    pub name: &'a [u8],
    /// The action, with any marks.
    pub action: &'a Action,
    pub attributes: Option<&'a Attributes>,
}

impl Column {
    /// The route in `row`, in which this column has the index `at`.
    fn route<'a>(&'a self, at: usize, row: Row<'a>) -> Option<Route<'a>> {
        let action = self.actions.action(row.value(at)?);
        Some(Route { name: row.name(), action, attributes: self.attributes.get(row.name()) })
    }
}

/// The index of a switch's column.
pub(super) fn position(columns: &[Column], switch: SwitchId) -> Result<usize> {
    let found = columns.binary_search_by_key(&switch, |column| column.switch.id);
    found.ok().context("the switch has just been removed")
}

/// The width of the table of `switch`, if it has this many `actions`. Every connection that is not
/// pinned is an unknown name, so services need the widest cells.
pub(super) fn width(switch: &Switch, setup: &Setup, actions: usize) -> CellBits {
    let width = switch.settings.width;
    if setup.services.is_empty() { width.for_actions(actions) } else { width.most() }
}

pub(super) fn check_width_for_pins(switch: &Switch) -> Result<()> {
    let bits = switch.settings.width.most().get();
    ensure!(
        bits == 32,
        "a service needs 32-bit cells, or connections would pass for pinned ones, but switch {} has \
         --cell-bits {bits}",
        switch.name()
    );
    Ok(())
}

/// The width of each table, given the number of its `actions`. A control needs a table even while
/// there is no switch.
pub(super) fn widths(
    columns: &[Column],
    setup: &Setup,
    actions: impl Fn(usize) -> usize,
) -> Vec<CellBits> {
    let widths = (0..columns.len()).map(|at| width(&columns[at].switch, setup, actions(at)));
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

    /// Each connection that is pinned on any switch, with its pin.
    pub fn pins(&self) -> impl Iterator<Item = (&[u8], &Action)> {
        let has_pins = self.columns.iter().any(|column| column.actions.iter().any(Action::is_pin));
        let rows = has_pins.then(|| self.control.iter()).into_iter().flatten();
        rows.filter_map(|row| {
            let columns = self.columns.iter().enumerate();
            let mut actions =
                columns.filter_map(|(at, column)| Some(column.actions.action(row.value(at)?)));
            Some((row.name(), actions.find(|action| action.is_pin())?))
        })
    }

    /// Whether any switch has a learned route.
    pub fn has_learned(&self) -> bool {
        self.columns.iter().any(|column| column.actions.iter().any(Action::is_learned))
    }

    pub fn list(&self) -> Listing {
        Listing { rows: self.control.to_batch(), columns: self.columns.clone() }
    }
}

/// One switch's part of the RIB.
#[derive(Clone, Copy)]
pub struct SwitchView<'a> {
    pub(super) rib: &'a Rib,
    pub(super) at: usize,
}

impl<'a> SwitchView<'a> {
    pub(super) fn column(self) -> &'a Column {
        &self.rib.columns[self.at]
    }

    pub fn switch(self) -> &'a Arc<Switch> {
        &self.column().switch
    }

    pub fn table(self) -> TableRef<'a> {
        self.rib.control.table(self.at)
    }

    pub fn defaults(self) -> &'a Defaults {
        &self.policy().defaults
    }

    /// The number of different actions among the routes.
    pub fn actions(self) -> usize {
        self.column().actions.len()
    }

    pub fn get(self, name: &[u8]) -> Option<&'a Action> {
        Some(self.route(name)?.action)
    }

    pub fn route(self, name: &[u8]) -> Option<Route<'a>> {
        self.column().route(self.at, self.rib.control.get(name)?)
    }

    pub fn attributes(self, name: &[u8]) -> Option<&'a Attributes> {
        self.column().attributes.get(name)
    }

    /// Every route, including the learned ones and the pins.
    pub fn routes(self) -> impl Iterator<Item = Route<'a>> {
        self.rib.control.iter().filter_map(move |row| self.column().route(self.at, row))
    }

    pub fn routes_with_attributes(self) -> impl Iterator<Item = Route<'a>> {
        self.column().attributes.names().filter_map(move |name| self.route(name))
    }

    pub fn policy(self) -> &'a SwitchPolicy {
        &self.column().policy
    }

    /// The number of routes that are neither learned nor pins.
    pub fn static_routes(self) -> usize {
        self.column().actions.static_routes
    }

    /// The number of those, and of the services. A forwarder keeps these from a wrong owner.
    pub fn static_names(self) -> u64 {
        (self.static_routes() + self.rib.setup.services.len()) as u64
    }

    /// The number of static routes and rules.
    pub fn stored_entries(self) -> usize {
        self.static_routes() + self.policy().rules.len()
    }

    /// Refuses a forwarder that has `features`, if it could not read the table.
    pub fn check_reader(self, features: Features) -> Result<()> {
        if features.has(Features::ALL) {
            return Ok(());
        }
        ensure!(
            self.rib.layout() == Layout::Othello || features.has(Features::COMPACT),
            "the forwarder is too old to read a compact table, so it keeps the table that it has; \
             upgrade it, or restart the controller with --layout othello"
        );
        let Column { actions, policy, .. } = self.column();
        let defaults = policy.defaults.unknown.iter().chain(&policy.defaults.no_name);
        let defaults = defaults.filter(|_| features.has(Features::DEFAULTS));
        let actions = actions.iter().chain(policy.miss()).chain(defaults);
        let of_policy = if policy.for_forwarder().is_empty() { 1 } else { 2 };
        let of_services = if self.rib.setup.services.is_empty() { 1 } else { 3 };
        let least = self.rib.fields.format().max(of_policy).max(of_services);
        features.check_format(actions.map(Action::format).fold(least, u8::max))
    }

    /// The image of the table, for a forwarder that has `features`.
    pub fn snapshot(self, features: Features) -> Vec<u8> {
        let Column { switch, actions, policy, .. } = self.column();
        let mut schema = TableSchema {
            fields: self.rib.fields.clone(),
            multicast_routes: actions.multicast_routes(),
            miss: policy.miss().cloned(),
            defaults: policy.defaults.clone(),
            policy: policy.for_forwarder(),
            pools: if features.has(Features::ROUTER) {
                self.rib.setup.pools.clone()
            } else {
                Default::default()
            },
            services: self.rib.setup.services.clone(),
            actions: actions.all(),
        };
        if policy.defaults.is_set() && !features.has(Features::DEFAULTS) {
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

    /// The action of a route, unless it is a pin.
    pub fn action(&self, row: Row, column: usize) -> Option<&Action> {
        Some(self.columns[column].actions.action(row.value(column)?))
            .filter(|action| !action.is_pin())
    }

    /// The policy and the routes of one switch.
    pub fn of(&self, switch: SwitchId) -> Result<(&SwitchPolicy, impl Iterator<Item = Route<'_>>)> {
        let at = position(&self.columns, switch)?;
        let column = &self.columns[at];
        Ok((&column.policy, self.rows.iter().filter_map(move |row| column.route(at, row))))
    }
}
