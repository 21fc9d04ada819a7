//! The interface to a frame, whichever kind of buffer holds it.

use super::ethernet::mtu_needed;
use super::tso::Tso;

/// The most frames that are received or sent at once. The mbufs and headers of 64 frames stay in
/// the L1 cache from the driver that receives them to the driver that sends them. Those of 128 do
/// not, and a burst of 32 overlaps too few of the table's cache misses.
pub const BURST: usize = 64;

/// A frame, in an mbuf or any other kind of buffer.
pub trait Frame {
    /// The frame's full length, which exceeds that of `bytes` if the buffer could not hold it all.
    fn len(&self) -> usize;

    fn bytes(&self) -> &[u8];

    /// The frame's bytes for writing, or `None` if the buffer is shared.
    fn bytes_mut(&mut self) -> Option<&mut [u8]>;

    /// Adds `change` bytes at the front of the frame, or removes some if it is negative, and
    /// returns all the bytes. Returns `None`, and changes nothing, if the buffer does not allow
    /// that.
    fn resize_header(&mut self, _change: i16) -> Option<&mut [u8]> {
        None
    }

    /// Removes `count` bytes from the end of the frame. Returns `None`, and changes nothing, if the
    /// buffer does not allow that.
    fn trim(&mut self, _count: usize) -> Option<()> {
        None
    }

    /// How the frame would be segmented, if it is a large TCP frame that was kept whole.
    #[inline(always)]
    fn tso(&self) -> Option<Tso> {
        None
    }

    /// The MTU that the frame needs, or that its segments need if it is a large TCP frame.
    #[inline]
    fn mtu_needed(&self) -> usize {
        mtu_needed(self.tso().map_or(self.bytes(), |tso| &self.bytes()[..tso.longest()]))
    }

    /// How many frames, and how many bytes, a wire would carry for this frame.
    #[inline]
    fn on_the_wire(&self) -> (usize, usize) {
        let Some(tso) = self.tso() else { return (1, self.len()) };
        let segments = tso.segments(self.len());
        (segments, self.len() + (segments - 1) * tso.payload)
    }
}

impl Frame for Vec<u8> {
    fn len(&self) -> usize {
        Vec::len(self)
    }

    fn bytes(&self) -> &[u8] {
        self
    }

    fn bytes_mut(&mut self) -> Option<&mut [u8]> {
        Some(self)
    }

    fn resize_header(&mut self, change: i16) -> Option<&mut [u8]> {
        self.splice(..usize::from(change.min(0).unsigned_abs()), (0..change).map(|_| 0));
        Some(self)
    }

    fn trim(&mut self, count: usize) -> Option<()> {
        self.truncate(Vec::len(self).checked_sub(count)?);
        Some(())
    }
}
