//! Generated names and frames, for `concise traffic` and for tests.

mod compose;
pub mod generate;

pub use compose::Composer;
