//! Giving the CPU up while nothing comes: the longer the quiet, the longer the naps.

use std::thread::sleep;
use std::time::{Duration, Instant};

/// Shorter gaps than this are part of the traffic.
const SPIN: Duration = Duration::from_micros(500);

/// The longest that a frame waits for an idle lcore.
const LONGEST_NAP: Duration = Duration::from_millis(1);

pub struct Idle {
    may_sleep: bool,
    since: Option<Instant>,
}

impl Idle {
    pub fn new(may_sleep: bool) -> Idle {
        Idle { may_sleep, since: None }
    }

    #[inline]
    pub fn reset(&mut self) {
        self.since = None;
    }

    pub fn wait(&mut self) {
        if self.may_sleep {
            let quiet = self.since.get_or_insert_with(Instant::now).elapsed();
            if quiet > SPIN {
                sleep(LONGEST_NAP.min(quiet / 64));
            }
        }
    }
}
