//! A switch's routes and rules as a flow table, and what flow-mods do to them.

use std::borrow::Cow;

use controller::policy::{MISS, SwitchPolicy};
use controller::rib::{Route, SwitchView};
use controller::{Edit, Origin, RouteEdit};
use indexmap::IndexMap;
use model::action::{Action, DEFAULT_PRIORITY, Marks};
use model::name::Match;
use model::policy::{MAX_RULES, RuleKey};
use protocol::wire::Features;

use crate::attributes::FlowAttributes;
use crate::errors::ErrorCode;
use crate::flow::{Flow, FlowKey, FlowRef};
use crate::layout::SwitchLayout;
use crate::request::{FlowMod, Selector};
use crate::select::Scope;

pub const TOO_OLD: &str =
    "the forwarder is too old for rules, idle timeouts and port-mods; upgrade it";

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
        let policy = Cow::Borrowed(routes.policy());
        Table { routes, candidates, changed: IndexMap::new(), policy }
    }

    fn get<'b>(&'b self, name: &'b [u8]) -> Option<Flow<'b>> {
        let Some(changed) = self.changed.get(name) else {
            return Flow::of(self.routes.route(name)?);
        };
        let (action, attributes) = changed.as_ref()?;
        Some(Flow { key: FlowRef::Name(name), action, attributes: *attributes })
    }

    pub fn attributes(&self, key: &FlowKey) -> Option<FlowAttributes> {
        match key {
            FlowKey::Name(name) => Some(self.get(name)?.attributes),
            FlowKey::Rule(key) => Some(FlowAttributes::of(Some(&self.policy.rules.get(key)?.1))),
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
                let stored =
                    self.routes.routes().filter(|route| !self.changed.contains_key(route.name));
                let changed = self.changed.keys().filter_map(|name| self.get(name));
                read(&mut rules.chain(stored.filter_map(Flow::of).chain(changed).filter(selects)))
            }
        }
    }

    pub fn apply(&mut self, layout: &SwitchLayout, flow_mod: &FlowMod) -> Result<(), ErrorCode> {
        let (selector, new) = match flow_mod {
            FlowMod::Add { key, action, attributes, may_replace } => {
                self.check_add(layout, key, action, attributes, *may_replace)?;
                self.set(key.clone(), Some((action.clone(), *attributes)));
                return Ok(());
            }
            FlowMod::Modify(selector, new) => {
                self.check_action(&new.0)?;
                (selector, Some(new))
            }
            FlowMod::Delete(selector) => (selector, None),
        };
        let changed = |flow: Flow| {
            let (action, form) = new?;
            Some((
                action.marked(flow.action.marks()),
                FlowAttributes { form: *form, ..flow.attributes },
            ))
        };
        let change = |flow: Flow| (flow.to_key(), changed(flow));
        let changes: Vec<_> = self.select(layout, selector, |flows| flows.map(change).collect());
        for (key, flow) in changes {
            self.set(key, flow);
        }
        Ok(())
    }

    fn is_old(&self) -> bool {
        self.routes.switch().lacks(Features::RULES)
    }

    fn check_action(&self, action: &Action) -> Result<(), ErrorCode> {
        let checked = self.routes.switch().check_actions([action].into_iter());
        checked.map_err(|error| ErrorCode::FLOW_FAILED.because(error))
    }

    fn check_add(
        &self,
        layout: &SwitchLayout,
        key: &FlowKey,
        action: &Action,
        attributes: &FlowAttributes,
        may_replace: bool,
    ) -> Result<(), ErrorCode> {
        self.check_action(action)?;
        let idles = attributes.has_idle_timeout();
        // The table-miss flow counts as no rule, and overlaps only itself.
        let rules = || self.policy.rules.keys().filter(|key| **key != MISS);
        let rule = match key {
            FlowKey::Rule(key) if *key != MISS => Some(key),
            _ => None,
        };
        let overlaps = |own: &RuleKey| {
            rules().any(|other| {
                other.priority == own.priority && other.condition.overlaps(&own.condition)
            })
        };
        let old = self.attributes(key);
        Err(match rule {
            _ if self.is_old() && (idles || rule.is_some()) => {
                ErrorCode::FLOW_FAILED.because(TOO_OLD)
            }
            // A watched flow takes an action id of its own.
            None if idles && self.routes.switch().settings.width.most().get() < 8 => {
                ErrorCode::TIMEOUT
            }
            // A name has one route, so it cannot have flows of two priorities.
            None if old.is_some_and(|old| !may_replace || old.priority != attributes.priority) => {
                ErrorCode::OVERLAP
            }
            Some(key) if !may_replace && overlaps(key) => ErrorCode::OVERLAP,
            Some(key) if old.is_none() && rules().count() >= MAX_RULES => {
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
                self.policy.to_mut().rules.insert(key, (action, attributes.to_kept()));
            }
        }
    }

    /// Makes the edit, in which each flow of a name gets the priority mark that the rules call for.
    pub fn into_edit(mut self) -> Edit {
        let old = self.routes.policy();
        let switch = self.routes.switch().id;
        let is_new = |key: &RuleKey| old.rules.keys().all(|old| old.priority != key.priority);
        if self.policy.rules.keys().filter(|key| **key != MISS).any(is_new) {
            for Route { name, action, attributes } in self.routes.routes_with_attributes() {
                let attributes = FlowAttributes::of(attributes);
                let mark = self.policy.mark_for(attributes.priority);
                if mark != DEFAULT_PRIORITY && mark != action.marks().priority {
                    self.changed.entry(name.into()).or_insert(Some((action.clone(), attributes)));
                }
            }
        }
        let mut routes = Vec::new();
        for (name, flow) in self.changed {
            let (action, attributes) = flow.unzip();
            let attributes = attributes.unwrap_or_default();
            let priority = self.policy.mark_for(attributes.priority);
            let action = action.map(|action| action.marked(Marks { priority, ..action.marks() }));
            let kept = (attributes != FlowAttributes::default()).then(|| attributes.to_kept());
            let origin = Origin::Attributed(kept);
            routes.push(RouteEdit { name, switch: Some(switch), action, origin });
        }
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
