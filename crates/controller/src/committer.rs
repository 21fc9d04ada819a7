//! The committer, which is the only thread that changes the RIB. Edits that arrive while it waits
//! for the disk share the next commit.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam::channel::{Receiver, RecvTimeoutError};
use daemon::failpoint;
use daemon::shutdown::Shutdown;
use protocol::client::{QueuedDelta, Subscription};
use protocol::wire::{Features, MAX_PAYLOAD};
use tokio::sync::{Semaphore, mpsc, oneshot, watch};

use crate::counts::EditCounts;
use crate::edit::{Committed, Edit};
use crate::error::ChangeError;
use crate::fleet::{Fleet, SwitchId};
use crate::rib::{Changes, Rib, RibWriter, TableUpdate};
use crate::terms::Terms;

/// The most bytes of deltas that may be queued for one switch. A switch that is further behind gets
/// a snapshot instead.
const MAX_BACKLOG: usize = MAX_PAYLOAD;

/// The bytes that a queued delta is charged in addition to its own length.
const DELTA_OVERHEAD: usize = 128;

/// The most edits that share one commit.
const MAX_GROUP: usize = 1024;
/// How often an idle committer checks whether a rebuild of the tables has finished.
const REBUILD_POLL: Duration = Duration::from_millis(10);

pub struct Reply {
    pub terms: Terms,
    pub sender: oneshot::Sender<Result<Committed, ChangeError>>,
}

impl Reply {
    /// Whether this request can share a commit with those before it. A precondition must see their
    /// changes, and a repeated request must find the receipt of the first.
    fn can_join(&self, group: &[(Edit, Reply)]) -> bool {
        let mut keys = group.iter().filter_map(|(_, other)| other.terms.key.as_ref());
        self.terms.precondition.is_none()
            && self.terms.key.as_ref().is_none_or(|own| keys.all(|key| key.name != own.name))
    }

    /// A failure to send is ignored, since it means that the client has left.
    fn send(self, outcome: Result<Committed, ChangeError>) {
        let _ = self.sender.send(outcome);
    }
}

type Configure = dyn FnOnce(&mut RibWriter) -> Result<TableUpdate, ChangeError> + Send;

pub enum Job {
    Edit(Edit, Reply),
    /// An edit that is computed from the current routes. No other job runs between computing the
    /// edit and committing it.
    Plan(Box<dyn FnOnce(&Rib) -> Edit + Send>, Reply),
    /// A change to the list of switches, or to their settings.
    Configure(Box<Configure>, Reply),
    Other(Box<dyn FnOnce(&mut Committer) + Send>),
    Quit,
}

struct Subscriber {
    deltas: mpsc::UnboundedSender<QueuedDelta>,
    /// The bytes that are left of the switch's backlog.
    backlog: Arc<Semaphore>,
    features: Features,
}

pub struct Committer {
    pub writer: RibWriter,
    fleet: watch::Sender<Fleet>,
    subscribers: HashMap<SwitchId, Subscriber>,
    shutdown: Shutdown,
    /// Whether the RIB may no longer match the store, in which case the committer must stop.
    is_in_doubt: bool,
}

impl Committer {
    pub fn new(writer: RibWriter, fleet: watch::Sender<Fleet>, shutdown: Shutdown) -> Committer {
        Committer { writer, fleet, subscribers: HashMap::new(), shutdown, is_in_doubt: false }
    }

    pub fn run(mut self, jobs: &Receiver<Job>) {
        let mut next_job = None;
        while !self.is_in_doubt {
            let timeout = if self.writer.is_rebuilding() { REBUILD_POLL } else { Duration::MAX };
            match next_job.take().map_or_else(|| jobs.recv_timeout(timeout), Ok) {
                Ok(Job::Edit(edit, reply)) => {
                    let mut group = vec![(edit, reply)];
                    while matches!(group[0].0, Edit::Routes(_))
                        && group.len() < MAX_GROUP
                        && next_job.is_none()
                    {
                        match jobs.try_recv() {
                            Ok(Job::Edit(edit @ Edit::Routes(_), reply))
                                if reply.can_join(&group) =>
                            {
                                group.push((edit, reply))
                            }
                            Ok(other) => next_job = Some(other),
                            Err(_) => break,
                        }
                    }
                    self.commit(group);
                }
                Ok(Job::Plan(plan, reply)) => {
                    next_job = Some(Job::Edit(plan(&self.writer.rib.read()), reply))
                }
                Ok(Job::Configure(change, reply)) => self.configure(change, reply),
                Ok(Job::Other(job)) => job(&mut self),
                Err(RecvTimeoutError::Timeout) => {}
                Ok(Job::Quit) | Err(RecvTimeoutError::Disconnected) => return,
            }
            // A planned edit keeps its meaning, because new tables hold the same routes.
            let update = self.writer.take_rebuilt();
            self.publish(update);
        }
    }

