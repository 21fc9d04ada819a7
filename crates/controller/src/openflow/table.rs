//! A switch's routes and rules as a flow table, and what flow-mods do to them.

use std::borrow::Cow;

use indexmap::IndexMap;
use model::action::{Action, DEFAULT_PRIORITY, Marks};
use model::name::Match;
use model::policy::{MAX_RULES, RuleKey};
use protocol::wire::Features;

use super::errors::ErrorCode;
use super::layout::SwitchLayout;
use super::request::{FlowMod, Selector};
use super::select::Scope;
use crate::edit::{Edit, Origin, RouteEdit};
use crate::flow::{FlowAttributes, FlowKey, FlowRecord, MISS, SwitchPolicy};
use crate::rib::{Flow, FlowRef, SwitchView};

pub const TOO_OLD: &str = "the forwarder is too old for rules, idle timeouts, port-mods and a copy to the controller; upgrade it";

/// The flows of a switch, with the changes of one edit.
pub struct Table<'a> {
    routes: SwitchView<'a>,
    /// The names that a scan examines, if an earlier scan has narrowed them down.
    candidates: Option<&'a [Vec<u8>]>,
    /// The flows of names that this edit has set or removed.
    changed: IndexMap<Vec<u8>, Option<(Action, FlowAttributes)>>,
    pub policy: Cow<'a, SwitchPolicy>,
}

impl<'a> Table<'a> {
    pub fn new(routes: SwitchView<'a>, candidates: Option<&'a [Vec<u8>]>) -> Self {
        Table {
            routes,
            candidates,
            changed: IndexMap::new(),
            policy: Cow::Borrowed(routes.policy()),
        }
    }

    fn get<'b>(&'b self, name: &'b [u8]) -> Option<Flow<'b>> {
        match self.changed.get(name) {
            Some(changed) => changed.as_ref().map(|(action, attributes)| Flow {
                key: FlowRef::Name(name),
                action,
                attributes: *attributes,
            }),
            None => self.routes.flow(name),
        }
    }

    pub fn attributes(&self, key: &FlowKey) -> Option<FlowAttributes> {
        match key {
            FlowKey::Name(name) => Some(self.get(name)?.attributes),
            FlowKey::Rule(key) => Some(self.policy.rules.get(key)?.attributes),
        }
    }

    /// Passes `read` the flows that `selector` selects.
    pub fn select<T>(
        &self,
        layout: &SwitchLayout,
        selector: &Selector,
        read: impl FnOnce(&mut dyn Iterator<Item = Flow>) -> T,
    ) -> T {
        let selects = |flow: &Flow| selector.selects(layout, flow);
        let scope = selector.scope(layout);
        let mut rules = Flow::rules(&self.policy).filter(selects);
        match (&scope, self.candidates) {
            (Scope::Nowhere, _) => read(&mut rules),
            (Scope::Name(name), _) => {
                read(&mut rules.chain(self.get(name).filter(|flow| selector.admits(layout, flow))))
            }
            (Scope::Anywhere, Some(names)) => read(
                &mut rules.chain(names.iter().filter_map(|name| self.get(name)).filter(selects)),
            ),
            (Scope::Anywhere, None) => {
                let is_changed = |flow: &Flow| matches!(flow.key, FlowRef::Name(name) if self.changed.contains_key(name));
                let stored = self.routes.flows().filter(|flow| !is_changed(flow));
                read(
                    &mut rules.chain(
                        stored
                            .chain(self.changed.keys().filter_map(|name| self.get(name)))
                            .filter(selects),
                    ),
                )
            }
        }
    }

    pub fn apply(&mut self, layout: &SwitchLayout, flow_mod: &FlowMod) -> Result<(), ErrorCode> {
        let (selector, action) = match flow_mod {
            FlowMod::Add { key, action, attributes, may_replace } => {
                self.check_add(layout, key, action, attributes, *may_replace)?;
                self.set(key.clone(), Some((action.clone(), *attributes)));
                return Ok(());
            }
            FlowMod::Modify(_, action) if action.is_extended() && self.is_old() => {
                return Err(ErrorCode::FLOW_FAILED.because(TOO_OLD));
            }
            FlowMod::Modify(selector, action) => (selector, Some(action)),
            FlowMod::Delete(selector) => (selector, None),
        };
        let change = |flow: Flow| {
            (
                flow.to_key(),
                action.map(|action| (action.marked(flow.action.marks()), flow.attributes)),
            )
        };
        let changes: Vec<_> = self.select(layout, selector, |flows| flows.map(change).collect());
        changes.into_iter().for_each(|(key, flow)| self.set(key, flow));
        Ok(())
    }

