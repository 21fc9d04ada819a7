//! Ports with faults for tests: a receive queue that panics, and a device that asks to be reset.
//! The poll loop then needs no hook.

use std::sync::{Arc, Once};

use anyhow::Result;
use daemon::failpoint;
use dpdk::Mbuf;

use super::queues::{Link, Port, Receive};

const FAILPOINT: &str = "lcore";

/// If the failpoint `lcore` is set, makes each receive queue of `port` panic at its first frame. If
/// the failpoint `reset` is set, makes the first port that is opened ask to be reset.
pub fn inject(mut port: Port) -> Port {
    static FIRST: Once = Once::new();
    if failpoint::is_set("reset") {
        FIRST.call_once(|| port.link = Arc::new(AsksForReset));
    }
    if !failpoint::is_set(FAILPOINT) {
        return port;
    }
    Port { rx: port.rx.into_iter().map(|queue| Box::new(Faulty(queue)) as _).collect(), ..port }
}

struct AsksForReset;

impl Link for AsksForReset {
    fn needs_reopening(&self) -> Option<&'static str> {
        Some("its device asks to be reset")
    }
}

struct Faulty(Box<dyn Receive>);

impl Receive for Faulty {
    fn receive(&mut self, frames: &mut Vec<Mbuf>) -> Result<()> {
        self.0.receive(frames)?;
        if !frames.is_empty() {
            failpoint::pass(FAILPOINT);
        }
        Ok(())
    }

    fn can_wait(&self) -> bool {
        self.0.can_wait()
    }

    fn has_ended(&self) -> bool {
        self.0.has_ended()
    }
}
