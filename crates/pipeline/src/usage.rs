//! The queue in which the lcores report that a watched flow has had a frame.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam::queue::ArrayQueue;

use model::policy::FlowTag;

const CAPACITY: usize = 4096;

/// A flow is reported about once in a round, so that a busy flow cannot crowd out the others.
///
/// The atomics are `Relaxed` and need no partner, because a stale value only repeats a report, or
/// leaves it to a later frame.
pub struct Usage {
    round: AtomicU64,
    /// The sum of a tag and the round in which it was last reported, in the tag's slot.
    reported: Box<[AtomicU64]>,
    queue: ArrayQueue<FlowTag>,
}

impl Default for Usage {
    fn default() -> Self {
        let reported = (0..CAPACITY).map(|_| AtomicU64::new(0)).collect();
        Usage { round: AtomicU64::new(0), reported, queue: ArrayQueue::new(CAPACITY) }
    }
}

impl Usage {
    pub fn report(&self, tag: FlowTag) {
        let (slot, mark) = (
            &self.reported[tag.0 as usize % CAPACITY],
            tag.0.wrapping_add(self.round.load(Relaxed)),
        );
        if slot.load(Relaxed) != mark && self.queue.push(tag).is_ok() {
            slot.store(mark, Relaxed);
        }
    }

    pub fn next_round(&self) {
        self.round.fetch_add(1, Relaxed);
    }

    pub fn take(&self) -> Vec<FlowTag> {
        std::iter::from_fn(|| self.queue.pop()).take(CAPACITY).collect()
    }
}
