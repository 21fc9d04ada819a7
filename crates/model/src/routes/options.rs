//! What the caller knows of a routes file before it is read.

use encoding_rs::Encoding;

use crate::name::Match;
use crate::port::PortName;

/// The caller's expectations of a routes file.
#[derive(Clone, Default)]
pub struct ReadOptions {
    /// The match, if the caller knows it. Otherwise the file's header gives the match.
    pub fields: Option<Match>,
    /// Whether a header that names a field outside `fields` is refused.
    pub exact: bool,
    /// The switches whose columns to read.
    pub switches: Vec<PortName>,
    pub encoding: Option<&'static Encoding>,
}
