//! Finds out which entries of a switch's table are still in use, such as stations, flows and pins.
//!
//! The table holds no names, so the lcores can keep no timestamp for an entry. Instead, an entry
//! that has not been heard of for a while becomes *watched*. It forwards as before, but its action
//! has a mark, which makes the lcores report its next use. An entry that stays watched and
//! unreported for its whole timeout is idle. Time in which a report may have been lost never counts.
//!
//! [`Entries`] is the state machine. A [`Watcher`] connects it to a clock and a switch.

mod entries;
#[cfg(test)]
pub(crate) mod tests;
mod watcher;

pub use entries::{Entries, Watch};
pub use watcher::{PART, Reports, Wake, Watcher};
