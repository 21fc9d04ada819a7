//! The arrays A and B, end to end, at any of the six widths.

#[cfg_attr(loom, path = "model.rs")]
mod raw;

use std::fmt;
use std::str::FromStr;

pub(crate) use raw::{Cells, View};

use crate::Error;

/// Evaluates `$body` with the width as the constant `$name`, so that each width gets its own code.
macro_rules! with_bits {
    ($bits:expr, $name:ident => $body:expr) => {
        $crate::cells::with_bits!($bits, $name => $body, 1 2 4 8 16 32)
    };
    ($bits:expr, $name:ident => $body:expr, $($width:literal)*) => {
        match $bits.get() {
            $($width => {
                const $name: u32 = $width;
                $body
            })*
            _ => unreachable!("there are six widths"),
        }
    };
}
pub(crate) use with_bits;

/// The width of a cell: 1, 2, 4, 8, 16 or 32 bits, so that none straddles a word.
///
/// The bits that the values leave free catch unknown names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CellBits(u8);

impl CellBits {
    /// The width of `bits` bits, if it is one of the six.
    pub fn new(bits: u32) -> Result<Self, Error> {
        match bits {
            1 | 2 | 4 | 8 | 16 | 32 => Ok(CellBits(bits as u8)),
            _ => Err(Error::CellBits),
        }
    }

    /// The number of bits.
    pub fn get(self) -> u32 {
        self.0.into()
    }

    /// How many different values such cells hold: 2<sup>bits</sup>, but two fewer in 32 bits.
    pub fn values(self) -> u32 {
        self.mask().saturating_add(1).min(u32::MAX - 1)
    }

    pub(crate) fn check(self, value: u32) -> Result<(), Error> {
        if value < self.values() { Ok(()) } else { Err(Error::ValueTooWide { value, bits: self }) }
    }

    pub(crate) fn mask(self) -> u32 {
        u32::MAX >> (32 - self.0)
    }

    /// The bytes that `cells` cells fill.
    pub(crate) fn bytes(self, cells: usize) -> usize {
        (cells * usize::from(self.0)).div_ceil(8)
    }
}

impl Default for CellBits {
    /// 16 bits.
    fn default() -> Self {
        CellBits(16)
    }
}

impl FromStr for CellBits {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        CellBits::new(text.parse().map_err(|_| Error::CellBits)?)
    }
}

impl fmt::Display for CellBits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
