//! The classifier: a burst of frames goes in, and a verdict for each frame comes out.
//!
//! This crate is internal to Concise, and its interface may change in any release.

mod classifier;
mod fib;
mod flood_limit;
mod resolve;
mod rules;
mod slow_path;
mod switch;
#[cfg(test)]
mod tests;
mod usage;
mod verdict;
mod vlans;

pub use classifier::{Classifier, MAX_FRAMES, MacLookup, OwnTable};
pub use fib::Fib;
pub use flood_limit::FloodLimit;
pub use resolve::ResolvedAction;
pub use rules::PortRules;
pub use slow_path::is_refused;
pub use switch::{PortInfo, Switch};
pub use verdict::{DropReason, Verdict};
pub use vlans::{Barred, Vlans};
