//! The writer of a FIB, which follows each change of a table's schema or of the ports.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use model::action::Action;
use model::layout::SharedTable;
use model::pool::Pools;
use model::port::PortSet;
use model::table::TableSchema;

use super::action::ResolvedAction;
use super::contents::{Entry, Fib};
use super::misses::Misses;
use crate::balancer::services::ServiceTable;
use crate::next_hop::shortcut::Shortcut;
use crate::next_hop::table::NextHops;
use crate::paged::Paged;
use crate::rules::table::PortRules;
use crate::switch::Switch;
use crate::verdict::DropReason;

/// The counter guards no other data, so it is incremented with a relaxed order.
static SERIALS: AtomicU64 = AtomicU64::new(0);

pub struct FibWriter {
    switch: Arc<Switch>,
    actions: Paged<Option<Entry>, 64>,
    shortcuts: Paged<Shortcut, 256>,
    hops: NextHops,
    services: Arc<ServiceTable>,
    misses: Arc<Misses>,
    rules: Arc<[PortRules]>,
    /// How many actions there are, and how many of them are those of watched flows.
    defined: usize,
    watched_flows: usize,
}

impl FibWriter {
    pub fn new(schema: &TableSchema, switch: Arc<Switch>) -> FibWriter {
        FibWriter::after(None, schema, switch)
    }

    /// `earlier` spares the work for the pools that have not changed.
    fn after(earlier: Option<&FibWriter>, schema: &TableSchema, switch: Arc<Switch>) -> FibWriter {
        let mut writer = FibWriter {
            switch,
            actions: Paged::default(),
            shortcuts: Paged::default(),
            hops: NextHops::default(),
            services: earlier.map(|earlier| earlier.services.clone()).unwrap_or_default(),
            misses: Arc::default(),
            rules: Arc::default(),
            defined: 0,
            watched_flows: 0,
        };
        let earlier = earlier.map(|earlier| &earlier.hops.pools);
        let pools = earlier.iter().flat_map(|pools| pools.table.iter());
        for gone in pools.filter(|named| !schema.pools.contains_key(&named.name)) {
            writer.switch.tallies.assign(&gone.name, &Default::default());
        }
        for (name, members) in &schema.pools {
            writer.hops.set_pool(name, members, earlier, &writer.switch);
        }
        writer.set_services(schema);
        for (id, action) in (0..).zip(&schema.actions) {
            writer.define(id, action.as_ref());
        }
        writer.set_policy(schema);
        writer
    }

    pub fn switch(&self) -> &Arc<Switch> {
        &self.switch
    }

    /// Follows a change of the ports. The actions are resolved again only if their hops change.
    pub fn set_switch(&mut self, schema: &TableSchema, switch: Arc<Switch>) {
        if switch.has_same_hops(&self.switch) {
            self.switch = switch;
        } else {
            *self = FibWriter::after(Some(self), schema, switch);
        }
    }

    /// Starts again with another table's schema.
    pub fn set_schema(&mut self, schema: &TableSchema) {
        *self = FibWriter::after(Some(self), schema, self.switch.clone());
    }

    /// Follows `changes` of the pools, and any change of the services. `schema` has them all.
    pub fn set_pools(&mut self, schema: &TableSchema, changes: &Pools) {
        for (name, members) in changes {
            self.hops.set_pool(name, members, None, &self.switch);
        }
        self.set_services(schema);
    }

    fn set_services(&mut self, schema: &TableSchema) {
        self.services = self.services.next(&schema.services, &self.hops.pools, &self.switch).into();
    }

    /// Gives `id` an action, or with `None` frees it.
    pub fn define(&mut self, id: u32, action: Option<&Action>) {
        let entry = action.map(|action| {
            let new = ResolvedAction::new(action, DropReason::Action, &self.switch, &mut self.hops);
            self.defined += 1;
            self.watched_flows += usize::from(new.is_watched_flow());
            (new, Arc::new(action.clone()))
        });
        self.shortcuts.replace(id, entry.as_ref().map_or(Shortcut::NONE, |(new, _)| new.shortcut));
        let Some((old, _)) = self.actions.replace(id, entry) else { return };
        old.release(&mut self.hops);
        self.defined -= 1;
        self.watched_flows -= usize::from(old.is_watched_flow());
    }

    /// Follows a change of the schema's rules, or of its actions for frames without a route.
    pub fn set_policy(&mut self, schema: &TableSchema) {
        let of_rules = self.rules.iter().flat_map(PortRules::actions);
        for action in self.misses.actions().chain(of_rules) {
            action.release(&mut self.hops);
        }
        self.misses = Arc::new(Misses::new(schema, &self.switch, &mut self.hops));
        let ports = self.switch.ports.iter();
        self.rules = ports
            .map(|port| PortRules::new(&schema.policy, &self.switch, &port.name, &mut self.hops))
            .collect();
    }

    /// The FIB to publish. `schema` is the one whose changes this writer has followed.
    pub fn fib(&self, schema: &TableSchema, table: SharedTable) -> Fib {
        let blocked = schema.policy.ports.iter().filter(|(_, config)| !config.forwards());
        let blocked: PortSet = blocked.filter_map(|(port, _)| self.switch.find(port)).collect();
        let watches_rules = schema.policy.rules.iter().any(|rule| rule.is_watched);
        Fib {
            serial: SERIALS.fetch_add(1, Relaxed),
            fields: schema.fields.clone(),
            multicast_routes: schema.multicast_routes,
            table,
            switch: self.switch.clone(),
            misses: self.misses.clone(),
            closed: blocked | self.switch.list().removed,
            has_routes: self.defined > 0,
            first_vacant_id: if self.defined == schema.actions.len() {
                self.defined as u32
            } else {
                0
            },
            watches_flows: self.watched_flows > 0 || watches_rules,
            has_ipip: self.hops.by_ipip > 0,
            services: self.services.clone(),
            rules: self.rules.clone(),
            actions: self.actions.clone(),
            shortcuts: self.shortcuts.clone(),
            pools: self.hops.pools.table.clone(),
            next_hops: self.hops.contents(),
        }
    }
}
