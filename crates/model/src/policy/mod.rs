//! What OpenFlow sets beside a switch's table: a few rules, and the configuration of its ports.

mod condition;
mod contents;
mod flow_tag;
mod port_config;

pub use condition::Condition;
pub use contents::{MAX_RULES, Policy, Rule, RuleKey};
pub use flow_tag::FlowTag;
pub use port_config::PortConfig;
