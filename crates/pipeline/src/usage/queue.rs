//! The queue of the watched flows that have had a frame, and the note that a report was lost.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use crossbeam::queue::ArrayQueue;
use model::policy::FlowTag;

const CAPACITY: usize = 4096;

/// A flow is reported about once in a round, so that a busy flow cannot crowd out the others.
///
/// The atomics are `Relaxed` and need no partner, because a stale value only repeats a report, or
/// puts it off until the next frame or the next poll.
pub struct Usage {
    round: AtomicU64,
    /// The sum of a tag and the round in which it was last reported, in the tag's slot.
    reported: Box<[AtomicU64]>,
    queue: ArrayQueue<FlowTag>,
    has_lost: AtomicBool,
}

impl Default for Usage {
    fn default() -> Self {
        Usage {
            round: AtomicU64::new(0),
            reported: (0..CAPACITY).map(|_| AtomicU64::new(0)).collect(),
            queue: ArrayQueue::new(CAPACITY),
            has_lost: AtomicBool::new(false),
        }
    }
}

impl Usage {
    pub(crate) fn report(&self, tag: FlowTag) {
        let slot = &self.reported[tag.0 as usize % CAPACITY];
        let mark = tag.0.wrapping_add(self.round.load(Relaxed));
        if slot.load(Relaxed) == mark {
            return;
        }
        match self.queue.push(tag) {
            Ok(()) => slot.store(mark, Relaxed),
            Err(_) => self.note_loss(),
        }
    }

    /// Notes that a use of a watched flow or station could not be reported.
    pub(crate) fn note_loss(&self) {
        self.has_lost.store(true, Relaxed);
    }

    pub fn next_round(&self) {
        self.round.fetch_add(1, Relaxed);
    }

    pub fn take(&self) -> Vec<FlowTag> {
        std::iter::from_fn(|| self.queue.pop()).take(CAPACITY).collect()
    }

    /// Whether a report has been lost since the last call.
    pub fn take_loss(&self) -> bool {
        self.has_lost.swap(false, Relaxed)
    }
}
