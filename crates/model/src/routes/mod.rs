//! Routes files: reading them as people save them, and writing them so that they read back.

mod build;
mod cell;
mod contents;
mod errors;
mod layout;
mod options;
mod read;
#[cfg(test)]
mod tests;
pub mod text;
mod write;

pub use contents::Routes;
pub use options::ReadOptions;
pub use write::Writer;
