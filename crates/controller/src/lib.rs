//! The controller, which holds the names, makes each change durable, and keeps its switches up to
//! date.
//!
//! The routes are in the RIB (routing information base), which only the committer thread changes.
//! The HTTP API, OpenFlow, learning and the balancer reach both through a [`Controller`].
//!
//! This crate is internal to Concise, and its interface may change in any release.

pub mod api;
pub mod attributes;
pub mod balancer;
pub mod cluster;
mod committer;
mod counts;
mod edit;
mod error;
pub mod etcd;
pub mod fleet;
mod handle;
pub mod history;
pub mod learning;
mod outcome;
pub mod policy;
pub mod rib;
mod role;
mod sessions;
pub mod status;
pub mod store;
mod switch_handle;
mod terms;
pub mod usage;

pub use edit::{Edit, Origin, RouteEdit};
pub use error::{Cause, ChangeError};
pub use handle::{CommitterThread, Controller};
pub use outcome::{Example, Examples, Outcome};
pub use role::Role;
pub use switch_handle::SwitchHandle;
pub use terms::RemovalLimit;
