#![doc = include_str!("../README.md")]

mod builder;
mod cells;
mod control;
mod delta;
mod error;
mod guard;
mod hash;
mod image;
mod lookup;
#[cfg(all(test, loom))]
mod model;
mod pages;
mod peel;
mod stash;
pub mod swap;
mod table;
mod writer;

pub use builder::{Builder, MAX_NAMES};
pub use cells::CellBits;
pub use control::{Batch, Control, Row, Update};
pub use delta::Delta;
pub use error::Error;
pub use lookup::Answer;
pub use table::Table;
pub use writer::Writer;

#[cfg(loom)]
use loom::sync::atomic;
#[cfg(not(loom))]
use std::sync::atomic;
