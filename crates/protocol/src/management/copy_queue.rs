//! Copies of frames, on their way from the lcores to the management thread.
//!
//! The management thread lays blank samples out, and the lcores fill them. So they never allocate,
//! and when it falls behind they only count what they could not copy.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, SystemTime};

use crossbeam::queue::ArrayQueue;
use model::classify::{DropReason, Verdict};
use model::frame::Frame;
use model::port::{PortId, PortSet};

use crate::wire::{CaptureFilter, CapturedFrame};

const MAX_SAMPLES: usize = 4096;
const MAX_BYTES: usize = 16 << 20;

pub struct FrameCopy {
    /// Since the Unix epoch.
    pub time: Duration,
    pub from: PortId,
    pub verdict: Verdict,
    pub len: usize,
    /// As many as its capacity holds.
    pub bytes: Vec<u8>,
}

impl From<&FrameCopy> for CapturedFrame {
    fn from(&FrameCopy { time, from, verdict, len, ref bytes }: &FrameCopy) -> CapturedFrame {
        let (to, reason) = match verdict {
            Verdict::Send(ports) => (ports, ""),
            Verdict::Drop(reason) | Verdict::Punt(reason) => {
                (PortSet::default(), DropReason::NAMES[reason as usize])
            }
            Verdict::Park => unreachable!("a frame is copied once it is decided"),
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

/// The queues order the samples; a stale look at the rest costs or adds a copy, and no more.
pub struct CopyQueue {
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
            blank: ArrayQueue::new(MAX_SAMPLES),
            // An lcore may still be filling a sample of the last opening.
            filled: ArrayQueue::new(2 * MAX_SAMPLES),
        }
    }
}

impl CopyQueue {
    /// Copies those of `frames` that are wanted. While the tray is closed this is one load.
    #[inline(always)]
    pub fn offer<F: Frame>(&self, from: PortId, frames: &[F], verdicts: &[Verdict]) {
        if PortSet::from_bits(self.from.load(Relaxed)).contains(from) {
            self.copy(from, frames, verdicts);
        }
    }

    #[cold]
    fn copy<F: Frame>(&self, from: PortId, frames: &[F], verdicts: &[Verdict]) {
        let only_dropped = self.only_dropped.load(Relaxed);
        let mut wanted = frames.iter().zip(verdicts).filter(|(_, verdict)| match verdict {
            Verdict::Send(_) | Verdict::Punt(_) => !only_dropped,
            Verdict::Drop(_) => true,
            Verdict::Park => false,
        });
        if !wanted.all(|(frame, &verdict)| self.put(from, frame, verdict)) {
            self.missed.fetch_add(1 + wanted.count() as u64, Relaxed);
        }
    }

    /// Copies a frame, if there is a blank sample.
    pub fn put(&self, from: PortId, frame: &impl Frame, verdict: Verdict) -> bool {
        let Some(mut sample) = self.blank.pop() else { return false };
        let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        (sample.time, sample.from, sample.verdict, sample.len) = (time, from, verdict, frame.len());
        let kept = frame.bytes().len().min(sample.bytes.capacity());
        sample.bytes.clear();
        sample.bytes.extend_from_slice(&frame.bytes()[..kept]);
        assert!(self.filled.push(sample).is_ok(), "there is room for every sample");
        true
    }

    /// Starts the copying, unless it has been started.
    pub fn open(&self, filter: CaptureFilter) -> bool {
        if self.from.load(Relaxed) != 0 {
            return false;
        }
        self.close();
        let snap_len = usize::from(filter.snap_len);
        for _ in 0..MAX_SAMPLES.min(MAX_BYTES / snap_len.max(1)) {
            let (time, from, verdict) = (Duration::ZERO, PortId::new(0), Verdict::Park);
            let bytes = Vec::with_capacity(snap_len);
            let _ = self.blank.push(Box::new(FrameCopy { time, from, verdict, len: 0, bytes }));
        }
        self.missed.store(0, Relaxed);
        self.only_dropped.store(filter.only_dropped, Relaxed);
        self.from.store(filter.from.to_bits(), Relaxed);
        true
    }

    /// Reads the oldest sample, if there is one, and lays it out again.
    pub fn take<T>(&self, read: impl FnOnce(&FrameCopy) -> T) -> Option<T> {
        let sample = self.filled.pop()?;
        let result = read(&sample);
        let _ = self.blank.push(sample);
        Some(result)
    }

    /// The frames that were wanted, but found no blank sample.
    pub fn missed(&self) -> u64 {
        self.missed.load(Relaxed)
    }

    /// Stops the copying, and frees the samples.
    pub fn close(&self) {
        self.from.store(0, Relaxed);
        while self.blank.pop().or_else(|| self.filled.pop()).is_some() {}
    }
}
