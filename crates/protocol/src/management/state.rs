//! The state that the sessions on the control socket share.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use model::port::PortList;
use tokio::sync::watch;

use super::data_plane::{DataPlane, LcoreQueues};
use super::journal::Journal;
use super::replica::Replica;
use crate::stats::Stats;
use crate::wire::Owner;

/// The state behind the lock. All sessions run on the management thread, so they contend for the
/// lock only with readers on other threads.
pub struct State {
    pub replica: Replica,
    pub journal: Option<Journal>,
    /// Whose table the replica holds, unless that is an image or its controller did not say.
    pub owner: Option<Owner>,
    /// The last refusal of another owner that was logged. That owner tries again every second.
    pub logged_objection: String,
    pub controller_slot: ControllerSlot,
    pub data_plane: Box<dyn DataPlane>,
    pub queues: Arc<LcoreQueues>,
    /// The ports of the replica's switch, for the sessions that report their changes.
    pub ports: watch::Sender<PortList>,
    /// Whether the clients of the control socket may change the ports.
    pub may_change_ports: bool,
}

impl State {
    pub fn stats(&self) -> Stats {
        let mut stats = self.stats_by_index();
        stats.keep_ports(self.replica.switch().all());
        stats
    }

    /// The counters with the removed ports too, so that each port's position is its index.
    pub fn stats_by_index(&self) -> Stats {
        Stats {
            table: self.replica.table().into(),
            unknown: self.replica.switch().unknown.to_string(),
            ..self.data_plane.stats()
        }
    }
}

#[derive(Clone)]
pub struct SharedState(pub Arc<Mutex<State>>);

impl SharedState {
    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().expect("a panic ends the process")
    }
}

/// Records which controller may write the table. A forwarder has one controller at a time.
#[derive(Default)]
pub enum ControllerSlot {
    #[default]
    Free,
    /// The remote controller with this session id holds the slot.
    Taken { session: u64, last_heard: Instant },
    /// The controller inside this process holds the slot, and never gives it up.
    Own,
}
