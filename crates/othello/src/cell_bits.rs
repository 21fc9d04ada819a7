//! The width of a cell.

use std::fmt;

/// Evaluates `$body` with the width as the constant `$name`, so each width gets its own code.
#[doc(hidden)]
#[macro_export]
macro_rules! with_bits {
    ($bits:expr, $name:ident => $body:expr) => {
        $crate::with_bits!($bits, $name => $body, 1 2 4 8 16 32)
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

/// The width of a cell: 1, 2, 4, 8, 16 or 32 bits, so that no cell straddles two words.
///
/// Bits that the values do not need serve to detect unknown names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CellBits(pub(crate) u8);

impl CellBits {
    /// The number of bits.
    pub fn get(self) -> u32 {
        self.0.into()
    }

    /// How many different values a cell of this width holds. That is 2<sup>bits</sup>, except that
    /// a 32-bit cell holds two fewer.
    pub fn values(self) -> u32 {
        self.mask().saturating_add(1).min(u32::MAX - 1)
    }

    #[doc(hidden)]
    pub fn mask(self) -> u32 {
        u32::MAX >> (32 - self.0)
    }

    /// The number of bytes that `cells` cells fill.
    #[doc(hidden)]
    pub fn bytes(self, cells: usize) -> usize {
        (cells * usize::from(self.0)).div_ceil(8)
    }
}

impl Default for CellBits {
    /// The default width is 16 bits.
    fn default() -> Self {
        CellBits(16)
    }
}

impl fmt::Display for CellBits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
