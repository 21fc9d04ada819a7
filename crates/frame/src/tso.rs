//! Large TCP frames that cross the forwarder whole.
//!
//! With TCP segmentation offload (TSO), a Linux host or guest sends up to 64 KB as one frame with
//! an unfinished checksum. Such a frame is looked up once, and is handed whole to an output that
//! can take it. The MTU applies to its segments, and the counters count its segments.

use super::ethernet::OVERHEAD;

/// A frame without a tunnel has its IP header this far in only if it has a great many tags.
const LEAST_INNER_IP: usize = OVERHEAD + 12;

/// Where the innermost headers of a large TCP frame start, and how it would be segmented.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Tso {
    pub network: usize,
    pub transport: usize,
    pub payload: usize,
    /// The bytes of payload in each segment but the last.
    pub segment: usize,
}

impl Tso {
    /// How many segments a frame of `len` bytes has.
    #[inline]
    pub fn segments(self, len: usize) -> usize {
        (len - self.payload).div_ceil(self.segment)
    }

    /// Whether the TCP header is inside a tunnel. No port takes such a frame whole.
    #[inline]
    pub fn is_in_tunnel(self) -> bool {
        self.network >= LEAST_INNER_IP
    }

    /// The length of the longest segment, with its headers.
    #[inline]
    pub fn longest(self) -> usize {
        self.payload + self.segment
    }
}
