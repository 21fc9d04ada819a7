//! What the management thread can ask of the ports and lcores.

use anyhow::Result;
use model::port::PortSet;

use protocol::stats::Stats;
use protocol::wire::PortChange;

/// The management thread's access to the ports and lcores of a running forwarder.
pub trait DataPlane: Send {
    /// Returns the counters, with an entry for each port index, even if its port is removed. The
    /// caller fills in `Stats::table`.
    fn stats(&self) -> Stats;

    /// Queues a frame for the lcores to send out of every port in `to`. After an error, the frame
    /// is sent out of no port.
    fn send(&self, to: PortSet, frame: &[u8]) -> Result<(), SendError>;

    /// Starts a change of ports. `done` gets its outcome, perhaps on another thread.
    fn change_ports(&self, _change: PortChange, done: Done) {
        done(Err(anyhow::anyhow!("this program's ports cannot be changed")));
    }
}

pub type Done = Box<dyn FnOnce(Result<()>) + Send>;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum SendError {
    #[error("too many frames are waiting to be sent")]
    Full,
    #[error("the frame cannot be sent out of the ports that it is for")]
    Unsuitable,
}
