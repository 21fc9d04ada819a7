//! The state that the sessions on the control socket share.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use model::port::PortList;
use othello::swap::Reader;
use pipeline::{Fib, Queues, Switch};
use tokio::sync::watch;
use tokio::time::Instant;

use super::data_plane::DataPlane;
use super::reports;
use super::updater::{Summary, Update, Updater};
use protocol::stats::Stats;
use protocol::wire::{Claim, Leader, Refusal};

/// A controller that has been silent for this long loses the controller slot if another controller
/// asks for it. The silent controller's host may be gone, which TCP would not report.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

/// The state behind the lock. All sessions run on the management thread, so they contend for the
/// lock only with other threads, none of which holds it for long.
pub struct State {
    pub table: Summary,
    pub switch: Arc<Switch>,
    pub fib: Reader<Fib>,
    pub leader: Option<Leader>,
    /// Tells the controller's sessions to end, because another controller has taken the slot.
    pub takeovers: watch::Sender<()>,
    /// The last refusal of another owner that was logged. That owner tries again every second.
    pub logged_objection: String,
    pub controller_slot: ControllerSlot,
    pub data_plane: Box<dyn DataPlane>,
    pub queues: Arc<Queues>,
    /// The ports of the switch, for the sessions that report their changes.
    pub ports: watch::Sender<PortList>,
    /// Whether the clients of the control socket may change the ports.
    pub may_change_ports: bool,
    /// Whether the journal is being replayed, or the controller inside this process has yet to send
    /// its table.
    pub is_loading: bool,
}

impl State {
    /// Gives the controller slot to a remote controller's session, if it may have it.
    pub fn admit(&mut self, session: u64, claim: Option<&Claim>) -> Result<(), Refusal> {
        if let ControllerSlot::Closed = self.controller_slot {
            return Err(Refusal::new(
                Refusal::NOT_WRITER,
                "the forwarder is still reading its state",
            ));
        }
        let outdated =
            claim.zip(self.leader).and_then(|(claim, latest)| claim.objection_by_epoch(latest));
        if let ControllerSlot::Taken { last_heard, claim: held, .. } = &self.controller_slot
            && outdated.is_none()
            && last_heard.elapsed() < IDLE_TIMEOUT
            && !claim.zip(held.as_ref()).is_some_and(|(claim, held)| claim.succeeds(held))
        {
            return Err(Refusal::new(Refusal::NOT_WRITER, "another controller is connected"));
        }
        let names = self.table.static_names;
        if let Some(objection) =
            outdated.or_else(|| claim?.objection(self.table.owner.as_ref()?, names))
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
            self.takeovers.send_replace(());
        }
        self.controller_slot =
            ControllerSlot::Taken { session, last_heard: Instant::now(), claim: claim.cloned() };
        log::info!("a controller connected");
        Ok(())
    }

    /// Keeps the controller slot for a session that has it, and returns whether it does.
    pub fn renew_slot(&mut self, holder: u64) -> bool {
        match &mut self.controller_slot {
            ControllerSlot::Taken { session, last_heard, .. } if *session == holder => {
                *last_heard = Instant::now();
                true
            }
            _ => false,
        }
    }

    pub fn stats(&mut self) -> Stats {
        let mut stats = self.stats_by_index();
        stats.keep_ports(self.switch.all());
        stats
    }

    /// The counters with the removed ports too, so that each port's position is its index.
    pub fn stats_by_index(&mut self) -> Stats {
        Stats {
            table: self.table.stats.clone(),
            loading: self.is_loading,
            unknown: self.switch.flags.unknown.to_string(),
            pools: self.fib.read(reports::balancer::pools),
            services: self.fib.read(reports::balancer::services),
            balancer: reports::balancer::losses(&self.switch),
            neighbors: reports::router::neighbor_counts(&self.switch),
            ..self.data_plane.stats()
        }
    }
}

#[derive(Clone)]
pub struct SharedState {
    pub state: Arc<Mutex<State>>,
    /// Whoever needs both locks takes this one first.
    pub updater: Arc<tokio::sync::Mutex<Updater>>,
}

impl SharedState {
    pub fn new(updater: Updater, data_plane: Box<dyn DataPlane>, queues: Arc<Queues>) -> Self {
        let switch = updater.replica.switch().clone();
        let state = State {
            table: updater.summary(),
            ports: watch::Sender::new(switch.list().clone()),
            switch,
            fib: updater.replica.reader(),
            leader: updater.leader,
            takeovers: watch::Sender::new(()),
            logged_objection: String::new(),
            controller_slot: ControllerSlot::Free,
            data_plane,
            queues,
            may_change_ports: false,
            is_loading: false,
        };
        SharedState { state: Arc::new(state.into()), updater: Arc::new(updater.into()) }
    }

    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("a panic ends the process")
    }

    /// Applies an update on another thread, and returns the table's new version. If the future is
    /// dropped, the update is either not begun, or finished before any later one.
    pub async fn apply(
        &self,
        update: Update,
        static_names: Option<u64>,
    ) -> anyhow::Result<Result<u64, Refusal>> {
        let mut updater = self.updater.clone().lock_owned().await;
        let leader = self.lock().leader;
        let shared = self.clone();
        let work = move || {
            updater.apply(update, leader)?;
            updater.set_static_names(static_names);
            let mut state = shared.lock();
            state.table = updater.summary();
            state.is_loading = false;
            Ok(updater.replica.table().version())
        };
        Ok(tokio::task::spawn_blocking(work).await?)
    }
}

/// Records which controller may write the table. A forwarder has one controller at a time.
pub enum ControllerSlot {
    Free,
    /// The remote controller with this session id holds the slot.
    Taken {
        session: u64,
        last_heard: Instant,
        claim: Option<Claim>,
    },
    /// The controller inside this process holds the slot, and never gives it up.
    Own,
    /// No controller may have the slot until the journal has been replayed.
    Closed,
}
