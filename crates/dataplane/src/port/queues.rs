//! An open port: its receive and transmit queues, and the state of its link.

use std::sync::Arc;

use anyhow::Result;
use dpdk::Mbuf;
use model::frame::Mac;

/// A receive queue.
pub trait Receive: Send {
    /// Appends up to a burst. An error ends the run.
    fn receive(&mut self, frames: &mut Vec<Mbuf>) -> Result<()>;

    /// Whether its frames can wait, as a file's can, so that none need be dropped.
    fn can_wait(&self) -> bool {
        false
    }

    /// Whether no frame will ever come again.
    fn has_ended(&self) -> bool {
        false
    }
}

/// A transmit queue.
pub trait Transmit: Send {
    /// Sends `frames` in order, and leaves those that did not go. An error ends the run.
    fn transmit(&mut self, frames: &mut Vec<Mbuf>) -> Result<()>;

    /// Passes on whatever it has buffered. Called when the lcore is idle, and last.
    fn flush(&mut self) -> Result<()> {
        Ok(())
    }
}

/// What can be asked of a port while the lcores use it.
pub trait Link: Send + Sync {
    fn is_up(&self) -> bool {
        true
    }

    /// Whether its device still exists, or does again.
    fn is_present(&self) -> bool {
        true
    }

    /// Frames lost before they could be received.
    fn missed(&self) -> u64 {
        0
    }
}

/// The link of a port that has none to lose.
pub struct AlwaysUp;

impl Link for AlwaysUp {}

/// An open port.
pub struct Port {
    pub mac: Mac,
    pub mtu: usize,
    pub rx: Vec<Box<dyn Receive>>,
    /// At least one.
    pub tx: Vec<Box<dyn Transmit>>,
    pub link: Arc<dyn Link>,
}
