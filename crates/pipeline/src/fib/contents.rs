//! What a FIB holds, and the ways to read it.

use std::sync::Arc;

use model::action::Action;
use model::layout::SharedTable;
use model::name::Match;
use model::pool::{MemberName, PoolName};
use model::port::{PortId, PortSet};
use model::service::ServiceKey;
use model::table::MulticastRoutes;
use othello::Answer;

use super::action::{ResolvedAction, Target};
use super::misses::Misses;
use crate::balancer::services::ServiceTable;
use crate::next_hop::hop::{HopId, NextHop};
use crate::next_hop::named::{NamedPool, PoolTable};
use crate::next_hop::pool::Pool;
use crate::next_hop::shortcut::Shortcut;
use crate::paged::Paged;
use crate::rules::table::PortRules;
use crate::switch::Switch;

#[derive(Clone)]
pub struct Fib {
    /// No other FIB of the process has this number.
    pub(crate) serial: u64,
    pub fields: Match,
    pub multicast_routes: MulticastRoutes,
    pub table: SharedTable,
    pub switch: Arc<Switch>,
    pub(crate) misses: Arc<Misses>,
    /// The ports that are removed, or that OpenFlow has told not to forward.
    pub(crate) closed: PortSet,
    /// Whether any id has an action. If none has, no name needs to be looked up.
    pub(crate) has_routes: bool,
    /// Every id below this one has an action.
    pub(crate) first_vacant_id: u32,
    /// Whether any flow is watched.
    pub(crate) watches_flows: bool,
    /// Whether any next hop goes by IP-in-IP.
    pub(crate) has_ipip: bool,
    pub(crate) services: Arc<ServiceTable>,
    pub(super) rules: Arc<[PortRules]>,
    pub(super) actions: Paged<Option<Entry>, 64>,
    pub(crate) shortcuts: Paged<Shortcut, 256>,
    pub(super) next_hops: Paged<NextHop, 64>,
    pub(super) pools: PoolTable,
}

pub struct MemberState<'a> {
    pub pool: &'a PoolName,
    pub name: &'a MemberName,
    pub is_up: bool,
    pub packets: u64,
    pub bytes: u64,
}

pub struct ServiceState {
    pub key: ServiceKey,
    /// The part of the buckets that is moving.
    pub moving: f64,
    pub packets: u64,
    pub bytes: u64,
}

/// What an action id stands for.
pub(super) type Entry = (ResolvedAction, Arc<Action>);

impl Fib {
    /// The action with this id, as it is resolved and as its controller gave it.
    #[inline(always)]
    pub fn entry(&self, id: u32) -> Option<(&ResolvedAction, &Action)> {
        let (resolved, action) = self.actions.get(id)?.as_ref()?;
        Some((resolved, action))
    }

    /// The action for `answer`, or `None` if the name is unknown. An id that no action has also
    /// means an unknown name.
    #[inline(always)]
    pub fn action(&self, answer: Answer) -> Option<&ResolvedAction> {
        Some(self.entry(answer.value()?)?.0)
    }

    #[inline(always)]
    pub fn next_hop(&self, id: HopId) -> &NextHop {
        self.next_hops.get(id.0).expect("an action holds its next hops")
    }

    /// The pool of a group or of `@POOL`, if `target` is one and it exists.
    #[inline]
    pub fn pool<'a>(&'a self, target: &'a Target) -> Option<&'a Pool> {
        match target {
            Target::Group(pool) => Some(pool),
            Target::Pool(id) => Some(&self.pools.get(id)?.pool),
            _ => None,
        }
    }

    /// The same FIB in another switch.
    pub(crate) fn within(&self, switch: Switch) -> Fib {
        Fib { switch: Arc::new(switch), ..self.clone() }
    }

    pub(crate) fn pools(&self) -> impl Iterator<Item = &NamedPool> {
        self.pools.iter()
    }

    /// The members of all named pools.
    pub fn members(&self) -> impl Iterator<Item = MemberState<'_>> {
        self.pools.iter().flat_map(move |named| {
            named.members.keys().zip(named.pool.members()).map(move |(name, member)| {
                let hop = self.next_hop(member.hop);
                let is_up = !hop.has_failed() && (hop.ports() & self.down()).is_empty();
                let [packets, bytes] = self.switch.tallies.read(member.tally);
                MemberState { pool: &named.name, name, is_up, packets, bytes }
            })
        })
    }

    pub fn service_states(&self) -> impl Iterator<Item = ServiceState> {
        self.services.iter().map(|service| {
            let [packets, bytes] = self.switch.tallies.read(service.tally);
            ServiceState { key: service.key, moving: service.moving, packets, bytes }
        })
    }

    #[inline(always)]
    pub(crate) fn rules(&self, port: PortId) -> &PortRules {
        &self.rules[port.index()]
    }

    /// The ports by which no frame can leave.
    #[inline(always)]
    pub(crate) fn down(&self) -> PortSet {
        self.switch.down() | self.closed
    }
}
