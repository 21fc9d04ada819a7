//! The rules that can apply on one input port.
//!
//! Most frames must not pay for the rules. So each port also has a filter, which tells from a
//! frame's EtherType that no rule can outrank its route.

use std::cmp::Reverse;

use frame::{Ethernet, HEADER, TAG, VLAN, big_endian};
use model::name::{Field, Origin};
use model::policy::{FlowTag, Policy, PortConfig, Rule, RuleKey};
use model::port::PortName;

use crate::fib::action::ResolvedAction;
use crate::next_hop::table::NextHops;
use crate::switch::Switch;
use crate::verdict::DropReason;

pub struct PortRules {
    pub config: PortConfig,
    /// From the highest priority to the lowest.
    rules: Vec<ResolvedRule>,
    /// By [`slot`], the highest priority of a rule that a unicast frame of that EtherType may meet.
    filter: [u16; 256],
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

impl PortRules {
    pub fn new(policy: &Policy, switch: &Switch, port: &PortName, hops: &mut NextHops) -> Self {
        let applies = |rule: &&Rule| {
            let in_port = rule.key.condition.value(Field::InPort);
            !rule.key.is_miss() && in_port.is_none_or(|own| own == port.as_str().as_bytes())
        };
        let resolve = |Rule { key, action, is_watched }: &Rule| {
            let ether_type = key.condition.value(Field::EthType).map(big_endian);
            ResolvedRule {
                key: key.clone(),
                action: ResolvedAction::new(action, DropReason::Action, switch, hops),
                tag: is_watched.then(|| FlowTag::of_rule(key)),
                ether_type: ether_type.filter(|&value| value != 0).map(|value| value as u16),
            }
        };
        let mut rules: Vec<_> = policy.rules.iter().filter(applies).map(resolve).collect();
        rules.sort_by_key(|rule| Reverse(rule.key.priority));

        let mut filter = [0; 256];
        for rule in rules.iter().rev() {
            match (rule.key.condition.value(Field::EthDst), rule.ether_type) {
                (Some([first, ..]), _) if first & 1 == 1 => {}
                // The filter looks past one 802.1Q tag, and any other tag may hide the type.
                (_, Some(ether_type)) => {
                    for each in [ether_type, VLAN, 0x88a8, 0x9100] {
                        filter[slot(each.to_be_bytes())] = rule.key.priority;
                    }
                }
                (_, None) => filter.fill(rule.key.priority),
            }
        }
        PortRules { config: policy.config(port), rules, filter }
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }

    pub fn get(&self, index: u8) -> &ResolvedRule {
        &self.rules[usize::from(index)]
    }

    pub fn actions(&self) -> impl Iterator<Item = &ResolvedAction> {
        self.rules.iter().map(|rule| &rule.action)
    }

    /// Whether a unicast frame may meet a rule of more than this `priority`.
    #[inline(always)]
    pub fn may_outrank(&self, frame: &[u8], priority: u16) -> bool {
        let ether_type = match frame.first_chunk::<{ HEADER + TAG }>() {
            Some(&[.., 0x81, 0x00, _, _, high, low] | &[.., high, low, _, _, _, _]) => [high, low],
            None => return true,
        };
        self.filter[slot(ether_type)] > priority
    }

    /// The position of the first rule that a frame meets, among those that outrank its `route`.
    pub fn find(&self, frame: &[u8], origin: Origin, route: Option<u16>) -> Option<u8> {
        let ether_type = Ethernet::parse(frame).ok().and_then(Ethernet::ether_type);
        let is_met = |rule: &ResolvedRule| {
            (rule.ether_type.is_none() || rule.ether_type == ether_type)
                && rule.key.condition.holds(frame, origin)
        };
        let mut outranking = self.rules.iter().take_while(|rule| Some(rule.key.priority) > route);
        outranking.position(is_met).map(|at| at as u8)
    }
}
