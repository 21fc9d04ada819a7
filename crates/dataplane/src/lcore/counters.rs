//! The counters of one lcore. Only that lcore writes them, so an increment is a relaxed load and
//! store, and any thread may read them.
//!
//! The drivers' own counters are not used, because memif resets its counters when its peer leaves.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam::utils::CachePadded;
use dpdk::Mbuf;
use frame::Frame;
use model::port::MAX_PORTS;
use pipeline::DropReason;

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
    /// The frames, and the copies of frames, that the port had no room for.
    pub tx_dropped: Counter,
}

impl PortCounters {
    pub fn clear(&self) {
        let all =
            [&self.rx_packets, &self.rx_bytes, &self.tx_packets, &self.tx_bytes, &self.tx_dropped];
        all.iter().for_each(|counter| counter.0.store(0, Relaxed));
    }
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
    pub fn count_drops(&self, reason: DropReason, frames: usize) {
        self.drops[reason as usize].add(frames);
    }
}

/// How many frames and bytes a wire would carry for some frames.
#[derive(Clone, Copy, Default)]
pub struct Volume {
    pub packets: usize,
    pub bytes: usize,
}

impl Volume {
    /// The offload fields of `frames` are read only if some of the frames `may_be_large`.
    #[inline(always)]
    pub fn of(frames: &[Mbuf], may_be_large: bool) -> Volume {
        if !may_be_large {
            return Volume { packets: frames.len(), bytes: frames.iter().map(Frame::len).sum() };
        }
        frames.iter().map(Frame::on_the_wire).fold(Volume::default(), |sum, (packets, bytes)| {
            Volume { packets: sum.packets + packets, bytes: sum.bytes + bytes }
        })
    }
}
