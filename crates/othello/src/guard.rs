//! The D1/D2 protocol, by which a reader detects that a write overlapped its read.
//!
//! An update XORs one mask into a set of cells. Every name except the updated one has both of its
//! cells in that set or neither, so a reader needs to watch only its cell in A. The cells of A are
//! divided into stripes, and each stripe has two counters, D1 and D2. The writer advances D1 of
//! each stripe that it touches, writes the cells, and then sets D2 equal to D1. A reader takes the
//! opposite order: D2, the cells, D1. If the two counters are equal, no write overlapped the read.
//!
//! The Othello paper uses one bit for each of D1 and D2. With single bits, a reader can pause from
//! before one update until the middle of the next, find the bits equal, and pair an old cell of A
//! with a new cell of B. Counters prevent that.

use crossbeam::utils::CachePadded;

use crate::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::atomic::{AtomicU32, fence};

pub const STRIPES: usize = if cfg!(loom) { 2 } else { 512 };

#[derive(Default)]
pub struct Counters {
    d1: AtomicU32,
    d2: AtomicU32,
}

impl Counters {
    /// Runs `read`, and returns its result unless a write overlapped it.
    #[inline(always)]
    pub fn read<T>(&self, read: impl FnOnce() -> T) -> Option<T> {
        // Pairs with the release store in `end`, so the reader sees every write before that store.
        let d2 = self.d2.load(Acquire);
        if !are_equal(self.d1.load(Relaxed), d2) {
            return None;
        }
        let result = read();
        // Pairs with the writer's release fence after `begin`, so a reader that saw a new cell also
        // sees the new D1.
        fence(Acquire);
        are_equal(self.d1.load(Relaxed), d2).then_some(result)
    }

    /// Advances D1. A second call before `end` changes nothing. The caller must issue a release
    /// fence between this call and its writes.
    #[inline(always)]
    pub fn begin(&self) {
        self.d1.store(self.d2.load(Relaxed).wrapping_add(1), Relaxed);
    }

    /// Sets D2 equal to D1, which marks the write as finished.
    #[inline(always)]
    pub fn end(&self) {
        // Pairs with the acquire load of D2 in `read`.
        self.d2.store(self.d1.load(Relaxed), Release);
    }
}

#[cfg(all(test, loom))]
thread_local! {
    /// The bits of D1 and D2 that readers compare. Loom runs all threads of a model on one real
    /// thread, so they all see this value.
    pub static COUNTER_BITS: std::cell::Cell<u32> = const { std::cell::Cell::new(u32::MAX) };
}

#[inline(always)]
fn are_equal(d1: u32, d2: u32) -> bool {
    #[cfg(all(test, loom))]
    let [d1, d2] = [d1, d2].map(|counter| counter & COUNTER_BITS.get());
    d1 == d2
}

pub struct Guard {
    /// Counters for the whole table, which the writer holds across a run of steps. While nothing is
    /// written, one check of these counters covers a whole burst.
    pub whole: CachePadded<Counters>,
    stripes: [Counters; STRIPES],
}

impl Default for Guard {
    fn default() -> Self {
        Guard {
            whole: CachePadded::default(),
            stripes: std::array::from_fn(|_| Counters::default()),
        }
    }
}

impl Guard {
    /// The counters that cover a cell of A.
    #[inline(always)]
    pub fn stripe(&self, cell: usize) -> &Counters {
        &self.stripes[cell % STRIPES]
    }
}
