//! The handle through which the HTTP API, OpenFlow and learning read and change routes.

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use crossbeam::channel::{self, Sender};
use daemon::shutdown::Shutdown;
use model::layout::Layout;
use model::name::Match;
use model::routes::{ReadOptions, Routes};
use parking_lot::RwLock;
use protocol::wire::StateId;
use tokio::sync::{Semaphore, oneshot, watch};

use crate::balancer::progress::Progress;
use crate::balancer::setup::Setup;
use crate::committer::{Committer, Job, Reply};
use crate::edit::{Committed, Edit};
use crate::error::ChangeError;
use crate::fleet::{self, Fleet, Switch, SwitchId};
use crate::history::History;
use crate::outcome::Outcome;
use crate::rib::{Listing, Rib, RibWriter, TableUpdate};
use crate::terms::Terms;

/// The most listings that may be under way at once. Each listing holds a copy of the routes.
pub const MAX_LISTINGS: usize = 16;

const STOPPING: &str = "the controller is stopping, or no longer leads";

#[derive(Clone)]
pub struct Controller {
    shared: Arc<Shared>,
    /// Those of the request that this handle serves.
    pub(crate) terms: Terms,
}

struct Shared {
    fields: Match,
    layout: Layout,
    id: StateId,
    epoch: Option<u64>,
    rib: Arc<RwLock<Rib>>,
    fleet: watch::Receiver<Fleet>,
    setup: watch::Receiver<Arc<Setup>>,
    version: watch::Receiver<u64>,
    history: History,
    /// `None` until the pins have been counted, and on a controller that does not lead.
    progress: watch::Sender<Option<Arc<Progress>>>,
    jobs: Sender<Job>,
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

impl Controller {
    pub fn start(writer: RibWriter, shutdown: &Shutdown) -> Result<(Controller, CommitterThread)> {
        let (jobs, queue) = channel::unbounded();
        let rib = writer.rib.clone();
        let (publisher, fleet) = watch::channel(rib.read().fleet());
        let shared = Shared {
            fields: writer.rib.read().fields.clone(),
            layout: writer.rib.read().layout(),
            id: writer.id,
            epoch: writer.epoch(),
            rib,
            fleet,
            setup: writer.setups.subscribe(),
            version: writer.versions.subscribe(),
            history: writer.history(),
            progress: watch::Sender::default(),
            jobs: jobs.clone(),
            edits: watch::Sender::default(),
            listings: Arc::new(Semaphore::new(MAX_LISTINGS)),
        };
        let committer = Committer::new(writer, publisher, shutdown.clone());
        let thread =
            thread::Builder::new().name("committer".into()).spawn(move || committer.run(&queue))?;
        let controller = Controller { shared: Arc::new(shared), terms: Terms::default() };
        Ok((controller, CommitterThread(jobs, Some(thread))))
    }

    pub fn fields(&self) -> &Match {
        &self.shared.fields
    }

    pub fn layout(&self) -> Layout {
        self.shared.layout
    }

    pub fn id(&self) -> StateId {
        self.shared.id
    }

    /// The epoch of this controller, if it leads a cluster.
    pub fn epoch(&self) -> Option<u64> {
        self.shared.epoch
    }

    /// A handle whose changes the history records under the name `who`.
    pub fn on_behalf_of(mut self, who: &str) -> Controller {
        self.terms.who = Some(who.into());
        self
    }

    pub(crate) fn history(&self) -> &History {
        &self.shared.history
    }

    /// Marks every switch as not connected, for a controller that has no sessions.
    pub fn disconnect(&self, why: &str) {
        self.fleet().iter().for_each(|switch| switch.disconnect(why));
    }

    pub fn fleet(&self) -> Fleet {
        self.shared.fleet.borrow().clone()
    }

    pub(crate) fn watch_fleet(&self) -> watch::Receiver<Fleet> {
        self.shared.fleet.clone()
    }

    /// The pools, their checks and the services.
    pub fn setup(&self) -> Arc<Setup> {
        self.shared.setup.borrow().clone()
    }

    pub fn watch_setup(&self) -> watch::Receiver<Arc<Setup>> {
        self.shared.setup.clone()
    }

