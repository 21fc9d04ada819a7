//! The queues that carry learn events from the lcores to the management thread.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam::queue::ArrayQueue;

use crate::wire::{LearnEvent, LearnMode};

const CAPACITY: usize = 4096;

/// Bounded queues of learn events, with the settings that tell the lcores what to report.
///
/// The atomics are `Relaxed` and need no partner, because an event that is lost is reported again
/// with a later frame.
pub struct LearnQueue {
    learn_mode: AtomicU8,
    /// The number of the current round. An lcore reports a source at most once in each round.
    round: AtomicU8,
    /// Events for stations that the table has. They have their own queue, so that a storm of new
    /// addresses cannot crowd out the stations that have moved or are still active.
    pub known: ArrayQueue<LearnEvent>,
    /// Events for stations that the table lacks.
    pub new: ArrayQueue<LearnEvent>,
}

impl Default for LearnQueue {
    fn default() -> Self {
        let queue = || ArrayQueue::new(CAPACITY);
        LearnQueue {
            learn_mode: AtomicU8::new(0),
            round: AtomicU8::new(0),
            known: queue(),
            new: queue(),
        }
    }
}

impl LearnQueue {
    pub fn set_mode(&self, learn_mode: LearnMode) {
        self.learn_mode.store(learn_mode as u8, Relaxed);
    }

    /// Whether the controller wants any learn events.
    #[inline(always)]
    pub fn is_enabled(&self) -> bool {
        self.learn_mode.load(Relaxed) != LearnMode::Off as u8
    }

    /// Whether the controller wants events for new stations, and their queue has room.
    #[inline]
    pub fn takes_new(&self) -> bool {
        self.learn_mode.load(Relaxed) == LearnMode::All as u8 && !self.new.is_full()
    }

    #[inline]
    pub fn round(&self) -> u8 {
        self.round.load(Relaxed)
    }

    pub fn next_round(&self) {
        self.round.fetch_add(1, Relaxed);
    }

    /// Takes up to `most` events for known stations, and then up to `most` for new stations.
    pub fn take(&self, most: usize) -> impl Iterator<Item = LearnEvent> {
        let take = move |queue| std::iter::from_fn(move || ArrayQueue::pop(queue)).take(most);
        take(&self.known).chain(take(&self.new))
    }
}
