//! Presents a C caller's frames to the pipeline, and its verdicts to the caller.

use frame::Frame;
use pipeline::{DropReason, Verdict};

use crate::types::{
    CONCISE_BUSY, CONCISE_NO_ROOM, CONCISE_READ_ONLY, CONCISE_SENT, CONCISE_UNKNOWN,
    concise_buffer, concise_frame, concise_verdict,
};

/// A frame that is borrowed for one call of `concise_classify` or `concise_process`.
pub struct BorrowedFrame {
    buffer: concise_buffer,
    /// Whether the caller can be told of a new start and length.
    may_move: bool,
    /// Why the buffer did not allow a change that the frame's action needs, if it did not.
    refusal: Option<u32>,
}

impl BorrowedFrame {
    /// # Safety
    /// For as long as the result is used, `buffer.data` must point to `buffer.length` readable
    /// bytes. If the buffer is `writable`, those bytes and the `headroom` before them must be
    /// writable, and nothing else may use them.
    pub unsafe fn movable(buffer: concise_buffer) -> BorrowedFrame {
        BorrowedFrame { buffer, may_move: true, refusal: None }
    }

    /// # Safety
    /// The same holds as for [`Self::movable`], with no headroom.
    pub unsafe fn fixed(&concise_frame { data, length, writable }: &concise_frame) -> Self {
        let buffer = concise_buffer { data, length, headroom: 0, writable };
        BorrowedFrame { buffer, may_move: false, refusal: None }
    }

    pub fn buffer(&self) -> concise_buffer {
        self.buffer
    }

    pub fn report(&self, verdict: Verdict) -> concise_verdict {
        let (ports, reason) = match (self.refusal, verdict) {
            (Some(refusal), _) => (0, refusal),
            (_, Verdict::Send(ports)) => (ports.to_bits(), CONCISE_SENT),
            (_, Verdict::Drop(DropReason::Unknown)) => (0, CONCISE_UNKNOWN),
            (_, Verdict::Drop(reason)) => (0, 1 + reason as u32),
            (_, Verdict::Punt(_)) => (0, 1 + DropReason::Controller as u32),
            (_, Verdict::Park | Verdict::Held) => (0, CONCISE_BUSY),
        };
        concise_verdict { ports, reason }
    }
}

impl Frame for BorrowedFrame {
    #[inline(always)]
    fn len(&self) -> usize {
        self.buffer.length
    }

    #[inline(always)]
    fn bytes(&self) -> &[u8] {
        // SAFETY: the maker of `self` promised these bytes, and `resize_header` stays within the
        // promised ones.
        unsafe { std::slice::from_raw_parts(self.buffer.data, self.buffer.length) }
    }

    fn bytes_mut(&mut self) -> Option<&mut [u8]> {
        if !self.buffer.writable {
            self.refusal = Some(CONCISE_READ_ONLY);
            return None;
        }
        // SAFETY: as in `bytes`, and the maker of `self` promised that nothing else uses the bytes
        // of a writable buffer.
        Some(unsafe { std::slice::from_raw_parts_mut(self.buffer.data, self.buffer.length) })
    }

    fn resize_header(&mut self, change: i16) -> Option<&mut [u8]> {
        self.bytes_mut()?;
        let change = isize::from(change);
        let headroom = self.buffer.headroom.checked_add_signed(-change);
        let length = self.buffer.length.checked_add_signed(change);
        let Some((headroom, length)) =
            headroom.zip(length).filter(|_| self.may_move || change == 0)
        else {
            self.refusal = Some(CONCISE_NO_ROOM);
            return None;
        };
        let data = self.buffer.data.wrapping_offset(-change);
        // SAFETY: any bytes that the frame gains are in the headroom, which is writable.
        unsafe { data.write_bytes(0, change.max(0).unsigned_abs()) };
        self.buffer = concise_buffer { data, length, headroom, writable: true };
        self.bytes_mut()
    }
}
