//! The Internet checksum of IP, TCP and UDP headers.

use super::bytes::set_be16;

/// A running Internet checksum (RFC 1071).
#[derive(Clone, Copy, Default)]
pub struct Checksum(u64);

impl Checksum {
    /// Adds bytes that start at an even offset.
    #[inline]
    pub fn bytes(self, bytes: &[u8]) -> Self {
        // The sum is the same in either byte order and any size of word, but for a swap at its end.
        let (words, rest) = bytes.as_chunks();
        let sum: u64 = words.iter().map(|&word| u64::from(u32::from_le_bytes(word))).sum();
        let last = rest.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte));
        self.word(Checksum(sum + last).fold().swap_bytes())
    }

    #[inline]
    pub fn word(self, word: u16) -> Self {
        Checksum(self.0 + u64::from(word))
    }

    /// The sum of the pseudo-header for `len` bytes of `protocol`, between two addresses.
    pub fn of_pseudo_header(src: &[u8], dst: &[u8], protocol: u8, len: usize) -> Self {
        Checksum(len as u64).bytes(src).bytes(dst).word(protocol.into())
    }

    /// Whether the bytes that were added include a checksum that is right for them.
    #[inline]
    pub fn is_right(self) -> bool {
        self.fold() == 0xffff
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

    /// Adds `bytes` without the field at the offset `at`, and writes their checksum to that field.
    pub fn fill_in(self, bytes: &mut [u8], at: usize) {
        set_be16(bytes, at, 0);
        set_be16(bytes, at, !self.bytes(bytes).fold());
    }
}

/// Finishes the checksum at `offset` of a header. That field holds the sum of any pseudo-header,
/// and `header` runs to the end of the packet.
pub fn finish_checksum(header: &mut [u8], offset: usize) {
    // Only SCTP has its checksum at offset 8, and that checksum is a CRC32c.
    if offset == 8 && header.len() >= 12 {
        header[8..12].fill(0);
        let crc = crc32c::crc32c(header);
        header[8..12].copy_from_slice(&crc.to_le_bytes());
    } else {
        // In UDP, whose checksum is at offset 6, a zero means that there is no checksum.
        let sum = !Checksum::default().bytes(header).fold();
        set_be16(header, offset, if sum == 0 && offset == 6 { 0xffff } else { sum });
    }
}
