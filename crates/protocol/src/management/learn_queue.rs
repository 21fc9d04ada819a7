//! Source addresses on their way from the lcores to the management thread.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam::queue::ArrayQueue;

use crate::wire::{LearnEvent, LearnMode};

const QUEUE: usize = 4096;

/// Reports on their way to the management thread. One that is lost comes again with a later frame,
/// so nothing here needs an ordering.
pub struct LearnQueue {
    learn_mode: AtomicU8,
    /// An lcore reports a source once in a round.
    round: AtomicU8,
    /// Apart, so that a storm of new addresses cannot crowd out the stations that move or live on.
    pub known: ArrayQueue<LearnEvent>,
    pub new: ArrayQueue<LearnEvent>,
}

impl Default for LearnQueue {
    fn default() -> Self {
        let queue = || ArrayQueue::new(QUEUE);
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

    #[inline(always)]
    pub fn are_wanted(&self) -> bool {
        self.learn_mode.load(Relaxed) != LearnMode::Off as u8
    }

    /// Whether stations that the table lacks are wanted, and there is room for one.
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

    /// Up to `most` of each kind.
    pub fn take(&self, most: usize) -> impl Iterator<Item = LearnEvent> {
        let take = move |queue| std::iter::from_fn(move || ArrayQueue::pop(queue)).take(most);
        take(&self.known).chain(take(&self.new))
    }
}
