//! The result of a lookup in a batch.

use std::fmt;

/// What a batched lookup found for one name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Answer(u32);

impl Answer {
    /// The table does not know the name.
    pub const UNKNOWN: Answer = Answer(u32::MAX);

    /// The writer is stalled in the middle of an update that may affect this name. Look the name up
    /// again later.
    pub const BUSY: Answer = Answer(u32::MAX - 1);

    /// Returns the name's value, or `None` if the answer is unknown or busy.
    #[inline]
    pub fn value(self) -> Option<u32> {
        (self.0 < Self::BUSY.0).then_some(self.0)
    }

    /// The value, or else a number that is greater than any value.
    #[doc(hidden)]
    #[inline(always)]
    pub fn to_bits(self) -> u32 {
        self.0
    }

    #[doc(hidden)]
    #[inline(always)]
    pub fn new(value: u32, bound: u32) -> Self {
        if value < bound { Answer(value) } else { Answer::UNKNOWN }
    }
}

impl fmt::Debug for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Answer::UNKNOWN => f.write_str("Unknown"),
            Answer::BUSY => f.write_str("Busy"),
            Answer(value) => value.fmt(f),
        }
    }
}
