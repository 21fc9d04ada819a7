//! What the management thread shares with the lcores, apart from the table.

use std::sync::Arc;

use anyhow::Result;
use model::port::PortSet;

use super::copy_queue::CopyQueue;
use super::learn_queue::LearnQueue;
use crate::stats::Stats;

/// The running forwarder, as far as it is not the table.
pub trait DataPlane: Send {
    /// All but the table's figures.
    fn stats(&self) -> Stats;

    /// Has the lcores send a frame to all of `to`, or to none.
    fn send(&self, to: PortSet, frame: &[u8]) -> Result<(), SendError>;
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum SendError {
    #[error("too many frames wait to be sent")]
    Full,
    #[error("the frame does not suit its ports")]
    Unsuitable,
}

/// All that passes from the lcores to the management thread, but for counters.
#[derive(Default)]
pub struct LcoreQueues {
    pub capture: Arc<CopyQueue>,
    pub punt: Arc<CopyQueue>,
    pub learn: LearnQueue,
}
