//! The FIB, which the lcores read: a table, with its actions resolved to the ports of one switch.

use std::sync::Arc;

use othello::Answer;

use super::resolve::{ResolvedAction, resolve_action};
use super::rules::Rules;
use super::switch::{PortInfo, Switch};
use model::action::{Action, Marks};
use model::layout::SharedTable;
use model::name::Match;
use model::port::{PortId, PortSet};
use model::table::MulticastRoutes;
use model::table::TableSchema;

/// A table with its resolved actions. The actions of a FIB never change: new actions make a new
/// FIB, which may share the same table.
pub struct Fib {
    pub fields: Match,
    pub multicast_routes: MulticastRoutes,
    pub table: SharedTable,
    pub switch: Arc<Switch>,
    /// Whether a port or an action may add or remove a VLAN tag.
    pub changes_tags: bool,
    /// Whether an action may both send and punt a frame.
    pub punts_copies: bool,
    /// `None` if OpenFlow has set no rule and no port's configuration.
    pub rules: Option<Rules>,
    /// The ports that OpenFlow has told not to forward.
    pub blocked: PortSet,
    actions: Vec<Option<Action>>,
    resolved_actions: Vec<Option<ResolvedAction>>,
    /// By action id, the ports of a [`ResolvedAction::Ports`] or a learned route. Any other action,
    /// and any that is watched, has the empty set.
    ports: Vec<PortSet>,
    /// By action id, the ports on which a source with that action needs no learning. The set is
    /// empty for a `doubted` route, whose station aging is checking, so that any frame from the
    /// station raises a learn event.
    source_ports: Vec<PortSet>,
    /// By input port, the action for a frame whose name is unknown, unless its destination is a
    /// group address.
    pub unknown: Vec<ResolvedAction>,
    /// The action for a multicast or broadcast frame that has no route.
    pub unknown_group: ResolvedAction,
    /// The action for a frame that lacks the fields of the match.
    pub no_name: ResolvedAction,
}

impl Fib {
    pub fn new(schema: &TableSchema, table: SharedTable, switch: &Arc<Switch>) -> Fib {
        let resolved_actions: Vec<_> = schema
            .actions
            .iter()
            .map(|action| Some(resolve_action(action.as_ref()?, switch)))
            .collect();
        let ports = |resolved: &_| {
            if let Some(ResolvedAction::Ports(ports) | ResolvedAction::Learned(ports)) = *resolved {
                ports
            } else {
                PortSet::default()
            }
        };
        let unless_watched = |(action, resolved): (&Option<Action>, _)| match action {
            Some(action) if action.marks().is_watched && !action.is_learned() => PortSet::default(),
            _ => ports(resolved),
        };
        let punts_copy = |action: &Action| matches!(action.bare(), Action::AndController(_));
        let source_ports = |(action, resolved): (&Option<Action>, _)| match action {
            Some(action) if action.is_learned() && action.marks().is_watched => PortSet::default(),
            _ => ports(resolved),
        };
        let or_miss = |usual| resolve_action(schema.miss.as_ref().unwrap_or(usual), switch);
        let unknown = |port: &PortInfo| {
            let own = switch.unknown_from.iter().rfind(|(name, _)| *name == port.name);
            let own = own.map(|(_, action)| action);
            or_miss(own.or(schema.defaults.unknown.as_ref()).unwrap_or(&switch.unknown))
        };
        Fib {
            source_ports: schema.actions.iter().zip(&resolved_actions).map(source_ports).collect(),
            fields: schema.fields.clone(),
            multicast_routes: schema.multicast_routes,
            table,
            switch: switch.clone(),
            changes_tags: switch.vlans.is_some()
                || schema.all_actions().chain(switch.default_actions()).any(Action::changes_vlan),
            punts_copies: schema.all_actions().chain(switch.default_actions()).any(punts_copy),
            rules: Rules::new(schema, switch),
            blocked: schema
                .policy
                .ports
                .iter()
                .filter(|(_, config)| !config.forwards())
                .filter_map(|(port, _)| switch.find(port))
                .collect(),
            ports: schema.actions.iter().zip(&resolved_actions).map(unless_watched).collect(),
            resolved_actions,
            actions: schema.actions.clone(),
            unknown: switch.ports.iter().map(unknown).collect(),
            unknown_group: or_miss(&Action::Flood),
            no_name: or_miss(schema.defaults.no_name.as_ref().unwrap_or(&switch.no_name)),
        }
    }

    /// Looks up `names`, which lie end to end and are `len` bytes each. Returns false and does
    /// nothing unless the lookup is specialized for `len`, as it is for the names of `eth_dst` and
    /// `vlan,eth_dst`, and the IPv4 names of `ip_dst` and `flow`.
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
        self.actions.get(id as usize)?.as_ref().zip(self.resolved_actions[id as usize].as_ref())
    }

    /// The marks of the action for `answer`, or `None` if the name is unknown.
    pub fn marks(&self, answer: Answer) -> Option<Marks> {
        Some(self.action(answer.value()?)?.0.marks())
    }

    /// The ports by which no frame can leave.
    #[inline(always)]
    pub fn down(&self) -> PortSet {
        self.switch.down() | self.blocked
    }

    /// The output ports for `answer` if its action is just a set of ports, or else the empty set.
    #[inline(always)]
    pub fn ports(&self, answer: Answer) -> PortSet {
        answer.value().and_then(|id| self.ports.get(id as usize)).copied().unwrap_or_default()
    }

    /// Whether a source with this answer needs no learning when its frame arrives on `port`.
    #[inline(always)]
    pub fn is_known_on(&self, answer: Answer, port: PortId) -> bool {
        answer
            .value()
            .and_then(|id| self.source_ports.get(id as usize))
            .is_some_and(|ports| ports.contains(port))
    }

    /// The resolved action for `answer`, or `None` if the name is unknown. An id that no action
    /// uses also means an unknown name.
    #[inline(always)]
    pub fn resolve(&self, answer: Answer) -> Option<&ResolvedAction> {
        self.resolved_actions.get(answer.value()? as usize)?.as_ref()
    }
}
