//! What OpenFlow adds to routes: the attributes of flows, and each switch's rules and port
//! configuration. docs/formats.md gives their stored form.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Error, Result};
use indexmap::IndexMap;
use model::action::{Action, DEFAULT_PRIORITY};
use model::policy::{FlowTag, PortConfig, RuleKey};
use model::port::PortName;

/// The name of OpenFlow's table-miss flow, which applies to every frame without a route. This name
/// cannot clash with a route, because no frame's name is empty.
pub const MISS: &[u8] = &[];

/// What tells a flow from every other flow of its switch.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum FlowKey {
    Name(Vec<u8>),
    Rule(RuleKey),
}

impl FlowKey {
    /// The tag under which a forwarder reports the flow. It gets the table-miss flow as a rule.
    pub fn tag(&self) -> FlowTag {
        match self {
            FlowKey::Name(name) if name == MISS => FlowTag::of_rule(&RuleKey::default()),
            FlowKey::Name(name) => FlowTag::of_name(name),
            FlowKey::Rule(key) => FlowTag::of_rule(key),
        }
    }
}

/// What a flow has in addition to its match and its action.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FlowAttributes {
    pub priority: u16,
    pub cookie: u64,
    /// `None` if the flow has no timeout, and no client is told of its removal.
    pub lifetime: Option<Lifetime>,
}

impl Default for FlowAttributes {
    fn default() -> Self {
        FlowAttributes { priority: DEFAULT_PRIORITY, cookie: 0, lifetime: None }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Lifetime {
    /// The timeouts in seconds, or zero for none.
    pub idle: u16,
    pub hard: u16,
    pub reports_removal: bool,
    /// When the flow was added, in microseconds since 1970.
    pub added: u64,
}

impl Lifetime {
    pub fn now() -> u64 {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64
    }

    pub fn age(&self, now: u64) -> Duration {
        Duration::from_micros(now.saturating_sub(self.added))
    }
}

/// What has become of a flow that has a lifetime, or had one.
pub type LifetimeChange = (FlowKey, Fate);

pub enum Fate {
    Timed(FlowAttributes),
    /// The flow was replaced by one without a lifetime.
    Permanent,
    Removed,
}

#[derive(Clone, Debug, PartialEq)]
pub struct FlowRecord {
    pub attributes: FlowAttributes,
    /// The action of a rule or of the table-miss flow. Any other flow has its route's.
    pub action: Option<Box<Action>>,
}

impl FlowRecord {
    /// The record for the flow of a name, unless it needs none.
    pub fn of(name: &[u8], action: &Action, attributes: FlowAttributes) -> Option<FlowRecord> {
        let action = (name == MISS).then(|| Box::new(action.bare().clone()));
        (attributes != FlowAttributes::default()).then_some(FlowRecord { attributes, action })
    }

    pub fn has_idle_timeout(&self) -> bool {
        self.attributes.lifetime.is_some_and(|lifetime| lifetime.idle > 0)
    }
}

impl fmt::Display for FlowRecord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.attributes.priority, self.attributes.cookie)?;
        if let Some(Lifetime { idle, hard, reports_removal, added }) = self.attributes.lifetime {
            write!(f, " lifetime={idle},{hard},{reports_removal},{added}")?;
        }
        self.action.iter().try_for_each(|action| write!(f, " {action}"))
    }
}

impl FromStr for FlowRecord {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut rest = text;
        let mut take = |prefix, end| {
            let word = rest.strip_prefix(prefix).filter(|rest| !rest.is_empty())?;
            let (word, after) = word.split_once(end).unwrap_or((word, ""));
            rest = after;
            Some(word)
        };
        let short = "a flow's record is cut short";
        let (priority, cookie) =
            (take("", ' ').context(short)?.parse()?, take("", ' ').context(short)?.parse()?);
        let lifetime = match take("lifetime=", ',') {
            None => None,
            Some(idle) => Some(Lifetime {
                idle: idle.parse()?,
                hard: take("", ',').context(short)?.parse()?,
                reports_removal: take("", ',').context(short)?.parse()?,
                added: take("", ' ').context(short)?.parse()?,
            }),
        };
        let action = (!rest.is_empty()).then(|| rest.parse().map(Box::new)).transpose()?;
        Ok(FlowRecord { attributes: FlowAttributes { priority, cookie, lifetime }, action })
    }
}

/// One switch's rules, and the configuration of each of its ports that has any flag set.
#[derive(Clone, Default, PartialEq)]
pub struct SwitchPolicy {
    pub rules: IndexMap<RuleKey, FlowRecord>,
    pub ports: BTreeMap<PortName, PortConfig>,
}

impl SwitchPolicy {
    /// The priority to mark a route of `priority` with. The default one needs no mark, so that
    /// stands for every priority from which no rule separates it.
    pub fn mark_for(&self, priority: u16) -> u16 {
        let separates =
            |rule: &RuleKey| (rule.priority > priority) != (rule.priority > DEFAULT_PRIORITY);
        if self.rules.keys().any(separates) { priority } else { DEFAULT_PRIORITY }
    }

    /// The keys and the texts to store.
    pub fn entries(&self) -> Vec<(String, String)> {
        let rules =
            self.rules.iter().map(|(key, record)| (format!("rule {key}"), record.to_string()));
        rules
            .chain(
                self.ports
                    .iter()
                    .map(|(port, config)| (format!("port {port}"), config.bits().to_string())),
            )
            .collect()
    }

    pub fn read_entry(&mut self, key: &str, text: &str) -> Result<()> {
        if let Some(port) = key.strip_prefix("port ") {
            self.ports.insert(
                port.parse()?,
                PortConfig::from_bits(text.parse()?).context("a port has unknown flags")?,
            );
        } else {
            self.rules.insert(
                key.strip_prefix("rule ").context("a policy has an unknown key")?.parse()?,
                text.parse()?,
            );
        }
        Ok(())
    }
}
