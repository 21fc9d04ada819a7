#![doc = include_str!("../README.md")]
#![warn(missing_docs, clippy::len_without_is_empty)]

mod answer;
mod atomic;
mod builder;
mod cell_bits;
#[doc(hidden)]
mod cells;
mod control;
mod delta;
mod error;
#[doc(hidden)]
mod guard;
#[doc(hidden)]
mod hash;
mod image;
#[doc(hidden)]
mod kernel;
mod limits;
#[doc(hidden)]
mod lookup;
#[cfg(all(test, loom))]
mod model;
#[doc(hidden)]
mod pages;
#[doc(hidden)]
pub mod parts;
mod peel;
#[doc(hidden)]
mod prefetch;
mod stash;
pub mod swap;
mod table;
mod writer;

pub use answer::Answer;
pub use builder::Builder;
pub use cell_bits::CellBits;
pub use control::{Batch, Control, Row, Update};
pub use delta::Delta;
pub use error::Error;
pub use limits::MAX_NAMES;
#[doc(hidden)]
pub use prefetch::Prefetch;
pub use table::Table;
pub use writer::Writer;
