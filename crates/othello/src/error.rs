//! The crate's error type, and the methods of `CellBits` that can fail.

use std::str::FromStr;

use crate::cell_bits::CellBits;
use crate::limits::{CELLS_PER_NAME, MAX_NAMES};

/// Why a table could not be built, read or changed.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A value needs more bits than a cell has.
    #[error("the value {value} does not fit {bits}-bit cells")]
    ValueTooWide {
        /// The value that does not fit.
        value: u32,
        /// The width of the cells.
        bits: CellBits,
    },
    /// One name was given two values.
    #[error("entries {first} and {second} give one name two values")]
    Conflict {
        /// The position of the earlier entry.
        first: usize,
        /// The position of the later entry.
        second: usize,
    },
    /// There are more names than a table can index.
    #[error("a table holds at most {MAX_NAMES} names")]
    TooManyNames,
    /// A [`Control`](crate::Control) cannot store a name this long.
    #[error("a name must be shorter than 16 MiB")]
    NameTooLong,
    /// A delta is for another table, or for another version of this one.
    #[error(
        "the delta is for another table or version: it applies to version {base}, and this table \
         has version {version}"
    )]
    OutOfStep {
        /// The version that the delta applies to.
        base: u64,
        /// The version that the table has.
        version: u64,
    },
    /// The requested cell width is not 1, 2, 4, 8, 16 or 32 bits.
    #[error("cells have 1, 2, 4, 8, 16 or 32 bits")]
    CellBits,
    /// The number of cells for each name is out of range.
    #[error("a table has {} to {} cells per name", CELLS_PER_NAME.start(), CELLS_PER_NAME.end())]
    CellsPerName,
    /// The names collided under every seed that was tried. That does not happen by chance, so the
    /// names were chosen to collide under these seeds.
    #[error("the names collide under this seed; choose another seed")]
    Collision,
    /// The bytes are truncated or corrupt, or are not in this format.
    #[error("{0}")]
    Damaged(&'static str),
    /// The bytes come from a later release.
    #[error("it has {what} {found}, which only a newer release can read")]
    Newer {
        /// The part that is too new: the format or the hash.
        what: &'static str,
        /// The number of that format or hash.
        found: u8,
    },
}

impl From<bytes::TryGetError> for Error {
    fn from(_: bytes::TryGetError) -> Self {
        Error::Damaged("it is cut short")
    }
}

impl CellBits {
    /// Returns the width of `bits` bits, which must be 1, 2, 4, 8, 16 or 32.
    pub fn new(bits: u32) -> Result<Self, Error> {
        match bits {
            1 | 2 | 4 | 8 | 16 | 32 => Ok(CellBits(bits as u8)),
            _ => Err(Error::CellBits),
        }
    }

    pub(crate) fn check(self, value: u32) -> Result<(), Error> {
        if value < self.values() { Ok(()) } else { Err(Error::ValueTooWide { value, bits: self }) }
    }
}

impl FromStr for CellBits {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        CellBits::new(text.parse().map_err(|_| Error::CellBits)?)
    }
}
