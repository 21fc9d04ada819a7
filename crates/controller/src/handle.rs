//! The handle through which the HTTP API, OpenFlow and learning read and change routes.

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use crossbeam::channel::{self, Sender};
use daemon::shutdown::Shutdown;
use model::action::{Action, check_ports};
use model::name::Match;
use model::port::PortName;
use model::routes::{ReadOptions, Routes};
use protocol::client::{Endpoint, Subscription, SwitchSession, SwitchStatus, UpdateSource};
use protocol::stats::TableStats;
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, Semaphore, oneshot, watch};

use crate::committer::{Committer, Job, Reply};
use crate::edit::{Edit, EditCounts, Rejected, RouteEdit, SwitchId};
use crate::rib::Rib;

/// The most listings that may be under way at once. Each listing holds a copy of the routes.
pub const MAX_LISTINGS: usize = 16;

pub const MAX_SWITCHES: usize = 1000;

const STOPPING: &str = "the controller is stopping";

#[derive(Clone)]
pub struct Controller(Arc<Shared>);

struct Shared {
    fields: Match,
    switches: Vec<PortName>,
    statuses: Vec<watch::Sender<SwitchStatus>>,
    jobs: Sender<Job>,
    edited: Notify,
    edits: watch::Sender<EditStats>,
    listings: Arc<Semaphore>,
}

/// Counters of the edits since the controller started.
#[derive(Clone, Copy, Default)]
pub struct EditStats {
    pub made: u64,
    pub refused: u64,
    /// The total time taken by the edits that were made.
    pub time: Duration,
}

/// The committer's thread. Dropping this waits for the thread to finish its commit and close the
/// store.
pub struct CommitterThread(Sender<Job>, Option<JoinHandle<()>>);

/// The result of an edit, as the API reports it.
#[derive(Serialize, Deserialize)]
pub struct Outcome {
    pub version: u64,
    #[serde(flatten)]
    pub counts: EditCounts,
    /// The switches on which the edit is in effect.
    pub applied: Vec<String>,
    /// The switches that will get the edit when they catch up.
    pub pending: Vec<String>,
    /// How long the edit took to become durable, and how much longer it took to be applied.
    #[serde(skip)]
    pub times: [Duration; 2],
}

impl Controller {
    pub fn start(rib: Rib, shutdown: &Shutdown) -> Result<(Controller, CommitterThread)> {
        let (jobs, queue) = channel::unbounded();
        let (fields, switches) = (rib.fields.clone(), rib.switches.clone());
        let statuses = switches.iter().map(|_| watch::Sender::default()).collect();
        let committer = Committer::new(rib, shutdown.clone());
        let thread =
            thread::Builder::new().name("committer".into()).spawn(move || committer.run(&queue))?;
        let running = CommitterThread(jobs.clone(), Some(thread));
        Ok((
            Controller(Arc::new(Shared {
                fields,
                switches,
                statuses,
                jobs,
                edited: Notify::new(),
                edits: watch::Sender::default(),
                listings: Arc::new(Semaphore::new(MAX_LISTINGS)),
            })),
            running,
        ))
    }

    /// Keeps each switch up to date, for as long as the future is polled.
    pub async fn run_sessions(&self, endpoints: Vec<Endpoint>) -> Result<()> {
        let session = |(switch, endpoint): (usize, _)| {
            let (name, status) = (self.switches()[switch].clone(), self.0.statuses[switch].clone());
            SwitchSession { name, status, updates: SwitchUpdates(self, switch) }.run(endpoint)
        };
        futures_util::future::try_join_all(endpoints.into_iter().enumerate().map(session))
            .await
            .map(drop)
    }

    pub fn fields(&self) -> &Match {
        &self.0.fields
    }

    pub fn switches(&self) -> &[PortName] {
        &self.0.switches
    }

    pub fn switch(&self, name: &str) -> Result<SwitchId> {
        PortName::position(name, self.switches(), ["switch", "switches"])
    }

    /// Yields the switch `only`, or every switch if `only` is `None`.
    pub fn selected(
        &self,
        only: Option<SwitchId>,
    ) -> impl Iterator<Item = SwitchId> + Clone + use<> {
        (0..self.switches().len()).filter(move |&switch| only.is_none_or(|only| only == switch))
    }

    pub fn status(&self, switch: SwitchId) -> SwitchStatus {
        self.0.statuses[switch].borrow().clone()
    }

    pub fn watch(&self, switch: SwitchId) -> watch::Receiver<SwitchStatus> {
        self.0.statuses[switch].subscribe()
    }

    pub fn edits(&self) -> EditStats {
        *self.0.edits.borrow()
    }

    /// The semaphore that limits listings. A listing holds one permit until it has been sent.
    pub fn listings(&self) -> Arc<Semaphore> {
        self.0.listings.clone()
    }

    /// The statistics of each switch's table.
    pub async fn tables(&self) -> Result<Vec<TableStats>> {
        let switches = self.selected(None);
        self.read(|rib| switches.map(|switch| rib.table(switch).into()).collect()).await
    }

