//! The controller: it holds the names, makes each change durable, and keeps its switches up to date.
//!
//! The [`Ledger`] does the work, on the clerk's thread. A [`Controller`] is a handle to that, and a
//! task for each switch carries the results there.

mod actions;
mod clerk;
mod draft;
mod edit;
mod ledger;
mod line;
mod link;
mod remarks;
pub mod store;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use crossbeam::channel::{self, Sender};
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, Semaphore, oneshot, watch};

pub use edit::{Edit, Origin, Rejected, RouteEdit, SwitchId, Tally};
pub use ledger::{Flow, Ledger, Listing};
pub use line::{Line, Links};
pub use link::{Endpoint, Status};
pub use remarks::{MISS, Mark};

use crate::action::{Action, PortName};
use crate::name::Match;
use crate::routes::{Expect, Routes};
use crate::stats::TableStats;
use crate::stop::Stop;
use crate::table::check_ports;
use clerk::{Clerk, Job, Reply};
use link::Link;

/// The listings that may be under way at once. Each holds a copy of the routes.
pub const MAX_LISTINGS: usize = 16;

pub const MAX_SWITCHES: usize = 1000;

const STOPPING: &str = "the controller is stopping";

#[derive(Clone)]
pub struct Controller(Arc<Shared>);

struct Shared {
    fields: Match,
    switches: Vec<PortName>,
    statuses: Vec<watch::Sender<Status>>,
    jobs: Sender<Job>,
    edited: Notify,
    edits: watch::Sender<Edits>,
    listings: Arc<Semaphore>,
}

/// The edits since the start.
#[derive(Clone, Copy, Default)]
pub struct Edits {
    pub made: u64,
    pub refused: u64,
    /// What those that were made took in all.
    pub time: Duration,
}

/// The clerk's thread, which finishes its commit and closes the store when this is dropped.
pub struct Running(Sender<Job>, Option<JoinHandle<()>>);

/// What came of an edit.
#[derive(Serialize, Deserialize)]
pub struct Outcome {
    pub version: u64,
    #[serde(flatten)]
    pub tally: Tally,
    /// The switches on which it is in effect, and those that will get it when they can.
    pub applied: Vec<String>,
    pub pending: Vec<String>,
    /// How long it took to be durable, and then to be applied.
    #[serde(skip)]
    pub times: [Duration; 2],
}

