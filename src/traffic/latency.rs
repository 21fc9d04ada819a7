//! Measures the time from sending a frame to receiving it, for a sample of the profile's frames.
//!
//! Frames carry no timestamp, so a frame is timed only while no earlier copy of it is in flight.

use std::time::Instant;

use hdrhistogram::Histogram;
use serde::Serialize;

/// One frame in this many is timed.
const STRIDE: usize = 16;

#[derive(Clone, Copy, Default)]
struct Timer {
    started: Option<Instant>,
    in_flight: u32,
}

pub struct LatencySampler {
    timers: Vec<Timer>,
    nanoseconds: Histogram<u64>,
}

/// Quantiles of the latency, in microseconds.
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
            timers: vec![Timer::default(); frames.div_ceil(STRIDE)],
            nanoseconds: Histogram::new(3).expect("three digits are allowed"),
        }
    }

    #[inline]
    pub fn sent(&mut self, number: usize, copies: u8, now: Instant) {
        if number.is_multiple_of(STRIDE) && copies > 0 {
            let timer = &mut self.timers[number / STRIDE];
            if timer.in_flight == 0 {
                timer.started = Some(now);
            }
            timer.in_flight = timer.in_flight.saturating_add(copies.into());
            // If the timed frame were lost, this later copy would be mistaken for it.
            if timer.in_flight > copies.into() {
                timer.started = None;
            }
        }
    }

    #[inline]
    pub fn seen(&mut self, number: usize, now: Instant) {
        if number.is_multiple_of(STRIDE) {
            let timer = &mut self.timers[number / STRIDE];
            timer.in_flight = timer.in_flight.saturating_sub(1);
            if let Some(started) = timer.started.take() {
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
