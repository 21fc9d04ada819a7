//! The RIB, which holds every switch's routes in the store, in memory and as Othello tables. This
//! module has no sockets or threads.
//!
//! Any thread may read the [`Rib`], under a lock. Only the [`RibWriter`] changes it.

mod actions;
mod assemble;
mod attribute_map;
mod balancer;
mod contents;
mod feed;
mod guards;
#[cfg(test)]
mod history_tests;
mod ledger;
mod persist;
mod preview;
mod receipts;
mod record;
mod rollback;
mod settings;
mod switch_record;
#[cfg(test)]
mod tests;
mod transaction;
mod update;
mod writer;

pub(crate) use actions::watched;
pub use contents::{Listing, Rib, Route, SwitchView};
pub use feed::{Diff, Follower};
pub use settings::Removal;
pub use transaction::Changes;
pub use update::TableUpdate;
pub use writer::RibWriter;