impl Controller {
    pub fn start(ledger: Ledger, stop: &Stop) -> Result<(Controller, Running)> {
        let (jobs, queue) = channel::unbounded();
        let (fields, switches) = (ledger.fields.clone(), ledger.switches.clone());
        let statuses = switches.iter().map(|_| watch::Sender::default()).collect();
        let clerk = Clerk::new(ledger, stop.clone());
        let thread =
            thread::Builder::new().name("ledger".into()).spawn(move || clerk.run(&queue))?;
        let running = Running(jobs.clone(), Some(thread));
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

    /// Keeps each switch up to date, for as long as it is polled.
    pub async fn drive(&self, endpoints: Vec<Endpoint>) -> Result<()> {
        let link = |(switch, endpoint): (usize, _)| {
            Link { controller: self.clone(), switch, status: self.0.statuses[switch].clone() }
                .run(endpoint)
        };
        futures_util::future::try_join_all(endpoints.into_iter().enumerate().map(link))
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

    /// `only`, or else every switch.
    pub fn selected(
        &self,
        only: Option<SwitchId>,
    ) -> impl Iterator<Item = SwitchId> + Clone + use<> {
        (0..self.switches().len()).filter(move |&switch| only.is_none_or(|only| only == switch))
    }

    pub fn status(&self, switch: SwitchId) -> Status {
        self.0.statuses[switch].borrow().clone()
    }

    pub fn watch(&self, switch: SwitchId) -> watch::Receiver<Status> {
        self.0.statuses[switch].subscribe()
    }

    pub fn edits(&self) -> Edits {
        *self.0.edits.borrow()
    }

    /// A listing holds one of these places until it is sent.
    pub fn listings(&self) -> Arc<Semaphore> {
        self.0.listings.clone()
    }

    /// The figures of each switch's table.
    pub async fn tables(&self) -> Result<Vec<TableStats>> {
        let switches = self.selected(None);
        self.read(|ledger| switches.map(|switch| ledger.table(switch).into()).collect()).await
    }

    /// Runs `question` on the ledger, between commits.
    pub async fn read<T: Send + 'static>(
        &self,
        question: impl FnOnce(&Ledger) -> T + Send + 'static,
    ) -> Result<T> {
        self.ask(|clerk| question(&clerk.ledger)).await
    }

    async fn ask<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Clerk) -> T + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        // If this fails it drops the reply, which says as much.
        let _ = self.0.jobs.send(Job::Other(Box::new(|clerk| drop(reply.send(job(clerk))))));
        answer.await.ok().context(STOPPING)
    }

    async fn edited(&self) {
        self.0.edited.notified().await;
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

    /// How to read a routes file for `only`, or for every switch.
    pub fn expect(&self, only: Option<SwitchId>) -> Expect {
        let switches = self.selected(only).map(|switch| self.switches()[switch].clone()).collect();
        Expect { fields: Some(self.fields().clone()), exact: true, switches, encoding: None }
    }

    /// The edit that loads `routes`, which were read as [`expect`](Self::expect) says.
    pub fn load(&self, routes: Routes, only: Option<SwitchId>, replace: bool) -> Result<Edit> {
        let ports: Vec<_> = self.selected(None).map(|switch| self.status(switch).ports).collect();
        Edit::load(routes, self.switches(), &ports, only, replace)
    }

    /// Makes an edit durable, and waits for the switches that are keeping up to apply it.
    pub async fn edit(&self, edit: Edit) -> Result<Outcome, Rejected> {
        self.submit(|reply| Job::Edit(edit, reply)).await
    }

    /// The same for the edit that `plan` makes of the routes as they then are.
    pub async fn plan(
        &self,
        plan: impl FnOnce(&Ledger) -> Edit + Send + 'static,
    ) -> Result<Outcome, Rejected> {
        self.submit(|reply| Job::Plan(Box::new(plan), reply)).await
    }

    /// Waits until a switch has `version` in effect, and says so; or until it is lost.
    pub async fn has_applied(&self, switch: SwitchId, version: u64) -> bool {
        let mut status = self.watch(switch);
        let settled =
            status.wait_for(|status| !status.connected || status.applied >= Some(version));
        settled.await.is_ok_and(|status| status.connected)
    }

    async fn submit(&self, job: impl FnOnce(Reply) -> Job) -> Result<Outcome, Rejected> {
        let (start, (reply, answer)) = (Instant::now(), oneshot::channel());
        let _ = self.0.jobs.send(job(reply));
        self.0.edited.notify_waiters();
        let committed = answer.await.ok().context(STOPPING).map_err(Rejected::Failed)?;
        let committed =
            committed.inspect_err(|_| self.0.edits.send_modify(|edits| edits.refused += 1))?;

        let (mut applied, mut pending) = (Vec::new(), Vec::new());
        let has_it = |status: &Status| status.applied >= Some(committed.version);
        for status in &self.0.statuses {
            let _ = status
                .subscribe()
                .wait_for(|status| has_it(status) || status.trouble.is_some())
                .await;
        }
        for (status, name) in self.0.statuses.iter().zip(self.switches()) {
            if has_it(&status.borrow()) { &mut applied } else { &mut pending }
                .push(name.to_string());
        }
        self.0.edits.send_modify(|edits| {
            (edits.made, edits.time) = (edits.made + 1, edits.time + start.elapsed())
        });
        let times = [committed.at - start, committed.at.elapsed()];
        Ok(Outcome { version: committed.version, tally: committed.tally, applied, pending, times })
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.send(Job::Quit);
        // A panic has been reported through `Stop`.
        let _ = self.1.take().map(JoinHandle::join);
    }
}
