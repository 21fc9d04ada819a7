//! What a source of routes, such as OpenFlow, keeps beside a route or a rule.

use anyhow::Result;

/// The controller stores the text and never reads it. The other fields are what the text means for
/// the table.
#[derive(Clone, Debug, PartialEq)]
pub struct Attributes {
    pub text: Box<str>,
    /// The rank against the switch's rules.
    pub priority: u16,
    /// Whether the source asks if the route or the rule is still in use.
    pub is_watchable: bool,
}

/// Reads the attributes that a stored text starts with, and also returns the rest of the text.
pub type ReadAttributes = fn(&str) -> Result<(Attributes, &str)>;
