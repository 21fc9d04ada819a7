//! An open port: its receive and transmit queues, and the state of its link.

use std::os::fd::BorrowedFd;
use std::sync::Arc;

use anyhow::Result;
use dpdk::Mbuf;
use frame::Mac;
use pipeline::Sizes;

/// A receive queue.
pub trait Receive: Send {
    /// Appends at most one burst to `frames`. An error ends the run.
    fn receive(&mut self, frames: &mut Vec<Mbuf>) -> Result<()>;

    /// Whether this queue's frames can wait, as the frames of a file can. The lcore then waits for
    /// a full output instead of dropping them.
    fn can_wait(&self) -> bool {
        false
    }

    /// Whether this queue will never receive another frame.
    fn has_ended(&self) -> bool {
        false
    }

    /// Whether the queue can bring large TCP frames.
    fn sizes(&self) -> Sizes {
        Sizes::Ordinary
    }

    /// The descriptors that are signalled when a frame arrives, if the queue has any. An idle lcore
    /// sleeps on them.
    fn notification_fds(&self) -> Option<Vec<BorrowedFd<'_>>> {
        None
    }

    /// Switches those signals on before the lcore sleeps, and off when it has work again. A queue
    /// whose signals cost its sender nothing leaves them on.
    fn set_notifications(&mut self, _on: bool) {}
}

/// A transmit queue.
pub trait Transmit: Send {
    /// Sends `frames` in order, and leaves the unsent ones in the vector. An error ends the run.
    fn transmit(&mut self, frames: &mut Vec<Mbuf>) -> Result<()>;

    /// Writes out any buffered frames. The lcore calls this when it is idle, at least every 50 ms,
    /// and at the end.
    fn flush(&mut self) -> Result<()> {
        Ok(())
    }
}

/// The state of a port, which other threads may read while the lcores use its queues.
pub trait Link: Send + Sync {
    fn is_up(&self) -> bool {
        true
    }

    /// Whether the port's transmit queues take a large TCP frame whole.
    fn takes_tso(&self) -> bool {
        false
    }

    /// Whether the port's device exists. A device that was removed may come back.
    fn is_present(&self) -> bool {
        true
    }

    /// The MTU that the device has now, if the port follows it.
    fn mtu(&self) -> Option<usize> {
        None
    }

    /// The MAC that the device has now, if that can change.
    fn mac(&self) -> Option<Mac> {
        None
    }

    /// Why the port must be closed and opened again, if it must.
    fn needs_reopening(&self) -> Option<&'static str> {
        None
    }

    /// The error that has put the port out of use for good.
    fn error(&self) -> Option<&str> {
        None
    }

    /// How many frames were lost before they could be received.
    fn missed(&self) -> u64 {
        0
    }
}

/// The link of a port that cannot go down, such as a file.
pub struct AlwaysUp;

impl Link for AlwaysUp {}

/// An open port.
pub struct Port {
    pub mac: Mac,
    pub mtu: usize,
    pub rx: Vec<Box<dyn Receive>>,
    /// The transmit queues. Every port but a tunnel has at least one.
    pub tx: Vec<Box<dyn Transmit>>,
    pub link: Arc<dyn Link>,
}
