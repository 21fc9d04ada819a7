//! `--flood-limit`: how many flooded frames each port may still bring in.

use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use model::port::{MAX_PORTS, PortId};

/// The cost of a frame. A port earns its limit in each microsecond.
const FRAME: i64 = 1_000_000;

/// A token bucket for each port, which holds one second's frames. The lcores take from it, and the
/// main thread fills it. The counts guard no other data, so every access is relaxed.
pub struct FloodLimit {
    frames_a_second: i64,
    credits: [AtomicI64; MAX_PORTS],
}

impl FloodLimit {
    pub fn new(frames_a_second: u32) -> FloodLimit {
        let frames_a_second = frames_a_second.into();
        FloodLimit {
            frames_a_second,
            credits: std::array::from_fn(|_| AtomicI64::new(frames_a_second * FRAME)),
        }
    }

    /// Takes the credit for one frame from `port`, if it has that much.
    pub fn allows(&self, port: PortId) -> bool {
        let take = |credit| (credit >= FRAME).then_some(credit - FRAME);
        self.credits[port.index()].fetch_update(Relaxed, Relaxed, take).is_ok()
    }

    pub fn refill(&self, elapsed: Duration) {
        let earned = self.frames_a_second * elapsed.as_micros().min(FRAME as u128) as i64;
        for credit in &self.credits {
            // Only this thread adds, so the room cannot shrink meanwhile.
            credit.fetch_add(
                earned.min(self.frames_a_second * FRAME - credit.load(Relaxed)),
                Relaxed,
            );
        }
    }
}
