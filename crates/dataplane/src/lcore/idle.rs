//! Giving the CPU up while nothing comes: the longer the quiet, the longer the naps.

use std::thread::sleep;
use std::time::{Duration, Instant};

/// Shorter gaps than this are part of the traffic.
const SPIN: Duration = Duration::from_micros(500);

/// The longest that a frame waits for an idle lcore.
const LONGEST_NAP: Duration = Duration::from_millis(2);

pub struct Idle {
    may_sleep: bool,
    /// When the last round ended, and the last that had work.
    round: Instant,
    worked: Instant,
}

impl Idle {
    pub fn new(may_sleep: bool) -> Idle {
        Idle { may_sleep, round: Instant::now(), worked: Instant::now() }
    }

    /// Ends a round that had work, and says how long it took.
    #[inline]
    pub fn worked(&mut self) -> Duration {
        self.worked = Instant::now();
        self.worked - std::mem::replace(&mut self.round, self.worked)
    }

    /// Ends a round that had none.
    pub fn wait(&mut self) {
        self.round = Instant::now();
        let quiet = self.round - self.worked;
        if self.may_sleep && quiet > SPIN {
            sleep(LONGEST_NAP.min(quiet / 64));
            self.round = Instant::now();
        }
    }
}
