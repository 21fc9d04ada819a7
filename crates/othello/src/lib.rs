#![doc = include_str!("../README.md")]

mod builder;
mod cells;
mod error;
mod guard;
mod hash;
mod image;
mod lookup;
mod pages;
mod peel;
mod stash;
pub mod swap;
mod table;

pub use builder::Builder;
pub use cells::CellBits;
pub use error::Error;
pub use lookup::Answer;
pub use table::Table;

use std::sync::atomic;
