//! A switch's routes as a flow table: which flows a request selects, and what flow-mods do to them.

use indexmap::IndexMap;
use model::action::Action;

use super::layout::SwitchLayout;
use super::request::{FlowMod, Selector};
use super::wire::{ANY, ErrorCode, port};
use super::{actions, oxm};
use crate::edit::{Edit, FlowAttributes, MISS, Origin, RouteEdit, SwitchId};
use crate::rib::{Flow, Rib};

pub struct Table<'a> {
    layout: &'a SwitchLayout,
    rib: &'a Rib,
    switch: SwitchId,
    /// The flows that earlier flow-mods of this edit have set or removed.
    changed: IndexMap<Vec<u8>, Option<(Action, FlowAttributes)>>,
}

impl<'a> Table<'a> {
    pub fn new(layout: &'a SwitchLayout, rib: &'a Rib, switch: SwitchId) -> Self {
        Table { layout, rib, switch, changed: IndexMap::new() }
    }

    fn get<'b>(&'b self, name: &'b [u8]) -> Option<Flow<'b>> {
        match self.changed.get(name) {
            Some(changed) => changed.as_ref().map(|(action, attributes)| Flow {
                name,
                action,
                attributes: *attributes,
            }),
            None => self.rib.flow(self.switch, name),
        }
    }

    /// Passes `read` the flows that `selector` selects. A selector that gives a whole name takes
    /// one lookup, and any other selector takes a scan.
    pub fn select<T>(
        &self,
        selector: &Selector,
        read: impl FnOnce(&mut dyn Iterator<Item = Flow>) -> T,
    ) -> T {
        let Selector { pattern, priority, cookie, cookie_mask, out_port, out_group } = selector;
        let out_port = if *out_port == port::ALL { &port::FLOOD } else { out_port };
        let fits = |flow: &Flow| {
            let outputs = || actions::outputs(self.layout, flow.action);
            priority.is_none_or(|priority| priority == flow.attributes.priority)
                && (flow.attributes.cookie ^ cookie) & cookie_mask == 0
                && (*out_port == ANY || outputs().is_some_and(|ports| ports.contains(out_port)))
                && (*out_group == ANY || *out_group == 0 && outputs().is_none())
        };
        let name = match (pattern.to_name(self.layout), priority) {
            // A non-strict pattern needs every field to select just one name, because routes that
            // did not come from OpenFlow may set a field that the pattern leaves out.
            (Ok(name), _) if priority.is_some() || pattern.has_all(&self.layout.fields) => name,
            (_, Some(_)) if pattern.is_empty() => MISS.into(),
            (_, Some(_)) => return read(&mut std::iter::empty()),
            (_, None) => {
                let stored = self
                    .rib
                    .flows(self.switch)
                    .filter(|flow| !self.changed.contains_key(flow.name));
                let all = stored.chain(self.changed.keys().filter_map(|name| self.get(name)));
                let is_covered = |flow: &Flow| {
                    pattern.is_empty()
                        || flow.name != MISS
                            && pattern.covers(&oxm::of_name(self.layout, flow.name))
                };
                return read(&mut all.filter(is_covered).filter(fits));
            }
        };
        read(&mut self.get(&name).into_iter().filter(fits))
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
                switch: Some(self.switch),
                action,
                origin: Origin::Flow(attributes.unwrap_or_default()),
            }
        };
        Edit::Routes(self.changed.into_iter().map(edit).collect())
    }
}
