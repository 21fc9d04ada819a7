//! The counters of one lcore. Only that lcore writes them, so an increment is a relaxed load and
//! store, and any thread may read them.
//!
//! The drivers' own counters are not used, because memif resets its counters when its peer leaves.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam::utils::CachePadded;
use model::classify::DropReason;
use model::port::MAX_PORTS;

#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    #[inline(always)]
    pub fn add(&self, amount: usize) {
        self.0.store(self.get() + amount as u64, Relaxed);
    }

    #[inline(always)]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
pub struct PortCounters {
    pub rx_packets: Counter,
    pub rx_bytes: Counter,
    pub tx_packets: Counter,
    pub tx_bytes: Counter,
}

pub struct Counters {
    pub ports: CachePadded<[PortCounters; MAX_PORTS]>,
    pub drops: [Counter; DropReason::NAMES.len()],
    pub busy_nanoseconds: Counter,
}

impl Default for Counters {
    fn default() -> Self {
        Counters {
            ports: std::array::from_fn(|_| PortCounters::default()).into(),
            drops: Default::default(),
            busy_nanoseconds: Counter::default(),
        }
    }
}

impl Counters {
    #[inline]
    pub fn count_drop(&self, reason: DropReason) {
        self.drops[reason as usize].add(1);
    }
}