    /// Runs `query` on the RIB, between commits.
    pub async fn read<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Rib) -> T + Send + 'static,
    ) -> Result<T> {
        self.run_on_committer(|committer| query(&committer.rib)).await
    }

    async fn run_on_committer<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Committer) -> T + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        // A failed send drops `reply`, which makes the wait below return an error.
        let _ =
            self.0.jobs.send(Job::Other(Box::new(|committer| drop(reply.send(job(committer))))));
        answer.await.ok().context(STOPPING)
    }

    /// Refuses a route that names a port which its switch is known to lack.
    pub fn check(&self, edit: &RouteEdit) -> Result<()> {
        let Some(action): Option<&Action> = edit.action.as_ref() else { return Ok(()) };
        self.selected(edit.switch).try_for_each(|switch| {
            let Some(ports) = &self.0.statuses[switch].borrow().ports else { return Ok(()) };
            let checked =
                check_ports(action, ports).and(self.fields().check_in_port(&edit.name, ports));
            checked.with_context(|| format!("switch {}", self.switches()[switch]))
        })
    }

    /// The options for reading a routes file for the switch `only`, or else for every switch.
    pub fn read_options(&self, only: Option<SwitchId>) -> ReadOptions {
        let switches = self.selected(only).map(|switch| self.switches()[switch].clone()).collect();
        ReadOptions { fields: Some(self.fields().clone()), exact: true, switches, encoding: None }
    }

    /// The edit that loads `routes`, which must have been read with [`Self::read_options`].
    pub fn load(&self, routes: Routes, only: Option<SwitchId>, replace: bool) -> Result<Edit> {
        let ports: Vec<_> = self.selected(None).map(|switch| self.status(switch).ports).collect();
        Edit::load(routes, self.switches(), &ports, only, replace)
    }

    /// Makes an edit durable, and waits for the switches that are keeping up to apply it.
    pub async fn edit(&self, edit: Edit) -> Result<Outcome, Rejected> {
        self.submit(|reply| Job::Edit(edit, reply)).await
    }

    /// Computes an edit from the current routes with `plan`, makes that edit durable, and waits for
    /// the switches that are keeping up to apply it.
    pub async fn plan(
        &self,
        plan: impl FnOnce(&Rib) -> Edit + Send + 'static,
    ) -> Result<Outcome, Rejected> {
        self.submit(|reply| Job::Plan(Box::new(plan), reply)).await
    }

    /// Waits until a switch has applied `version`, and returns `true`. Returns `false` if the
    /// switch is disconnected first.
    pub async fn has_applied(&self, switch: SwitchId, version: u64) -> bool {
        let mut status = self.watch(switch);
        let reached =
            status.wait_for(|status| !status.connected || status.applied >= Some(version));
        reached.await.is_ok_and(|status| status.connected)
    }

    async fn submit(&self, job: impl FnOnce(Reply) -> Job) -> Result<Outcome, Rejected> {
        let (start, (reply, answer)) = (Instant::now(), oneshot::channel());
        let _ = self.0.jobs.send(job(reply));
        self.0.edited.notify_waiters();
        let committed = answer.await.ok().context(STOPPING).map_err(Rejected::Failed)?;
        let committed =
            committed.inspect_err(|_| self.0.edits.send_modify(|edits| edits.refused += 1))?;

        let (mut applied, mut pending) = (Vec::new(), Vec::new());
        let is_applied = |status: &SwitchStatus| status.applied >= Some(committed.version);
        for status in &self.0.statuses {
            let _ = status
                .subscribe()
                .wait_for(|status| is_applied(status) || status.error.is_some())
                .await;
        }
        for (status, name) in self.0.statuses.iter().zip(self.switches()) {
            if is_applied(&status.borrow()) { &mut applied } else { &mut pending }
                .push(name.to_string());
        }
        self.0.edits.send_modify(|edits| {
            (edits.made, edits.time) = (edits.made + 1, edits.time + start.elapsed())
        });
        let times = [committed.at - start, committed.at.elapsed()];
        Ok(Outcome {
            version: committed.version,
            counts: committed.counts,
            applied,
            pending,
            times,
        })
    }
}

/// The source of updates for the session with one switch.
struct SwitchUpdates<'a>(&'a Controller, SwitchId);

impl UpdateSource for SwitchUpdates<'_> {
    async fn subscribe(&self, table: Option<(u64, u64)>) -> Result<Subscription> {
        let SwitchUpdates(controller, switch) = *self;
        controller.run_on_committer(move |committer| committer.subscribe(switch, table)).await
    }

    async fn edited(&self) {
        self.0.0.edited.notified().await;
    }
}

impl Drop for CommitterThread {
    fn drop(&mut self) {
        let _ = self.0.send(Job::Quit);
        // A panic of the thread is ignored here, because `Shutdown` has already reported it.
        let _ = self.1.take().map(JoinHandle::join);
    }
}
