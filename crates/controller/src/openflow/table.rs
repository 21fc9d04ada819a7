//! A switch's routes as a flow table: which flows a request selects, and what flow-mods do to them.

use indexmap::IndexMap;
use model::action::Action;

use super::layout::SwitchLayout;
use super::request::{FlowMod, Selector};
use super::wire::{ANY, ErrorCode, port};
use super::{actions, oxm};
use crate::edit::{Edit, FlowAttributes, MISS, Origin, RouteEdit};
use crate::rib::{Flow, SwitchView};

/// Where the flows that a selector selects can be.
pub enum Scope {
    Nowhere,
    Name(Vec<u8>),
    /// Every flow must be examined.
    Anywhere,
}

impl Selector {
    pub fn scope(&self, layout: &SwitchLayout) -> Scope {
        let Selector { pattern, priority, .. } = self;
        match (pattern.to_name(layout), priority) {
            // A non-strict pattern needs every field to select just one name, because routes that
            // did not come from OpenFlow may set a field that the pattern leaves out.
            (Ok(name), _) if priority.is_some() || pattern.has_all(&layout.fields) => {
                Scope::Name(name)
            }
            (_, Some(_)) if pattern.is_empty() => Scope::Name(MISS.into()),
            (_, Some(_)) => Scope::Nowhere,
            (_, None) => Scope::Anywhere,
        }
    }

    /// Whether a flow meets the criteria other than the pattern.
    fn admits(&self, layout: &SwitchLayout, flow: &Flow) -> bool {
        let Selector { priority, cookie, cookie_mask, out_port, out_group, .. } = self;
        let out_port = if *out_port == port::ALL { &port::FLOOD } else { out_port };
        let outputs = || actions::outputs(layout, flow.action);
        priority.is_none_or(|priority| priority == flow.attributes.priority)
            && (flow.attributes.cookie ^ cookie) & cookie_mask == 0
            && (*out_port == ANY || outputs().is_some_and(|ports| ports.contains(out_port)))
            && (*out_group == ANY || *out_group == 0 && outputs().is_none())
    }

    /// Whether a selector whose scope is [`Scope::Anywhere`] selects `flow`.
    pub fn selects(&self, layout: &SwitchLayout, flow: &Flow) -> bool {
        let is_covered = self.pattern.is_empty()
            || flow.name != MISS && self.pattern.covers(&oxm::of_name(layout, flow.name));
        is_covered && self.admits(layout, flow)
    }
}

impl FlowMod {
    /// The selector, if this flow-mod must examine every flow.
    pub fn scan(&self, layout: &SwitchLayout) -> Option<&Selector> {
        let (FlowMod::Modify(selector, _) | FlowMod::Delete(selector)) = self else { return None };
        matches!(selector.scope(layout), Scope::Anywhere).then_some(selector)
    }
}

pub struct Table<'a> {
    layout: &'a SwitchLayout,
    routes: SwitchView<'a>,
    /// The names that a scan examines, if an earlier scan has narrowed them down.
    candidates: Option<&'a [Vec<u8>]>,
    /// The flows that earlier flow-mods of this edit have set or removed.
    changed: IndexMap<Vec<u8>, Option<(Action, FlowAttributes)>>,
}

impl<'a> Table<'a> {
    pub fn new(
        layout: &'a SwitchLayout,
        routes: SwitchView<'a>,
        candidates: Option<&'a [Vec<u8>]>,
    ) -> Self {
        Table { layout, routes, candidates, changed: IndexMap::new() }
    }

    fn get<'b>(&'b self, name: &'b [u8]) -> Option<Flow<'b>> {
        match self.changed.get(name) {
            Some(changed) => changed.as_ref().map(|(action, attributes)| Flow {
                name,
                action,
                attributes: *attributes,
            }),
            None => self.routes.flow(name),
        }
    }

    /// Passes `read` the flows that `selector` selects.
    pub fn select<T>(
        &self,
        selector: &Selector,
        read: impl FnOnce(&mut dyn Iterator<Item = Flow>) -> T,
    ) -> T {
        let selects = |flow: &Flow| selector.selects(self.layout, flow);
        match (selector.scope(self.layout), self.candidates) {
            (Scope::Nowhere, _) => read(&mut std::iter::empty()),
            (Scope::Name(name), _) => read(
                &mut self.get(&name).into_iter().filter(|flow| selector.admits(self.layout, flow)),
            ),
            (Scope::Anywhere, Some(names)) => {
                read(&mut names.iter().filter_map(|name| self.get(name)).filter(selects))
            }
            (Scope::Anywhere, None) => {
                let stored =
                    self.routes.flows().filter(|flow| !self.changed.contains_key(flow.name));
                read(
                    &mut stored
                        .chain(self.changed.keys().filter_map(|name| self.get(name)))
                        .filter(selects),
                )
            }
        }
    }

    pub fn apply(&mut self, flow_mod: &FlowMod) -> Result<(), ErrorCode> {
        let (selector, action) = match flow_mod {
            FlowMod::Add { name, action, attributes, may_replace } => {
                // A name has one route, so it cannot have flows of two priorities.
                if self.get(name).is_some_and(|old| {
                    !may_replace || old.attributes.priority != attributes.priority
                }) {
                    return Err(ErrorCode::OVERLAP);
                }
                self.changed.insert(name.clone(), Some((action.clone(), *attributes)));
                return Ok(());
            }
            FlowMod::Modify(selector, action) => (selector, Some(action)),
            FlowMod::Delete(selector) => (selector, None),
        };
        let change = |flow: Flow| {
            (flow.name.to_vec(), action.map(|action| (action.clone(), flow.attributes)))
        };
        let changes: Vec<_> = self.select(selector, |flows| flows.map(change).collect());
        self.changed.extend(changes);
        Ok(())
    }

    pub fn into_edit(self) -> Edit {
        let edit = |(name, flow): (_, Option<(Action, FlowAttributes)>)| {
            let (action, attributes) = flow.unzip();
            RouteEdit {
                name,
                switch: Some(self.routes.switch().id),
                action,
                origin: Origin::Flow(attributes.unwrap_or_default()),
            }
        };
        Edit::Routes(self.changed.into_iter().map(edit).collect())
    }
}
