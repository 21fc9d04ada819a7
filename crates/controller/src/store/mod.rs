//! Durable storage for a controller's routes. The RIB uses it only through the [`Store`] trait.

mod embedded;
mod failure;
mod interface;

pub use embedded::Embedded;
pub use interface::{Header, Keyspace, Store, Uncertain, Writes};
