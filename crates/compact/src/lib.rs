#![doc = include_str!("../README.md")]

mod build;
mod builder;
mod delta;
mod image;
mod kernel;
#[cfg(all(test, loom))]
mod model;
mod occupancy;
mod shape;
mod state;
mod table;
mod writer;

pub use builder::Builder;
pub use delta::Delta;
pub use image::MAGIC;
pub use othello::{Answer, Batch, CellBits, Error, Row};
pub use state::{Control, Update};
pub use table::Table;
pub use writer::Writer;
