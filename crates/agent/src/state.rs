//! The state that the sessions on the control socket share.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use model::port::PortList;
use pipeline::Queues;
use tokio::sync::watch;

use super::data_plane::DataPlane;
use super::journal::Journal;
use super::replica::Replica;
use protocol::stats::Stats;
use protocol::wire::{Claim, Leader, Owner, Refusal};

/// A controller that has been silent for this long loses the controller slot if another controller
/// asks for it. The silent controller's host may be gone, which TCP would not report.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

/// The state behind the lock. All sessions run on the management thread, so they contend for the
/// lock only with readers on other threads.
pub struct State {
    pub replica: Replica,
    pub journal: Option<Journal>,
    /// Whose table the replica holds, unless that is an image or its controller did not say.
    pub owner: Option<Owner>,
    pub leader: Option<Leader>,
    /// Tells the controller's sessions to end, because another controller has taken the slot.
    pub takeovers: watch::Sender<()>,
    /// The last refusal of another owner that was logged. That owner tries again every second.
    pub logged_objection: String,
    pub controller_slot: ControllerSlot,
    pub data_plane: Box<dyn DataPlane>,
    pub queues: Arc<Queues>,
    /// The ports of the replica's switch, for the sessions that report their changes.
    pub ports: watch::Sender<PortList>,
    /// Whether the clients of the control socket may change the ports.
    pub may_change_ports: bool,
}

impl State {
    /// Gives the controller slot to a remote controller's session, if it may have it.
    pub fn admit(&mut self, session: u64, claim: Option<&Claim>) -> Result<(), Refusal> {
        let outdated =
            claim.zip(self.leader).and_then(|(claim, latest)| claim.objection_by_epoch(latest));
        if let ControllerSlot::Taken { last_heard, claim: held, .. } = &self.controller_slot
            && outdated.is_none()
            && last_heard.elapsed() < IDLE_TIMEOUT
            && !claim.zip(held.as_ref()).is_some_and(|(claim, held)| claim.succeeds(held))
        {
            return Err(Refusal::new(Refusal::NOT_WRITER, "another controller is connected"));
        }
        let names = self.replica.table().len() as u64;
        if let Some(objection) = outdated.or_else(|| claim?.objection(self.owner.as_ref()?, names))
        {
            if self.logged_objection != objection {
                log::warn!("a controller is {objection}");
                self.logged_objection.clone_from(&objection);
            }
            return Err(Refusal::new(Refusal::HELD_BACK, objection));
        }
        self.logged_objection.clear();
        let leader = claim.and_then(Claim::leader);
        if std::mem::replace(&mut self.leader, leader) != leader {
            self.journal.iter().for_each(|journal| journal.set_leader(leader));
            self.takeovers.send_replace(());
        }
        self.controller_slot =
            ControllerSlot::Taken { session, last_heard: Instant::now(), claim: claim.cloned() };
        log::info!("a controller connected");
        Ok(())
    }

    pub fn stats(&self) -> Stats {
        let mut stats = self.stats_by_index();
        stats.keep_ports(self.replica.switch().all());
        stats
    }

    /// The counters with the removed ports too, so that each port's position is its index.
    pub fn stats_by_index(&self) -> Stats {
        Stats {
            table: self.replica.table().into(),
            unknown: self.replica.switch().flags.unknown.to_string(),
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
    Taken { session: u64, last_heard: Instant, claim: Option<Claim> },
    /// The controller inside this process holds the slot, and never gives it up.
    Own,
}
