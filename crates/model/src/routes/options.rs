//! What the caller knows of a routes file before it is read.

use encoding_rs::Encoding;

use crate::name::Match;
use crate::port::PortName;

/// What is known of a file before it is read.
#[derive(Clone, Default)]
pub struct ReadOptions {
    pub fields: Option<Match>,
    /// The header may name no other field than those.
    pub exact: bool,
    /// The switches whose columns to read.
    pub switches: Vec<PortName>,
    pub encoding: Option<&'static Encoding>,
}
