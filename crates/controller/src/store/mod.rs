//! Durable storage for a controller's routes. The RIB uses it only through the [`Store`] trait.

mod embedded;
mod failure;
mod format;
mod interface;
mod memory;
mod run;

pub use embedded::Embedded;
pub(crate) use format::Format;
pub use interface::{Header, Keyspace, Store, Texts, Writes};
pub use memory::Memory;
pub(crate) use memory::{Patch, patches};
pub(crate) use run::Run;
