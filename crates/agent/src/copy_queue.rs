//! The queue that carries copies of frames from the lcores to the management thread.
//!
//! The management thread allocates blank copies, and the lcores fill them. So an lcore never
//! allocates, and when the management thread falls behind, an lcore only counts the frames that it
//! could not copy.
//!
//! A frame with the verdict `Park` is waiting for an update to finish. It is copied later, when it
//! has its final verdict.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, SystemTime};

use crossbeam::queue::ArrayQueue;
use frame::Frame;
use model::port::{PortId, PortSet};
use pipeline::{DropReason, Verdict};

use protocol::wire::{CaptureFilter, CapturedFrame};

const MAX_COPIES: usize = 4096;
const MAX_BYTES: usize = 16 << 20;

pub struct FrameCopy {
    /// The time of the copy, since the Unix epoch.
    pub time: Duration,
    pub from: PortId,
    pub verdict: Verdict,
    /// The length of the whole frame.
    pub len: usize,
    /// The start of the frame, up to the capacity of this vector.
    pub bytes: Vec<u8>,
}

impl From<&FrameCopy> for CapturedFrame {
    fn from(&FrameCopy { time, from, verdict, len, ref bytes }: &FrameCopy) -> CapturedFrame {
        let (to, reason) = match verdict {
            Verdict::Send(ports)
            | Verdict::SendAndPunt(ports)
            | Verdict::SendAndPuntUnknown(ports) => (ports, ""),
            Verdict::Drop(reason) | Verdict::Punt(reason) => {
                (PortSet::default(), DropReason::NAMES[reason as usize])
            }
            Verdict::Park => unreachable!("a parked frame is never copied"),
        };
        let to_controller = matches!(verdict, Verdict::Punt(_));
        CapturedFrame {
            time,
            from,
            to,
            to_controller,
            reason: reason.into(),
            len: len as u32,
            bytes: bytes.clone(),
        }
    }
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
    /// Copies those of `frames` that the filter selects. While the queue is closed, this costs one
    /// load.
    #[inline(always)]
    pub fn offer<F: Frame>(&self, from: PortId, frames: &[F], verdicts: &[Verdict]) {
        if self.is_open_for(from) {
            self.copy(from, frames, verdicts);
        }
    }

    /// Whether frames that come in on `port` are being copied.
    #[inline(always)]
    pub fn is_open_for(&self, port: PortId) -> bool {
        PortSet::from_bits(self.from.load(Relaxed)).contains(port)
    }

    #[cold]
    fn copy<F: Frame>(&self, from: PortId, frames: &[F], verdicts: &[Verdict]) {
        let only_dropped = self.only_dropped.load(Relaxed);
        let mut wanted = frames.iter().zip(verdicts).filter(|(_, verdict)| match verdict {
            Verdict::Drop(_) => true,
            Verdict::Park => false,
            _ => !only_dropped,
        });
        if !wanted.all(|(frame, &verdict)| self.put(from, frame, verdict)) {
            self.missed.fetch_add(1 + wanted.count() as u64, Relaxed);
        }
    }

    /// Copies a frame. Returns `false` if no blank copy is left.
    pub fn put(&self, from: PortId, frame: &impl Frame, verdict: Verdict) -> bool {
        let Some(mut copy) = self.blank.pop() else { return false };
        let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        (copy.time, copy.from, copy.verdict, copy.len) = (time, from, verdict, frame.len());
        let kept = frame.bytes().len().min(copy.bytes.capacity());
        copy.bytes.clear();
        copy.bytes.extend_from_slice(&frame.bytes()[..kept]);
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
            let (time, from, verdict) = (Duration::ZERO, PortId::new(0), Verdict::Park);
            let bytes = Vec::with_capacity(snap_len);
            let _ = self.blank.push(Box::new(FrameCopy { time, from, verdict, len: 0, bytes }));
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
