//! What the management thread can ask of the ports and lcores.

use anyhow::Result;
use model::port::{PortId, PortSet};

use protocol::stats::Stats;
use protocol::wire::PortChange;

/// The management thread's access to the ports and lcores of a running forwarder.
pub trait DataPlane: Send {
    /// Returns the counters, with an entry for each port index, even if its port is removed. The
    /// caller fills in `Stats::table`.
    fn stats(&self) -> Stats;

    /// Queues a frame for the lcores. After an error, the frame is sent out of no port.
    fn send(&self, injection: Injection, frame: &[u8]) -> Result<(), SendError>;

    /// Starts a change of ports. `done` gets its outcome, perhaps on another thread.
    fn change_ports(&self, _change: PortChange, done: Done) {
        done(Err(anyhow::anyhow!("this program's ports cannot be changed")));
    }
}

/// What the lcores do with a frame that no port has just received.
#[derive(Clone, Copy)]
pub enum Injection {
    /// They send it on these ports.
    To(PortSet),
    /// They forward it as from this port.
    From(PortId),
}

pub type Done = Box<dyn FnOnce(Result<()>) + Send>;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum SendError {
    #[error("too many frames are waiting to be sent")]
    Full,
    #[error("the frame cannot be sent out of the ports that it is for")]
    Unsuitable,
}