    /// Commits a group of edits and replies to each.
    fn commit(&mut self, group: Vec<(Edit, Reply)>) {
        if self.is_in_doubt {
            return;
        }
        failpoint::pass("committer");
        let group: Vec<_> = group
            .into_iter()
            .filter_map(|(edit, reply)| Some((edit, self.admit(reply)?)))
            .collect();
        if group.is_empty() {
            return;
        }
        let prepared = self.prepare(&group);
        if prepared.is_err() && group.len() > 1 {
            // Each edit is retried alone, so that one bad edit does not fail the others.
            for alone in group {
                self.commit(vec![alone]);
            }
            return;
        }
        let requests = group.iter().zip(prepared.iter().flat_map(|changes| &changes.counts));
        let requests = requests.filter(|((edit, _), _)| !edit.is_transient());
        self.writer.expect(requests.map(|((_, reply), &counts)| (reply.terms.clone(), counts)));
        // The edits are freed here, which matters for a large file.
        let replies: Vec<_> = group.into_iter().map(|(_, reply)| reply).collect();
        match prepared.and_then(|changes| self.writer.commit(changes)) {
            Ok((committed, update)) => {
                self.publish(update);
                for (reply, committed) in replies.into_iter().zip(committed) {
                    reply.send(Ok(committed));
                }
            }
            Err(error) => self.fail(replies, error),
        }
    }

    fn prepare(&self, group: &[(Edit, Reply)]) -> Result<Changes, ChangeError> {
        let edits = group.iter().map(|(edit, _)| edit);
        let changes = self.writer.rib.read().prepare(edits).map_err(ChangeError::invalid)?;
        for ((edit, reply), &counts) in group.iter().zip(&changes.counts) {
            self.writer.check_removals((edit, &reply.terms), counts)?;
        }
        Ok(changes)
    }

    /// Answers a request that has been made before, or whose precondition fails. Returns any other.
    fn admit(&self, reply: Reply) -> Option<Reply> {
        let refusal = || self.writer.check_precondition(&reply.terms).err().map(Err);
        let Some(answer) = self.writer.receipt(&reply.terms).or_else(refusal) else {
            return Some(reply);
        };
        reply.send(answer);
        None
    }

    fn configure(&mut self, change: Box<Configure>, reply: Reply) {
        let Some(reply) = self.admit(reply) else { return };
        self.writer.expect([(reply.terms.clone(), EditCounts::default())]);
        let update = change(&mut self.writer);
        let update = match update.and_then(|update| self.writer.confirm().and(Ok(update))) {
            Ok(update) => update,
            Err(error) => return self.fail(vec![reply], error),
        };
        let version = self.writer.rib.read().version;
        self.fleet.send_replace(self.writer.rib.read().fleet());
        self.publish(update);
        reply.send(Ok(Committed { counts: EditCounts::default(), version, at: Instant::now() }));
    }

    fn fail(&mut self, replies: Vec<Reply>, error: ChangeError) {
        self.writer.expect([]);
        for reply in replies {
            reply.send(Err(error.repeat()));
        }
        if let ChangeError::InDoubt(error) = error {
            self.is_in_doubt = true;
            self.shutdown.request(Err(error));
        }
    }

    /// Queues each switch's delta. A switch that needs a snapshot, or whose backlog is full, loses
    /// its subscription, so that its session subscribes again and gets a snapshot.
    fn publish(&mut self, update: TableUpdate) {
        let changes = match update {
            TableUpdate::None => return,
            TableUpdate::Snapshots => return self.subscribers.clear(),
            TableUpdate::Deltas(changes) => changes,
        };
        for (switch, change) in self.fleet.borrow().iter().zip(changes) {
            let queue = || {
                let Subscriber { deltas, backlog, features } = self.subscribers.get(&switch.id)?;
                let mut change = change?;
                // An edit may have been checked before the switch had said what it can read.
                let rib = self.writer.rib.read();
                let view = rib.of(switch.id).ok()?;
                view.check_reader(*features).ok()?;
                if !features.has(Features::ROUTER) {
                    change.preamble.pools.clear();
                }
                let bytes = change.to_bytes();
                let charge = (bytes.len() + DELTA_OVERHEAD).min(MAX_BACKLOG + 1) as u32;
                let _permit = backlog.clone().try_acquire_many_owned(charge).ok()?;
                let static_names = view.static_names();
                deltas.send(QueuedDelta { bytes: bytes.into(), static_names, _permit }).ok()
            };
            if queue().is_none() {
                self.subscribers.remove(&switch.id);
            }
        }
    }

    /// Subscribes a switch to its deltas. `current` holds the seed and version of the switch's
    /// table, if they are known. The subscription starts with a snapshot unless both match the
    /// RIB's.
    pub fn subscribe(
        &mut self,
        switch: SwitchId,
        current: Option<(u64, u64)>,
        features: Features,
    ) -> anyhow::Result<Subscription> {
        let rib = self.writer.rib.read();
        let view = rib.of(switch)?;
        view.check_reader(features)?;
        // A forwarder that has just been upgraded may lack the defaults and pools of its version.
        let is_current = current == Some((view.table().seed(), rib.version))
            && !view.defaults().is_set()
            && rib.setup.pools.is_empty();
        let snapshot = (!is_current).then(|| view.snapshot(features).into());
        let (sender, deltas) = mpsc::unbounded_channel();
        let backlog = Arc::new(Semaphore::new(MAX_BACKLOG));
        self.subscribers.insert(switch, Subscriber { deltas: sender, backlog, features });
        Ok(Subscription {
            snapshot,
            version: rib.version,
            static_names: view.static_names(),
            deltas,
        })
    }
}
