//! The number by which a forwarder reports that a flow is in use.

use super::contents::RuleKey;

/// A hash that stands for a flow in a report. Two flows that share one keep each other alive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FlowTag(pub u64);

impl FlowTag {
    /// The 64-bit FNV-1a hash of a route's name.
    pub fn of_name(name: &[u8]) -> FlowTag {
        let step = |hash: u64, &byte: &u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
        FlowTag(name.iter().fold(0xcbf2_9ce4_8422_2325, step))
    }

    pub fn of_rule(key: &RuleKey) -> FlowTag {
        FlowTag::of_name(key.to_string().as_bytes())
    }
}
