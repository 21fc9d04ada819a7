//! Actions whose port names are resolved to the ports of one switch.

use super::switch::Switch;
use frame::Mac;
use model::action::{Action, Hop};
use model::port::{PortId, PortSet};

/// A [`Hop`] whose port name is resolved to a port of this switch.
#[derive(Clone, Copy, Debug)]
pub struct ResolvedHop {
    pub port: PortId,
    pub via: Option<Mac>,
    pub vlan: Option<u16>,
}

/// An [`Action`] whose port names are resolved to ports of this switch.
#[derive(Clone, Debug)]
pub enum ResolvedAction {
    Ports(PortSet),
    /// Sends the frame to its station's port, or floods it if that port is of no use.
    Learned(PortSet),
    /// Sends the frame to every port but its input port, even with `--hairpin`.
    Flood,
    Drop,
    Controller,
    /// Carries out an action that only sends, and also punts the frame.
    AndController(Box<ResolvedAction>),
    /// Sends each flow to one of these hops, in proportion to their weights.
    OneOf(Box<[(ResolvedHop, u16)]>),
}

/// Resolves the port names of `action`. Ports that the switch lacks are left out.
pub(super) fn resolve_action(action: &Action, switch: &Switch) -> ResolvedAction {
    let member = |hop: &Hop, weight| {
        Some((ResolvedHop { port: switch.find(&hop.port)?, via: hop.via, vlan: hop.vlan }, weight))
    };
    let ports: PortSet = action.ports().into_iter().filter_map(|port| switch.find(port)).collect();
    match action {
        Action::Flood => ResolvedAction::Flood,
        Action::Controller => ResolvedAction::Controller,
        Action::AndController(action) => {
            ResolvedAction::AndController(Box::new(resolve_action(action, switch)))
        }
        Action::Marked(_, action) => resolve_action(action, switch),
        Action::Learned(_) => ResolvedAction::Learned(ports),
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
