//! What OpenFlow sets beside a switch's table: a few rules, and the configuration of its ports.

mod condition;
mod contents;
mod port_config;
mod usage;

pub use condition::Condition;
pub use contents::{MAX_RULES, Policy, Rule, RuleKey};
pub use port_config::PortConfig;
pub use usage::{FlowTag, Usage};