    /// The version that the last edit made.
    pub(crate) fn version(&self) -> u64 {
        *self.shared.version.borrow()
    }

    pub fn progress(&self) -> Option<Arc<Progress>> {
        self.shared.progress.borrow().clone()
    }

    pub(crate) fn set_progress(&self, progress: Progress) {
        self.shared.progress.send_replace(Some(Arc::new(progress)));
    }

    /// The switch called `only`, or every switch if `only` is `None`.
    pub fn select(&self, only: Option<&str>) -> Result<Fleet> {
        let all = self.fleet();
        only.map_or_else(|| Ok(all.clone()), |name| Ok([fleet::find(&all, name)?.clone()].into()))
    }

    pub fn edits(&self) -> EditStats {
        *self.shared.edits.borrow()
    }

    /// The semaphore that limits listings. A listing holds one permit until it has been sent.
    pub fn listings(&self) -> Arc<Semaphore> {
        self.shared.listings.clone()
    }

    /// Runs a short `query` on the RIB, without waiting for a commit that is under way.
    pub async fn read<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Rib) -> T + Send + 'static,
    ) -> Result<T> {
        let rib = self.shared.rib.clone();
        tokio::task::spawn_blocking(move || query(&rib.read())).await.context(STOPPING)
    }

    /// Copies every route, between commits.
    pub async fn list(&self) -> Result<Listing> {
        self.between_commits(Rib::list).await
    }

    /// Runs `query` on a RIB that holds no half of a change.
    pub(crate) async fn between_commits<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Rib) -> T + Send + 'static,
    ) -> Result<T> {
        self.run_on_committer(|committer| query(&committer.writer.rib.read())).await
    }

    pub(crate) async fn run_on_committer<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Committer) -> T + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        // A failed send drops `reply`, which makes the wait below return an error.
        let job = Job::Other(Box::new(|committer| drop(reply.send(job(committer)))));
        let _ = self.shared.jobs.send(job);
        answer.await.ok().context(STOPPING)
    }

    /// The options for reading a routes file for `switches`.
    pub fn read_options(&self, switches: &[Arc<Switch>]) -> ReadOptions {
        let fields = Some(self.fields().clone());
        let switches = fleet::names(switches);
        ReadOptions { fields, exact: true, switches, encoding: None }
    }

    /// Replaces the routes of every switch that the file covers.
    pub async fn replace(&self, routes: Routes) -> Result<Outcome, ChangeError> {
        self.edit(Edit::load(routes, &self.fleet(), true).map_err(ChangeError::invalid)?).await
    }

    /// Makes an edit durable, and waits for the switches that are keeping up to apply it.
    pub async fn edit(&self, edit: Edit) -> Result<Outcome, ChangeError> {
        let mut warnings = edit.warnings();
        let adopted = match &edit {
            Edit::Load { columns, replace: true, .. } => {
                columns.iter().map(|&(switch, _)| switch).collect()
            }
            _ => Vec::new(),
        };
        let outcome = self.submit(&adopted, |reply| Job::Edit(edit, reply)).await?;
        warnings.extend(outcome.warnings);
        Ok(Outcome { warnings, ..outcome })
    }

    /// Makes an edit of the controller's own durable, and waits for no switch.
    pub(crate) async fn commit(&self, edit: Edit) -> Result<(), ChangeError> {
        let (sender, answer) = oneshot::channel();
        let _ = self.shared.jobs.send(Job::Edit(edit, Reply { terms: Terms::default(), sender }));
        answer.await.map_err(|_| ChangeError::unavailable(STOPPING))?.map(drop)
    }

    /// Works out what an edit would do, and changes nothing.
    pub async fn dry_run(&self, edit: Edit) -> Result<Outcome, ChangeError> {
        let terms = self.terms.clone();
        let preview = self.run_on_committer(move |Committer { writer, .. }| {
            writer.check_precondition(&terms)?;
            let changes = writer.rib.read().prepare([&edit]).map_err(ChangeError::invalid)?;
            let mut warnings = edit.warnings();
            if let Err(refusal) = writer.check_removals((&edit, &terms), changes.counts[0]) {
                warnings.push(format!("the load would be refused: {refusal}"));
            }
            let rib = writer.rib.read();
            Ok(Outcome {
                version: rib.version,
                counts: changes.counts[0],
                warnings,
                examples: Some(rib.examples(&changes)),
                ..Outcome::default()
            })
        });
        preview.await.map_err(|_| ChangeError::unavailable(STOPPING))?
    }

    /// The answer to this handle's request, if its idempotency key has been used.
    pub(crate) async fn repeat(&self) -> Option<Result<Outcome, ChangeError>> {
        let terms = self.terms.clone();
        let receipt = self.run_on_committer(move |committer| committer.writer.receipt(&terms));
        Some(match receipt.await.ok()?? {
            Ok(committed) => Ok(self.await_switches(&[], committed, Instant::now()).await),
            Err(refusal) => Err(refusal),
        })
    }

    /// Computes an edit from the current routes with `plan`, and then makes it as [`Self::edit`]
    /// does.
    pub async fn plan(
        &self,
        plan: impl FnOnce(&Rib) -> Edit + Send + 'static,
    ) -> Result<Outcome, ChangeError> {
        self.submit(&[], |reply| Job::Plan(Box::new(plan), reply)).await
    }

    /// Changes the list of switches or their settings, and then waits as [`Self::edit`] does.
    pub async fn configure(
        &self,
        change: impl FnOnce(&mut RibWriter) -> Result<TableUpdate, ChangeError> + Send + 'static,
    ) -> Result<Outcome, ChangeError> {
        self.submit(&[], |reply| Job::Configure(Box::new(change), reply)).await
    }

    /// Has `switch` take this controller's table, whichever table it holds.
    pub async fn adopt(&self, switch: SwitchId) -> Result<Outcome, ChangeError> {
        self.submit(&[switch], |reply| Job::Configure(Box::new(|_| Ok(TableUpdate::None)), reply))
            .await
    }

    /// Runs a job and waits for the switches. `adopted` is sorted.
    async fn submit(
        &self,
        adopted: &[SwitchId],
        job: impl FnOnce(Reply) -> Job,
    ) -> Result<Outcome, ChangeError> {
        let start = Instant::now();
        let (sender, answer) = oneshot::channel();
        let _ = self.shared.jobs.send(job(Reply { terms: self.terms.clone(), sender }));
        let committed = answer.await.map_err(|_| ChangeError::unavailable(STOPPING))?;
        let committed =
            committed.inspect_err(|_| self.shared.edits.send_modify(|edits| edits.refused += 1))?;
        Ok(self.await_switches(adopted, committed, start).await)
    }

    async fn await_switches(
        &self,
        adopted: &[SwitchId],
        Committed { counts, version, at }: Committed,
        start: Instant,
    ) -> Outcome {
        let fleet = self.fleet();
        for switch in &*fleet {
            switch.dial_again(adopted.binary_search(&switch.id).is_ok());
        }
        for switch in &*fleet {
            let mut status = switch.status.subscribe();
            let _ = status
                .wait_for(|status| status.applied >= Some(version) || status.error.is_some())
                .await;
        }
        let mut outcome = Outcome { version, counts, ..Outcome::default() };
        for switch in &*fleet {
            let status = switch.status.borrow();
            let name = switch.name();
            let is_applied = status.applied >= Some(version);
            let list = if is_applied { &mut outcome.applied } else { &mut outcome.pending };
            list.push(name.to_string());
            if let Some(objection) = status.last_error.as_ref().filter(|_| status.is_held_back) {
                outcome.warnings.push(format!("switch {name}: {objection}"));
            }
        }
        self.shared.edits.send_modify(|edits| {
            edits.made += 1;
            edits.time += start.elapsed();
        });
        Outcome { times: [at - start, at.elapsed()], ..outcome }
    }
}

impl CommitterThread {
    /// Lets the thread run until the last handle of its controller is dropped.
    pub fn detach(mut self) {
        self.1 = None;
    }
}

impl Drop for CommitterThread {
    fn drop(&mut self) {
        let Some(thread) = self.1.take() else { return };
        let _ = self.0.send(Job::Quit);
        // A panic of the thread is ignored here, because `Shutdown` has already reported it.
        let _ = thread.join();
    }
}
