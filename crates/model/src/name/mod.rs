//! Names: the fields that make a name, its text form, and the bytes that are hashed.
//!
//! A name's bytes are the bytes of its fields, in the order of the match. Numbers are big-endian,
//! and a field whose size varies starts with its length, so two different names never have the same
//! bytes. Stored tables are built on these bytes, so this encoding can never change.

mod extract;
mod field;
mod list;
mod matching;
mod ndn;
#[cfg(test)]
mod tests;
pub mod usual;
mod value;

pub use extract::{ExtractError, MAX_FIXED, NameExtractor, Origin};
pub use field::{Field, FieldFormat};
pub use list::NameList;
pub use matching::{MAX_FIELDS, MAX_NAME, Match};
