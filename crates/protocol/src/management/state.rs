//! What the sessions on the control socket share.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use super::data_plane::{DataPlane, LcoreQueues};
use super::journal::Journal;
use super::replica::Replica;
use crate::stats::Stats;

/// What the connections share. They are all on one thread, so only outside readers wait for the lock.
pub struct State {
    pub replica: Replica,
    pub journal: Option<Journal>,
    pub controller_slot: ControllerSlot,
    pub data_plane: Box<dyn DataPlane>,
    pub queues: Arc<LcoreQueues>,
}

impl State {
    pub fn stats(&self) -> Stats {
        Stats { table: self.replica.table().into(), ..self.data_plane.stats() }
    }
}

#[derive(Clone)]
pub struct SharedState(pub Arc<Mutex<State>>);

impl SharedState {
    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().expect("a panic ends the process")
    }
}

/// The one place for a controller.
#[derive(Default)]
pub enum ControllerSlot {
    #[default]
    Free,
    Taken {
        session: u64,
        heard: Instant,
    },
    /// By the controller inside this process.
    Own,
}
