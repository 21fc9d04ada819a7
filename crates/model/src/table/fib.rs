//! A table with its actions worked out for one switch, as the lcores read it.

use std::sync::Arc;

use othello::{Answer, Table};

use super::multicast::MulticastRoutes;
use super::schema::TableSchema;
use super::switch::Switch;
use crate::action::{Action, Hop};
use crate::frame::Mac;
use crate::name::Match;
use crate::port::{PortId, PortSet};

/// A [`Hop`] of this switch.
#[derive(Clone, Copy, Debug)]
pub struct ResolvedHop {
    pub port: PortId,
    pub via: Option<Mac>,
}

/// An [`Action`] of this switch.
#[derive(Clone, Debug)]
pub enum ResolvedAction {
    Ports(PortSet),
    /// As `Ports` with all of them, but never back, even with `--hairpin`.
    Flood,
    Drop,
    Controller,
    /// One of these, by weight.
    OneOf(Box<[(ResolvedHop, u16)]>),
}

/// It never changes: new actions make a new view, perhaps of the same table.
pub struct Fib {
    pub fields: Match,
    pub multicast_routes: MulticastRoutes,
    pub table: Arc<Table>,
    actions: Vec<Option<Action>>,
    steps: Vec<Option<ResolvedAction>>,
    /// For each step that is just some ports, those; for any other, none.
    ports: Vec<PortSet>,
    /// For each action, the ports on which a frame from one of its names is no news.
    source_ports: Vec<PortSet>,
    pub unknown: ResolvedAction,
    pub unknown_group: ResolvedAction,
    pub no_name: ResolvedAction,
}

impl Fib {
    pub fn new(schema: &TableSchema, table: Arc<Table>, switch: &Switch) -> Fib {
        let steps: Vec<_> =
            schema.actions.iter().map(|action| Some(step(action.as_ref()?, switch))).collect();
        let ports = |step: &_| {
            if let Some(ResolvedAction::Ports(ports)) = *step { ports } else { PortSet::default() }
        };
        let home = |(action, step): (&Option<Action>, _)| match action {
            Some(Action::Learned { doubted: true, .. }) => PortSet::default(),
            _ => ports(step),
        };
        let or_miss = |usual| step(schema.miss.as_ref().unwrap_or(usual), switch);
        Fib {
            source_ports: schema.actions.iter().zip(&steps).map(home).collect(),
            fields: schema.fields.clone(),
            multicast_routes: schema.multicast_routes,
            table,
            ports: steps.iter().map(ports).collect(),
            steps,
            actions: schema.actions.clone(),
            unknown: or_miss(&switch.unknown),
            unknown_group: or_miss(&Action::Flood),
            no_name: or_miss(&switch.no_name),
        }
    }

    /// Looks up names of `len` bytes that lie end to end, if there is code made for that size: that of
    /// `ip_dst`, `eth_dst`, `vlan,eth_dst` or `flow`.
    #[inline]
    pub fn look_up_common(&self, names: &[u8], len: usize, answers: &mut [Answer]) -> bool {
        match len {
            5 => self.table.get_batch(names.as_chunks::<5>().0, answers),
            6 => self.table.get_batch(names.as_chunks::<6>().0, answers),
            8 => self.table.get_batch(names.as_chunks::<8>().0, answers),
            15 => self.table.get_batch(names.as_chunks::<15>().0, answers),
            _ => return false,
        }
        true
    }

    #[inline]
    pub fn action(&self, id: u32) -> Option<(&Action, &ResolvedAction)> {
        self.actions.get(id as usize)?.as_ref().zip(self.steps[id as usize].as_ref())
    }

    /// The ports of an answer whose step is no more than some ports, and otherwise none.
    #[inline(always)]
    pub fn ports(&self, answer: Answer) -> PortSet {
        answer.value().and_then(|id| self.ports.get(id as usize)).copied().unwrap_or_default()
    }

    /// Whether a source with this answer is where the table has it.
    #[inline(always)]
    pub fn is_known_on(&self, answer: Answer, port: PortId) -> bool {
        answer
            .value()
            .and_then(|id| self.source_ports.get(id as usize))
            .is_some_and(|home| home.contains(port))
    }

    /// The step of a known name. A number that is no live action's means an unknown one.
    #[inline(always)]
    pub fn resolve(&self, answer: Answer) -> Option<&ResolvedAction> {
        self.steps.get(answer.value()? as usize)?.as_ref()
    }
}

/// Ports that the switch lacks are left out.
fn step(action: &Action, switch: &Switch) -> ResolvedAction {
    let member = |hop: &Hop, weight| {
        Some((ResolvedHop { port: switch.find(&hop.port)?, via: hop.via }, weight))
    };
    let ports: PortSet = action.ports().into_iter().filter_map(|port| switch.find(port)).collect();
    match action {
        Action::Flood => ResolvedAction::Flood,
        Action::Controller => ResolvedAction::Controller,
        _ if ports.is_empty() => ResolvedAction::Drop,
        Action::Send(hop) if hop.via.is_some() => {
            ResolvedAction::OneOf(member(hop, 1).into_iter().collect())
        }
        Action::Group(members) => ResolvedAction::OneOf(
            members.iter().filter_map(|(hop, weight)| member(hop, *weight)).collect(),
        ),
        _ => ResolvedAction::Ports(ports),
    }
}
