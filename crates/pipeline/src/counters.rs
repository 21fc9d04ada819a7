//! The counters of one lcore. Only that lcore writes them, so an increment is a relaxed load and
//! store, and any thread may read them.
//!
//! The drivers' own counters are not used, because memif resets its counters when its peer leaves.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam::utils::CachePadded;
use frame::Frame;
use model::port::MAX_PORTS;

use crate::verdict::DropReason;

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

    pub fn clear(&self) {
        self.0.store(0, Relaxed);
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
    #[inline(always)]
    pub fn count_received(&self, volume: Volume) {
        self.rx_packets.add(volume.packets);
        self.rx_bytes.add(volume.bytes);
    }

    pub fn count_sent(&self, volume: Volume) {
        self.tx_packets.add(volume.packets);
        self.tx_bytes.add(volume.bytes);
    }

    pub fn clear(&self) {
        let all =
            [&self.rx_packets, &self.rx_bytes, &self.tx_packets, &self.tx_bytes, &self.tx_dropped];
        all.into_iter().for_each(Counter::clear);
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
    #[inline(always)]
    pub fn of<F: Frame>(frames: &[F], sizes: Sizes) -> Volume {
        if sizes == Sizes::Ordinary {
            return Volume { packets: frames.len(), bytes: frames.iter().map(Frame::len).sum() };
        }
        frames.iter().collect()
    }
}

impl<'a, F: Frame> FromIterator<&'a F> for Volume {
    #[inline]
    fn from_iter<I: IntoIterator<Item = &'a F>>(frames: I) -> Volume {
        let mut sum = Volume::default();
        for (packets, bytes) in frames.into_iter().map(Frame::on_the_wire) {
            sum.packets += packets;
            sum.bytes += bytes;
        }
        sum
    }
}

/// Whether there may be large TCP frames among some frames. If not, their offload fields need not
/// be read.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sizes {
    Ordinary,
    MayBeLarge,
}

impl Sizes {
    /// The sizes of some `frames` from a queue that has these sizes.
    #[inline(always)]
    pub(crate) fn among(self, frames: &[impl Frame]) -> Sizes {
        let has_large = || frames.iter().any(|frame| frame.tso().is_some());
        if self == Sizes::MayBeLarge && has_large() { self } else { Sizes::Ordinary }
    }
}
