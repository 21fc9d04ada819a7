//! The actions for frames that have no route. The passes know no other source of them.
//!
//! Each comes from the first of these that is set: OpenFlow's table-miss flow, the port's
//! `--unknown-from`, the controller's default, and the forwarder's own flag.

use model::action::Action;
use model::policy::FlowTag;
use model::port::{PortId, PortName};
use model::table::TableSchema;

use super::action::ResolvedAction;
use crate::next_hop::table::NextHops;
use crate::switch::Switch;
use crate::verdict::DropReason;

#[derive(Default)]
pub struct Misses {
    ports: Vec<PortMisses>,
    /// The tag to report for each miss, if the table-miss flow is watched.
    pub tag: Option<FlowTag>,
}

pub struct PortMisses {
    /// For a frame to a unicast MAC whose name is unknown.
    pub unknown: ResolvedAction,
    /// For a multicast or broadcast frame whose name is unknown.
    pub unknown_multicast: ResolvedAction,
    /// For a frame that lacks the fields of the match.
    pub no_name: ResolvedAction,
}

impl Misses {
    pub fn new(schema: &TableSchema, switch: &Switch, hops: &mut NextHops) -> Misses {
        let ports =
            switch.ports.iter().map(|port| PortMisses::new(schema, switch, &port.name, hops));
        let watched = schema.policy.rules.iter().find(|rule| rule.key.is_miss() && rule.is_watched);
        Misses { ports: ports.collect(), tag: watched.map(|rule| FlowTag::of_rule(&rule.key)) }
    }

    #[inline(always)]
    pub fn of(&self, port: PortId) -> &PortMisses {
        &self.ports[port.index()]
    }

    pub fn actions(&self) -> impl Iterator<Item = &ResolvedAction> {
        self.ports.iter().flat_map(|port| [&port.unknown, &port.unknown_multicast, &port.no_name])
    }
}

impl PortMisses {
    fn new(schema: &TableSchema, switch: &Switch, port: &PortName, hops: &mut NextHops) -> Self {
        let flags = &switch.flags;
        let own = flags.unknown_from.iter().rfind(|(name, _)| name == port);
        let unknown = own.map(|(_, action)| action).or(schema.defaults.unknown.as_ref());
        let no_name = schema.defaults.no_name.as_ref();

        let mut resolve = |usual: &Action, reason| {
            let action = schema.miss.as_ref().unwrap_or(usual);
            // The controller is told of every miss as one, even if the frame had no name.
            let punts = matches!(action, Action::Controller | Action::AndController(_));
            let reason = if punts { DropReason::Unknown } else { reason };
            let mut resolved = ResolvedAction::new(action, reason, switch, hops);
            if !schema.policy.config(port).punts_misses() {
                resolved.punt = None;
            }
            resolved
        };
        PortMisses {
            unknown: resolve(unknown.unwrap_or(&flags.unknown), DropReason::Unknown),
            unknown_multicast: resolve(&Action::Flood, DropReason::Unknown),
            no_name: resolve(no_name.unwrap_or(&flags.no_name), DropReason::Action),
        }
    }
}
