//! A receive queue that panics. With it a test can make an lcore fail, and the poll loop needs no
//! hook.

use anyhow::Result;
use daemon::failpoint;
use dpdk::Mbuf;

use super::queues::{Port, Receive};

const FAILPOINT: &str = "lcore";

/// If the failpoint `lcore` is set, makes each receive queue of `port` panic at its first frame.
pub fn inject(port: Port) -> Port {
    if !failpoint::is_set(FAILPOINT) {
        return port;
    }
    Port { rx: port.rx.into_iter().map(|queue| Box::new(Faulty(queue)) as _).collect(), ..port }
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
