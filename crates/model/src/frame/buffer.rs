//! The interface to a frame, whichever kind of buffer holds it.

/// A frame in whatever buffer it came in.
pub trait Frame {
    /// Its length, which is more than that of its bytes if the buffer could not hold it.
    fn len(&self) -> usize;

    fn bytes(&self) -> &[u8];

    /// Its bytes, unless someone else sees them too.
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
