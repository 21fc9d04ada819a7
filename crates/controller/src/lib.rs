//! The controller, which holds the names, makes each change durable, and keeps its switches up to
//! date.
//!
//! The routes are in the RIB (routing information base), which the committer thread owns. The HTTP
//! API, OpenFlow and learning reach that thread through a [`Controller`].
//!
//! This crate is internal to Concise, and its interface may change in any release.

pub mod api;
mod committer;
mod edit;
mod handle;
pub mod learning;
pub mod openflow;
pub mod rib;
pub mod store;

pub use edit::Edit;
pub use handle::{CommitterThread, Controller, MAX_SWITCHES, Outcome};
