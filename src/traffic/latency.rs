//! The time from sending a frame to seeing it again, on a sample of the script's frames.
//!
//! Frames carry no time, so one is clocked only while no other copy of it is on its way.

use std::time::Instant;

use hdrhistogram::Histogram;
use serde::Serialize;

/// One line in this many is clocked.
const STRIDE: usize = 16;

#[derive(Clone, Copy, Default)]
struct Watch {
    started: Option<Instant>,
    on_their_way: u32,
}

pub struct LatencySampler {
    watches: Vec<Watch>,
    nanoseconds: Histogram<u64>,
}

/// In microseconds.
#[derive(Clone, Copy, Serialize)]
pub struct Latency {
    pub median: f64,
    pub p99: f64,
    pub p999: f64,
    pub greatest: f64,
}

impl LatencySampler {
    pub fn new(frames: usize) -> LatencySampler {
        LatencySampler {
            watches: vec![Watch::default(); frames.div_ceil(STRIDE)],
            nanoseconds: Histogram::new(3).expect("three digits are allowed"),
        }
    }

    #[inline]
    pub fn sent(&mut self, line: usize, copies: u8, now: Instant) {
        if line.is_multiple_of(STRIDE) && copies > 0 {
            let watch = &mut self.watches[line / STRIDE];
            if watch.on_their_way == 0 {
                watch.started = Some(now);
            }
            watch.on_their_way = watch.on_their_way.saturating_add(copies.into());
            // Had the clocked frame been lost, this one would be taken for it.
            if watch.on_their_way > copies.into() {
                watch.started = None;
            }
        }
    }

    #[inline]
    pub fn seen(&mut self, line: usize, now: Instant) {
        if line.is_multiple_of(STRIDE) {
            let watch = &mut self.watches[line / STRIDE];
            watch.on_their_way = watch.on_their_way.saturating_sub(1);
            if let Some(started) = watch.started.take() {
                self.nanoseconds += (now - started).as_nanos() as u64;
            }
        }
    }

    pub fn read(&self) -> Option<Latency> {
        let [median, p99, p999, greatest] = [0.5, 0.99, 0.999, 1.0]
            .map(|share| self.nanoseconds.value_at_quantile(share) as f64 / 1e3);
        (!self.nanoseconds.is_empty()).then_some(Latency { median, p99, p999, greatest })
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_frame_is_not_taken_for_an_earlier_copy_of_itself() {
        let (mut latency, start) = (LatencySampler::new(32), Instant::now());
        let at = |micros| start + Duration::from_micros(micros);
        latency.sent(16, 1, at(0));
        latency.sent(16, 1, at(500));
        latency.seen(16, at(501));
        assert!(latency.read().is_none());

        latency.sent(0, 2, at(1000));
        latency.seen(0, at(1002));
        latency.seen(0, at(1900));
        assert_eq!(latency.read().unwrap().greatest, 2.0);
    }
}
