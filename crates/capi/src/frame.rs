//! A caller's frame, as the classifier reads it.

use model::frame::Frame;

use crate::types::concise_frame;

/// A caller's frame, whose pointer is not null, for the length of its call.
pub struct BorrowedFrame<'a> {
    pub frame: &'a concise_frame,
    pub was_refused: bool,
}

impl Frame for BorrowedFrame<'_> {
    #[inline(always)]
    fn len(&self) -> usize {
        self.frame.length
    }

    #[inline(always)]
    fn bytes(&self) -> &[u8] {
        // SAFETY: the caller's.
        unsafe { std::slice::from_raw_parts(self.frame.data, self.frame.length) }
    }

    fn bytes_mut(&mut self) -> Option<&mut [u8]> {
        self.was_refused = !self.frame.writable;
        // SAFETY: the caller says that it may be written.
        self.frame
            .writable
            .then(|| unsafe { std::slice::from_raw_parts_mut(self.frame.data, self.frame.length) })
    }
}
