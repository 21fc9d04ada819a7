//! The interface to a frame, whichever kind of buffer holds it.

use super::ethernet::mtu_needed;
use super::tso::Tso;

/// A frame, in an mbuf or any other kind of buffer.
pub trait Frame {
    /// The frame's full length, which exceeds that of `bytes` if the buffer could not hold it all.
    fn len(&self) -> usize;

    fn bytes(&self) -> &[u8];

    /// The frame's bytes for writing, or `None` if the buffer is shared.
    fn bytes_mut(&mut self) -> Option<&mut [u8]>;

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
}
