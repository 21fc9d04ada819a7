//! Where a controller's routes outlast it. [`Store`] is all that the rest knows of that.

mod embedded;
mod interface;

pub use embedded::Embedded;
pub use interface::{Header, Keyspace, Store, Uncertain, Writes};
