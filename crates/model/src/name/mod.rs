//! Names: which fields make one, and its forms as text and as the bytes that are hashed.
//!
//! A name's bytes are its fields' in the order of the match. Numbers are big-endian, and a field whose
//! size varies starts with its length, so no two names share their bytes. Tables are built on these
//! bytes, so they can never change.

mod extract;
mod field;
mod list;
mod matching;
mod ndn;
#[cfg(test)]
mod tests;
mod value;

pub use extract::{ExtractError, MAX_FIXED, NameExtractor};
pub use field::{Field, FieldFormat};
pub use list::NameList;
pub use matching::{MAX_FIELDS, MAX_NAME, Match};
