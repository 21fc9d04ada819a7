//! The interface to a frame, whichever kind of buffer holds it.

/// A frame, in an mbuf or any other kind of buffer.
pub trait Frame {
    /// The frame's full length, which exceeds that of `bytes` if the buffer could not hold it all.
    fn len(&self) -> usize;

    fn bytes(&self) -> &[u8];

    /// The frame's bytes for writing, or `None` if the buffer is shared.
    fn bytes_mut(&mut self) -> Option<&mut [u8]>;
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
