//! Which flows a request selects.

use crate::flow::Flow;
use crate::form::Instructions;
use crate::layout::SwitchLayout;
use crate::request::{FlowMod, Selector};
use crate::wire::ANY;
use crate::{actions, oxm};

/// Among which names a selector may select flows. The rules are few, and are always examined.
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
            (_, Some(_)) if pattern.in_port() == Some(oxm::UNNUMBERED) => Scope::Anywhere,
            (_, Some(_)) => Scope::Nowhere,
            (_, None) => Scope::Anywhere,
        }
    }

    /// Whether a flow meets the criteria other than the pattern.
    pub fn admits(&self, layout: &SwitchLayout, flow: &Flow) -> bool {
        let Selector { priority, cookie, cookie_mask, out_port, out_group, .. } = self;
        let instructions = || actions::instructions(layout, flow.action, flow.attributes.form);
        let has_output = |own: Instructions| own.outputs().any(|number| number == *out_port);
        priority.is_none_or(|priority| priority == flow.attributes.priority)
            && (flow.attributes.cookie ^ cookie) & cookie_mask == 0
            && (*out_port == ANY || instructions().is_some_and(has_output))
            && (*out_group == ANY || *out_group == 0 && instructions().is_none())
    }

    /// Whether this selects `flow`, which is a rule or is within [`Scope::Anywhere`].
    pub fn selects(&self, layout: &SwitchLayout, flow: &Flow) -> bool {
        let is_strict = self.priority.is_some();
        let is_covered = self.pattern.is_empty() && !is_strict || {
            let own = oxm::of_flow(layout, flow.key);
            self.pattern.covers(&own) && (!is_strict || self.pattern.len() == own.len())
        };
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
