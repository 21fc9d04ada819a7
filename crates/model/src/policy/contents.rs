//! A policy as a forwarder gets it, and its encoding in an image or a delta.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use anyhow::{Context, Error, Result, ensure};
use bytes::{Buf, BufMut};

use super::condition::Condition;
use super::port_config::PortConfig;
use crate::action::Action;
use crate::codec::{put_text, take_text};
use crate::port::PortName;

/// The most rules that a switch may be given. The table-miss flow may make one more.
pub const MAX_RULES: usize = 64;

/// What tells a rule from every other rule of its switch.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct RuleKey {
    pub priority: u16,
    pub condition: Condition,
}

impl RuleKey {
    /// Whether this is the table-miss flow, which is among the rules only to be watched.
    pub fn is_miss(&self) -> bool {
        *self == RuleKey::default()
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Rule {
    pub key: RuleKey,
    pub action: Action,
    /// Whether the lcores report that the rule is in use.
    pub is_watched: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Policy {
    pub rules: Vec<Rule>,
    /// The ports that have any flag set.
    pub ports: BTreeMap<PortName, PortConfig>,
}

impl Policy {
    pub fn is_empty(&self) -> bool {
        self.rules.is_empty() && self.ports.is_empty()
    }

    pub fn config(&self, port: &PortName) -> PortConfig {
        self.ports.get(port).copied().unwrap_or_default()
    }

    pub fn put(&self, out: &mut Vec<u8>) {
        out.put_u8(self.rules.len() as u8);
        for Rule { key, action, is_watched } in &self.rules {
            put_text(out, &key.to_string());
            put_text(out, &action.to_string());
            out.put_u8((*is_watched).into());
        }
        out.put_u16_le(self.ports.len() as u16);
        for (port, config) in &self.ports {
            put_text(out, port.as_str());
            out.put_u8(config.bits() as u8);
        }
    }

    pub fn take(bytes: &mut &[u8]) -> Result<Policy> {
        let (mut policy, count) = (Policy::default(), bytes.try_get_u8()?);
        ensure!(usize::from(count) <= MAX_RULES + 1, "it has over {MAX_RULES} rules");
        for _ in 0..count {
            let (key, action) = (take_text(bytes)?.parse()?, take_text(bytes)?.parse()?);
            policy.rules.push(Rule { key, action, is_watched: bytes.try_get_u8()? != 0 });
        }
        for _ in 0..bytes.try_get_u16_le()? {
            let (port, config) =
                (take_text(bytes)?.parse()?, PortConfig::from_bits(bytes.try_get_u8()?.into()));
            policy
                .ports
                .insert(port, config.context("a port has flags that this release does not know")?);
        }
        Ok(policy)
    }
}

impl fmt::Display for RuleKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.priority, self.condition)
    }
}

impl FromStr for RuleKey {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (priority, condition) = text.split_once(' ').context("a rule is cut short")?;
        Ok(RuleKey { priority: priority.parse()?, condition: condition.parse()? })
    }
}
