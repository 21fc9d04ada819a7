//! Sleeping while no frames arrive. The longer an lcore has been idle, the longer each sleep is.

use std::thread::sleep;
use std::time::{Duration, Instant};

/// An lcore polls without sleeping for this long, because shorter gaps are normal in traffic.
const SPIN_PERIOD: Duration = Duration::from_micros(500);

/// The longest sleep, which is also the longest that a frame waits for an idle lcore.
const MAX_SLEEP: Duration = Duration::from_millis(2);

pub struct Idle {
    may_sleep: bool,
    /// When the last round of the poll loop ended.
    round_ended: Instant,
    /// When the last round that had work ended.
    work_ended: Instant,
}

impl Idle {
    pub fn new(may_sleep: bool) -> Idle {
        Idle { may_sleep, round_ended: Instant::now(), work_ended: Instant::now() }
    }

    /// Ends a round that had work, and returns how long the round took.
    #[inline]
    pub fn end_busy_round(&mut self) -> Duration {
        self.work_ended = Instant::now();
        self.work_ended - std::mem::replace(&mut self.round_ended, self.work_ended)
    }

    /// Ends a round that had no work, and sleeps if the lcore has been idle for long enough.
    pub fn end_idle_round(&mut self) {
        self.round_ended = Instant::now();
        let idle_time = self.round_ended - self.work_ended;
        if self.may_sleep && idle_time > SPIN_PERIOD {
            sleep(MAX_SLEEP.min(idle_time / 64));
            self.round_ended = Instant::now();
        }
    }
}
