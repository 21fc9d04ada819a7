//! Flows, which are a switch's rules and those of its routes that are not learned. The table-miss
//! flow is a rule.

use controller::policy::SwitchPolicy;
use controller::rib::Route;
use model::action::Action;
use model::policy::{FlowTag, RuleKey};

use crate::attributes::FlowAttributes;

/// What tells a flow from every other flow of its switch.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum FlowKey {
    Name(Vec<u8>),
    Rule(RuleKey),
}

impl FlowKey {
    /// The tag under which a forwarder reports the flow.
    pub fn tag(&self) -> FlowTag {
        match self {
            FlowKey::Name(name) => FlowTag::of_name(name),
            FlowKey::Rule(key) => FlowTag::of_rule(key),
        }
    }
}

/// A borrowed [`FlowKey`].
#[derive(Clone, Copy, PartialEq)]
pub enum FlowRef<'a> {
    Name(&'a [u8]),
    Rule(&'a RuleKey),
}

#[derive(Clone, Copy)]
pub struct Flow<'a> {
    pub key: FlowRef<'a>,
    /// The action, with any marks.
    pub action: &'a Action,
    pub attributes: FlowAttributes,
}

impl<'a> Flow<'a> {
    pub fn of(Route { name, action, attributes }: Route<'a>) -> Option<Flow<'a>> {
        let attributes = FlowAttributes::of(attributes);
        (!action.is_dynamic()).then_some(Flow { key: FlowRef::Name(name), action, attributes })
    }

    pub fn rules(policy: &'a SwitchPolicy) -> impl Iterator<Item = Flow<'a>> {
        policy.rules.iter().map(|(key, (action, attributes))| Flow {
            key: FlowRef::Rule(key),
            action,
            attributes: FlowAttributes::of(Some(attributes)),
        })
    }

    pub fn to_key(self) -> FlowKey {
        match self.key {
            FlowRef::Name(name) => FlowKey::Name(name.into()),
            FlowRef::Rule(key) => FlowKey::Rule(key.clone()),
        }
    }
}