    fn is_old(&self) -> bool {
        self.routes.switch().lacks(Features::RULES)
    }

    fn check_add(
        &self,
        layout: &SwitchLayout,
        key: &FlowKey,
        action: &Action,
        attributes: &FlowAttributes,
        may_replace: bool,
    ) -> Result<(), ErrorCode> {
        let (rules, idles) =
            (&self.policy.rules, attributes.lifetime.is_some_and(|lifetime| lifetime.idle > 0));
        let overlaps = |own: &RuleKey| {
            rules.keys().any(|other| {
                other.priority == own.priority && other.condition.overlaps(&own.condition)
            })
        };
        Err(match key {
            _ if self.is_old()
                && (idles || action.is_extended() || matches!(key, FlowKey::Rule(_))) =>
            {
                ErrorCode::FLOW_FAILED.because(TOO_OLD)
            }
            // A watched flow takes an action id of its own.
            FlowKey::Name(_) if idles && self.routes.switch().settings.bits.get() < 8 => {
                ErrorCode::TIMEOUT
            }
            // A name has one route, so it cannot have flows of two priorities.
            FlowKey::Name(_)
                if self
                    .attributes(key)
                    .is_some_and(|old| !may_replace || old.priority != attributes.priority) =>
            {
                ErrorCode::OVERLAP
            }
            FlowKey::Rule(key) if !may_replace && overlaps(key) => ErrorCode::OVERLAP,
            FlowKey::Rule(key) if rules.len() >= MAX_RULES && !rules.contains_key(key) => {
                too_many_rules(&layout.fields, key)
            }
            _ => return Ok(()),
        })
    }

    /// Sets a flow, or with `None` removes it.
    pub fn set(&mut self, key: FlowKey, flow: Option<(Action, FlowAttributes)>) {
        match (key, flow) {
            (FlowKey::Name(name), flow) => drop(self.changed.insert(name, flow)),
            (FlowKey::Rule(key), None) => drop(self.policy.to_mut().rules.shift_remove(&key)),
            (FlowKey::Rule(key), Some((action, attributes))) => {
                self.policy
                    .to_mut()
                    .rules
                    .insert(key, FlowRecord { attributes, action: Some(Box::new(action)) });
            }
        }
    }

    /// Makes the edit, in which each flow of a name gets the priority mark that the rules call for.
    pub fn into_edit(mut self) -> Edit {
        let (old, switch) = (self.routes.policy(), self.routes.switch().id);
        let is_new = |key: &RuleKey| old.rules.keys().all(|old| old.priority != key.priority);
        if self.policy.rules.keys().any(is_new) {
            for Flow { key, action, attributes } in self.routes.recorded_flows() {
                let mark = self.policy.mark_for(attributes.priority);
                if let FlowRef::Name(name) = key
                    && name != MISS
                    && mark != DEFAULT_PRIORITY
                    && mark != action.marks().priority
                {
                    self.changed.entry(name.into()).or_insert(Some((action.clone(), attributes)));
                }
            }
        }
        let edit = |(name, flow): (_, Option<(Action, FlowAttributes)>)| {
            let (action, attributes) = flow.unzip();
            let attributes = attributes.unwrap_or_default();
            let mark = |action: Action| {
                action.marked(Marks {
                    priority: self.policy.mark_for(attributes.priority),
                    ..action.marks()
                })
            };
            RouteEdit {
                name,
                switch: Some(switch),
                action: action.map(mark),
                origin: Origin::Flow(attributes),
            }
        };
        let routes = self.changed.into_iter().map(edit).collect();
        match self.policy {
            Cow::Owned(policy) if policy != *old => Edit::Policy(switch, Box::new(policy), routes),
            _ => Edit::Routes(routes),
        }
    }
}

fn too_many_rules(fields: &Match, key: &RuleKey) -> ErrorCode {
    let advice = match &key.condition.0 {
        Some((own, _)) if own != fields => {
            format!("under --match {own}, the table would take this flow")
        }
        _ => "delete one first".into(),
    };
    ErrorCode::TABLE_FULL.because(format!(
        "the switch has {MAX_RULES} rules, which are the flows that do not fit its match, {fields}; {advice}"
    ))
}
