//! The errors, and the checks of a cell's width that give two of them.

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
        /// The value.
        value: u32,
        /// The width of the cells.
        bits: CellBits,
    },
    /// One name was given two values.
    #[error("entries {first} and {second} give one name two values")]
    Conflict {
        /// The position of the earlier entry.
        first: usize,
        /// The position of the later one.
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
        "the delta is for version {base} of its table, and this is version {version}, or another table"
    )]
    OutOfStep {
        /// The version that the delta applies to.
        base: u64,
        /// The table's.
        version: u64,
    },
    /// The width asked for is not one of the six.
    #[error("cells have 1, 2, 4, 8, 16 or 32 bits")]
    CellBits,
    /// The number of cells for each name is out of range.
    #[error("a table takes {} to {} cells a name", CELLS_PER_NAME.start(), CELLS_PER_NAME.end())]
    CellsPerName,
    /// The names collided under every seed tried, so they were picked for these seeds.
    #[error("the names collide under this seed; choose another")]
    Collision,
    /// The bytes are cut short, corrupt or of another kind.
    #[error("{0}")]
    Damaged(&'static str),
    /// The bytes come from a later release.
    #[error("it has {what} {found}, which only a newer release can read")]
    Newer {
        /// What is too new: the format or the hash.
        what: &'static str,
        /// Its number.
        found: u8,
    },
}

impl From<bytes::TryGetError> for Error {
    fn from(_: bytes::TryGetError) -> Self {
        Error::Damaged("it is cut short")
    }
}

impl CellBits {
    /// The width of `bits` bits, if it is one of the six.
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
