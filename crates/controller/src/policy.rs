//! All that a switch does apart from its routes. docs/formats.md gives the stored form.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use indexmap::IndexMap;
use model::action::{Action, DEFAULT_PRIORITY};
use model::policy::{Condition, Policy, PortConfig, Rule, RuleKey};
use model::port::PortName;
use model::table::Defaults;

use crate::attributes::{Attributes, ReadAttributes};

/// The lowest rule, which takes every frame without a route, in place of the defaults.
pub static MISS: RuleKey = RuleKey { priority: 0, condition: Condition(None) };

#[derive(Clone, Default, PartialEq)]
pub struct SwitchPolicy {
    pub rules: IndexMap<RuleKey, (Action, Attributes)>,
    pub defaults: Defaults,
    /// The ports that have any flag set.
    pub ports: BTreeMap<PortName, PortConfig>,
}

impl SwitchPolicy {
    pub fn miss(&self) -> Option<&Action> {
        self.rules.get(&MISS).map(|(action, _)| action)
    }

    /// The priority to mark a route of `priority` with. The default one needs no mark, so that
    /// stands for every priority from which no rule separates it.
    pub fn mark_for(&self, priority: u16) -> u16 {
        let separates =
            |rule: &RuleKey| (rule.priority > priority) != (rule.priority > DEFAULT_PRIORITY);
        if self.rules.keys().any(separates) { priority } else { DEFAULT_PRIORITY }
    }

    /// The rules and ports as a forwarder gets them. [`MISS`] travels apart, and is among the rules
    /// only to be watched.
    pub(crate) fn for_forwarder(&self) -> Policy {
        let mut rules = Vec::new();
        for (key, (action, attributes)) in &self.rules {
            let is_watched = attributes.is_watchable;
            if is_watched || *key != MISS {
                rules.push(Rule { key: key.clone(), action: action.clone(), is_watched });
            }
        }
        rules.sort_by_key(|rule| rule.key == MISS);
        Policy { rules, ports: self.ports.clone() }
    }

    pub(crate) fn rule_text(&self, key: &RuleKey) -> Option<String> {
        self.rules.get(key).map(|(action, attributes)| format!("{} {action}", attributes.text))
    }

    /// The keys and the texts to store. [`MISS`] and the defaults are stored elsewhere.
    pub(crate) fn entries(&self) -> Vec<(String, String)> {
        let rule = |key| Some((format!("rule {key}"), self.rule_text(key)?));
        let rules = self.rules.keys().filter(|key| **key != MISS).filter_map(rule);
        let port =
            |(port, config): (_, &PortConfig)| (format!("port {port}"), config.bits().to_string());
        rules.chain(self.ports.iter().map(port)).collect()
    }

    pub(crate) fn read_rule(
        &mut self,
        key: RuleKey,
        text: &str,
        read: ReadAttributes,
    ) -> Result<()> {
        let (attributes, action) = read(text)?;
        self.rules.insert(key, (action.parse()?, attributes));
        Ok(())
    }

    pub(crate) fn read_entry(&mut self, key: &str, text: &str, read: ReadAttributes) -> Result<()> {
        if let Some(rule) = key.strip_prefix("rule ") {
            return self.read_rule(rule.parse()?, text, read);
        }
        let port = key.strip_prefix("port ").context("a policy has an unknown key")?;
        let config = PortConfig::from_bits(text.parse()?).context("a port has unknown flags")?;
        self.ports.insert(port.parse()?, config);
        Ok(())
    }
}
