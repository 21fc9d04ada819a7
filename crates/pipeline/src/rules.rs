//! A policy as the lcores read it: for each input port, the rules that can apply there.
//!
//! Most frames must not pay for the rules. So each port also has a filter, which tells from a
//! frame's EtherType that no rule can outrank its route.

use std::cmp::Reverse;

use super::resolve::{ResolvedAction, resolve_action};
use super::switch::Switch;
use frame::big_endian;
use frame::{Ethernet, HEADER, TAG, VLAN};
use model::action::DEFAULT_PRIORITY;
use model::name::Field;
use model::policy::{FlowTag, PortConfig, Rule, RuleKey};
use model::port::{PortId, PortName};
use model::table::TableSchema;

pub struct Rules(Vec<PortRules>);

pub struct PortRules {
    pub config: PortConfig,
    /// From the highest priority to the lowest.
    rules: Vec<ResolvedRule>,
    /// By [`slot`], whether a unicast frame of that EtherType needs more than its route.
    filter: [bool; 256],
}

pub struct ResolvedRule {
    pub key: RuleKey,
    pub action: ResolvedAction,
    /// The tag to report, if the rule is watched.
    pub tag: Option<FlowTag>,
    /// The EtherType of the condition, which rules most frames out quickly.
    ether_type: Option<u16>,
}

/// Common EtherTypes all have different slots.
#[inline(always)]
fn slot([high, low]: [u8; 2]) -> usize {
    (high ^ low).into()
}

impl Rules {
    pub(super) fn new(schema: &TableSchema, switch: &Switch) -> Option<Rules> {
        if schema.policy.is_empty() {
            return None;
        }
        let lowest_route =
            schema.actions.iter().flatten().map(|action| action.marks().priority).min();
        let lowest_route = lowest_route.unwrap_or(DEFAULT_PRIORITY);
        Some(Rules(
            switch
                .ports
                .iter()
                .map(|port| PortRules::new(schema, switch, &port.name, lowest_route))
                .collect(),
        ))
    }

    #[inline(always)]
    pub fn of(&self, port: PortId) -> &PortRules {
        &self.0[port.index()]
    }
}

impl PortRules {
    fn new(schema: &TableSchema, switch: &Switch, port: &PortName, lowest_route: u16) -> PortRules {
        let applies = |rule: &&Rule| {
            rule.key
                .condition
                .value(Field::InPort)
                .is_none_or(|own| own == port.as_str().as_bytes())
        };
        let resolve = |Rule { key, action, is_watched }: &Rule| ResolvedRule {
            key: key.clone(),
            action: resolve_action(action, switch),
            tag: is_watched.then(|| FlowTag::of_rule(key)),
            ether_type: key
                .condition
                .value(Field::EthType)
                .map(|value| big_endian(value) as u16)
                .filter(|&value| value != 0),
        };
        let mut rules: Vec<_> = schema.policy.rules.iter().filter(applies).map(resolve).collect();
        rules.sort_by_key(|rule| Reverse(rule.key.priority));

        let config = schema.policy.ports.get(port).copied().unwrap_or_default();
        let mut filter = [!config.receives(); 256];
        for rule in rules.iter().filter(|rule| rule.key.priority > lowest_route) {
            match (rule.key.condition.value(Field::EthDst), rule.ether_type) {
                (Some([first, ..]), _) if first & 1 == 1 => {}
                // The filter looks past one 802.1Q tag, and any other tag may hide the type.
                (_, Some(ether_type)) => [ether_type, VLAN, 0x88a8, 0x9100]
                    .iter()
                    .for_each(|each| filter[slot(each.to_be_bytes())] = true),
                (_, None) => filter.fill(true),
            }
        }
        PortRules { config, rules, filter }
    }

    /// Whether a unicast frame that has a route may get another action than that route's.
    #[inline(always)]
    pub fn may_overrule(&self, frame: &[u8]) -> bool {
        let ether_type = match frame.first_chunk::<{ HEADER + TAG }>() {
            Some(&[.., 0x81, 0x00, _, _, high, low] | &[.., high, low, _, _, _, _]) => [high, low],
            None => return true,
        };
        self.filter[slot(ether_type)]
    }

    /// The rule of the highest priority that a frame meets, among those that outrank its `route`.
    pub fn find(&self, frame: &[u8], in_port: &str, route: Option<u16>) -> Option<&ResolvedRule> {
        let ether_type = Ethernet::parse(frame).ok().and_then(Ethernet::ether_type);
        self.rules
            .iter()
            .take_while(|rule| Some(rule.key.priority) > route)
            .filter(|rule| rule.ether_type.is_none() || rule.ether_type == ether_type)
            .find(|rule| rule.key.condition.holds(frame, in_port))
    }
}
