//! The queue that carries copies of frames from the lcores to the management thread.
//!
//! The management thread allocates blank copies, and the lcores fill them. So an lcore never
//! allocates, and when the management thread falls behind, an lcore only counts the frames that it
//! could not copy.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, SystemTime};

use crossbeam::queue::ArrayQueue;
use model::port::{CaptureFilter, PortId, PortSet};

use crate::arrival::Arrival;
use crate::verdict::Verdict;

const MAX_COPIES: usize = 4096;
const MAX_BYTES: usize = 16 << 20;

pub struct FrameCopy {
    /// The time of the copy, since the Unix epoch.
    pub time: Duration,
    pub from: PortId,
    /// The tunnel that a captured frame has come out of, if any.
    pub arrival: Option<Arrival>,
    pub verdict: Verdict,
    /// The length of the whole frame.
    pub len: usize,
    /// The start of the frame, up to the capacity of this vector.
    pub bytes: Vec<u8>,
}

/// A bounded queue of frame copies, with the filter that selects the frames.
///
/// The two `ArrayQueue`s synchronise the copies themselves. The atomics are `Relaxed` and need no
/// partner, because a stale value only loses or adds a copy.
pub struct CopyQueue {
    /// The set of ports whose frames are copied. The set is empty while the queue is closed.
    from: AtomicU64,
    only_dropped: AtomicBool,
    missed: AtomicU64,
    blank: ArrayQueue<Box<FrameCopy>>,
    filled: ArrayQueue<Box<FrameCopy>>,
}

impl Default for CopyQueue {
    fn default() -> Self {
        CopyQueue {
            from: AtomicU64::new(0),
            only_dropped: AtomicBool::new(false),
            missed: AtomicU64::new(0),
            blank: ArrayQueue::new(MAX_COPIES),
            // An lcore may still be filling a copy from the previous time that the queue was open.
            filled: ArrayQueue::new(2 * MAX_COPIES),
        }
    }
}

impl CopyQueue {
    /// Whether frames that come in on `port` are being copied.
    #[inline(always)]
    pub fn is_open_for(&self, port: PortId) -> bool {
        PortSet::from_bits(self.from.load(Relaxed)).contains(port)
    }

    /// Whether the filter selects a frame with this verdict.
    pub(crate) fn selects(&self, verdict: Verdict) -> bool {
        match verdict {
            // A held frame that is then dropped does not come by again.
            Verdict::Drop(_) | Verdict::Held => true,
            Verdict::Park => false,
            Verdict::Send(_) | Verdict::Punt(_) => !self.only_dropped.load(Relaxed),
        }
    }

    pub(crate) fn count_missed(&self, frames: usize) {
        self.missed.fetch_add(frames as u64, Relaxed);
    }

    /// Copies the `bytes` of a frame of length `len`. Returns `false` if no blank copy is left.
    pub(crate) fn put(
        &self,
        (from, arrival): (PortId, Option<Arrival>),
        bytes: &[u8],
        len: usize,
        verdict: Verdict,
    ) -> bool {
        let Some(mut copy) = self.blank.pop() else { return false };
        copy.time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        copy.from = from;
        copy.arrival = arrival;
        copy.verdict = verdict;
        copy.len = len;
        let kept = bytes.len().min(copy.bytes.capacity());
        copy.bytes.clear();
        copy.bytes.extend_from_slice(&bytes[..kept]);
        assert!(self.filled.push(copy).is_ok(), "the filled queue has room for every copy");
        true
    }

    /// Starts copying the frames that `filter` selects. Returns `false` if the queue is already
    /// open.
    pub fn open(&self, filter: CaptureFilter) -> bool {
        if self.from.load(Relaxed) != 0 {
            return false;
        }
        self.close();
        let snap_len = usize::from(filter.snap_len);
        for _ in 0..MAX_COPIES.min(MAX_BYTES / snap_len.max(1)) {
            let _ = self.blank.push(Box::new(FrameCopy {
                time: Duration::ZERO,
                from: PortId::default(),
                arrival: None,
                verdict: Verdict::Park,
                len: 0,
                // Written bytes are resident, so no lcore takes a page fault for them.
                bytes: vec![0xff; snap_len],
            }));
        }
        self.missed.store(0, Relaxed);
        self.only_dropped.store(filter.only_dropped, Relaxed);
        self.from.store(filter.from.to_bits(), Relaxed);
        true
    }

    /// Passes the oldest copy to `read`, if there is one, and then reuses the copy as a blank.
    pub fn take<T>(&self, read: impl FnOnce(&FrameCopy) -> T) -> Option<T> {
        let copy = self.filled.pop()?;
        let result = read(&copy);
        let _ = self.blank.push(copy);
        Some(result)
    }

    /// Returns how many frames the filter selected while no blank copy was left.
    pub fn missed(&self) -> u64 {
        self.missed.load(Relaxed)
    }

    /// Stops copying frames, and frees the copies.
    pub fn close(&self) {
        self.from.store(0, Relaxed);
        while self.blank.pop().or_else(|| self.filled.pop()).is_some() {}
    }
}
