//! D1 and D2: how readers learn that the writer was at work under them.
//!
//! An update XORs one mask into a set of cells. A name that it is not meant for has both of its
//! cells in that set or neither, so watching the cell in A is enough. The cells of A fall into
//! stripes. The writer advances D1 of each stripe it touches, writes, and brings D2 level. A reader
//! goes the other way: D2, the cells, D1. If the two are equal, no write overlapped the read.
//!
//! The paper keeps one bit for each. That lets a reader sleep from before one update until the
//! middle of the next, find the bits equal, and pair an old A with a new B. Counters close the hole.

use crossbeam::utils::CachePadded;

use crate::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::atomic::{AtomicU32, fence};

pub(crate) const STRIPES: usize = if cfg!(loom) { 2 } else { 512 };

#[derive(Default)]
pub(crate) struct Counters {
    d1: AtomicU32,
    d2: AtomicU32,
}

impl Counters {
    /// Runs `read`, and returns its result unless a write overlapped it.
    #[inline(always)]
    pub fn read<T>(&self, read: impl FnOnce() -> T) -> Option<T> {
        // Pairs with the store in `end`: the writes before it are seen.
        let d2 = self.d2.load(Acquire);
        if !level(self.d1.load(Relaxed), d2) {
            return None;
        }
        let result = read();
        // Pairs with the writer's fence after `begin`: whoever saw a new cell now sees the new D1.
        fence(Acquire);
        level(self.d1.load(Relaxed), d2).then_some(result)
    }

    /// Advances D1, unless this write already has. A release fence must follow, before the writes.
    #[inline(always)]
    pub fn begin(&self) {
        self.d1.store(self.d2.load(Relaxed).wrapping_add(1), Relaxed);
    }

    /// Brings D2 level.
    #[inline(always)]
    pub fn end(&self) {
        // Pairs with the first load in `read`.
        self.d2.store(self.d1.load(Relaxed), Release);
    }
}

#[cfg(all(test, loom))]
thread_local! {
    /// The bits of D1 and D2 that readers compare. Loom runs a model's threads on one real thread.
    pub static COUNTER_BITS: std::cell::Cell<u32> = const { std::cell::Cell::new(u32::MAX) };
}

#[inline(always)]
fn level(d1: u32, d2: u32) -> bool {
    #[cfg(all(test, loom))]
    let [d1, d2] = [d1, d2].map(|counter| counter & COUNTER_BITS.get());
    d1 == d2
}

pub(crate) struct Guard {
    /// Spans a run of writes, so that one check serves a whole burst while nothing is written.
    pub whole: CachePadded<Counters>,
    stripes: [Counters; STRIPES],
}

impl Guard {
    pub fn new() -> Self {
        Guard {
            whole: CachePadded::default(),
            stripes: std::array::from_fn(|_| Counters::default()),
        }
    }

    /// The counters that cover a cell of A.
    #[inline(always)]
    pub fn stripe(&self, cell: usize) -> &Counters {
        &self.stripes[cell % STRIPES]
    }
}
