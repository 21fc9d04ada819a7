//! The Internet checksum of IP, TCP and UDP headers.

/// A running Internet checksum (RFC 1071).
#[derive(Clone, Copy, Default)]
pub struct Checksum(u64);

impl Checksum {
    /// Adds bytes that start at an even offset.
    #[inline]
    pub fn bytes(self, bytes: &[u8]) -> Self {
        let (pairs, odd) = bytes.as_chunks();
        let sum: u64 = pairs.iter().map(|&pair| u64::from(u16::from_be_bytes(pair))).sum();
        Checksum(self.0 + sum + odd.first().map_or(0, |&byte| u64::from(byte) << 8))
    }

    #[inline]
    pub fn word(self, word: u16) -> Self {
        Checksum(self.0 + u64::from(word))
    }

    /// Takes `old` out of the sum and puts `new` in (RFC 1624).
    #[inline]
    pub fn replace(self, old: u16, new: u16) -> Self {
        self.word(!old).word(new)
    }

    /// Folds the sum into 16 bits. A header holds the complement of this value.
    #[inline]
    pub fn fold(mut self) -> u16 {
        while self.0 > 0xffff {
            self.0 = (self.0 & 0xffff) + (self.0 >> 16);
        }
        self.0 as u16
    }
}
