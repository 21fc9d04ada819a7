//! Presents a C caller's frame to the classifier.

use frame::Frame;

use crate::types::concise_frame;

/// A frame that is borrowed for one call of `concise_classify`, which has checked that its `data`
/// is not null.
pub struct BorrowedFrame<'a> {
    pub frame: &'a concise_frame,
    /// Whether the classifier tried to rewrite the frame although it is not writable.
    pub write_refused: bool,
}

impl Frame for BorrowedFrame<'_> {
    #[inline(always)]
    fn len(&self) -> usize {
        self.frame.length
    }

    #[inline(always)]
    fn bytes(&self) -> &[u8] {
        // SAFETY: the caller of `concise_classify` promises that `data` points to `length` readable
        // bytes for the whole call.
        unsafe { std::slice::from_raw_parts(self.frame.data, self.frame.length) }
    }

    fn bytes_mut(&mut self) -> Option<&mut [u8]> {
        self.write_refused = !self.frame.writable;
        // SAFETY: by setting `writable`, the caller of `concise_classify` promises that `data`
        // points to `length` writable bytes that nothing else uses during the call.
        self.frame
            .writable
            .then(|| unsafe { std::slice::from_raw_parts_mut(self.frame.data, self.frame.length) })
    }
}
