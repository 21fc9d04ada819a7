//! The committer, which is the thread that owns the RIB. Edits that arrive while it waits for the
//! disk share the next commit.

use std::sync::Arc;
use std::time::Duration;

use crossbeam::channel::{Receiver, RecvTimeoutError};
use daemon::failpoint;
use daemon::shutdown::Shutdown;
use protocol::client::{QueuedDelta, Subscription};
use protocol::wire::MAX_PAYLOAD;
use tokio::sync::{Semaphore, mpsc, oneshot};

use crate::edit::{Committed, Edit, Rejected, SwitchId};
use crate::rib::{Rib, TableUpdate};
use crate::store::Uncertain;

/// The most bytes of deltas that may be queued for one switch. A switch that is further behind gets
/// a snapshot instead.
const MAX_BACKLOG: usize = MAX_PAYLOAD;

/// The bytes that a queued delta is charged in addition to its own length.
const DELTA_OVERHEAD: usize = 128;

/// The most edits that share one commit.
const MAX_GROUP: usize = 1024;
/// How often an idle committer checks whether a rebuild of the tables has finished.
const REBUILD_POLL: Duration = Duration::from_millis(10);

pub type Reply = oneshot::Sender<Result<Committed, Rejected>>;

pub enum Job {
    Edit(Edit, Reply),
    /// An edit that is computed from the current routes. No other job runs between computing the
    /// edit and committing it.
    Plan(Box<dyn FnOnce(&Rib) -> Edit + Send>, Reply),
    Other(Box<dyn FnOnce(&mut Committer) + Send>),
    Quit,
}

pub struct Committer {
    pub rib: Rib,
    /// For each subscribed switch, its queue of deltas and the bytes that are left of its backlog.
    subscribers: Vec<Option<(mpsc::UnboundedSender<QueuedDelta>, Arc<Semaphore>)>>,
    shutdown: Shutdown,
}

impl Committer {
    pub fn new(rib: Rib, shutdown: Shutdown) -> Committer {
        Committer { subscribers: vec![None; rib.switches.len()], rib, shutdown }
    }

    pub fn run(mut self, jobs: &Receiver<Job>) {
        let mut next_job = None;
        loop {
            let timeout = if self.rib.is_rebuilding() { REBUILD_POLL } else { Duration::MAX };
            match next_job.take().map_or_else(|| jobs.recv_timeout(timeout), Ok) {
                Ok(Job::Edit(edit, reply)) => {
                    let mut group = vec![(edit, reply)];
                    while matches!(group[0].0, Edit::Routes(_))
                        && group.len() < MAX_GROUP
                        && next_job.is_none()
                    {
                        match jobs.try_recv() {
                            Ok(Job::Edit(edit @ Edit::Routes(_), reply)) => {
                                group.push((edit, reply))
                            }
                            Ok(other) => next_job = Some(other),
                            Err(_) => break,
                        }
                    }
                    if !self.commit(group) {
                        return;
                    }
                }
                Ok(Job::Plan(plan, reply)) => next_job = Some(Job::Edit(plan(&self.rib), reply)),
                Ok(Job::Other(job)) => job(&mut self),
                Err(RecvTimeoutError::Timeout) => {}
                Ok(Job::Quit) | Err(RecvTimeoutError::Disconnected) => return,
            }
            let update = self.rib.take_rebuilt();
            self.publish(update);
        }
    }

    /// Commits a group of edits and replies to each. Returns `false` if the RIB may no longer match
    /// the store, in which case the committer must stop.
    fn commit(&mut self, mut group: Vec<(Edit, Reply)>) -> bool {
        failpoint::pass("committer");
        let edits: Vec<_> = group.iter().map(|(edit, _)| edit).collect();
        // A failure to send a reply is ignored, since it means that the client has left.
        match self.rib.commit(&edits) {
            Ok((committed, update)) => {
                self.publish(update);
                group
                    .into_iter()
                    .zip(committed)
                    .for_each(|((_, reply), committed)| drop(reply.send(Ok(committed))));
            }
            Err(Rejected::Failed(error)) if error.is::<Uncertain>() => {
                self.shutdown.request(Err(error));
                return false;
            }
            // Each edit is retried alone, so that one bad edit does not fail the others.
            Err(_) if group.len() > 1 => {
                return group.into_iter().all(|alone| self.commit(vec![alone]));
            }
            Err(rejected) => drop(group.remove(0).1.send(Err(rejected))),
        }
        true
    }

    /// Queues each switch's delta. A switch that needs a snapshot, or whose backlog is full, loses
    /// its subscription, so that its session subscribes again and gets a snapshot.
    fn publish(&mut self, update: TableUpdate) {
        match update {
            TableUpdate::None => {}
            TableUpdate::Snapshots => self.subscribers.fill(None),
            TableUpdate::Deltas(changes) => {
                for (subscription, change) in self.subscribers.iter_mut().zip(changes) {
                    subscription.take_if(|(deltas, backlog)| {
                        let bytes = change.to_bytes();
                        let permit = backlog.clone().try_acquire_many_owned(
                            (bytes.len() + DELTA_OVERHEAD).min(MAX_BACKLOG + 1) as u32,
                        );
                        permit.map_or(true, |permit| deltas.send((bytes.into(), permit)).is_err())
                    });
                }
            }
        }
    }

    /// Subscribes a switch to its deltas. `current` holds the seed and version of the switch's
    /// table, if they are known. The subscription starts with a snapshot unless both match the
    /// RIB's.
    pub fn subscribe(&mut self, switch: SwitchId, current: Option<(u64, u64)>) -> Subscription {
        let table = self.rib.table(switch);
        let snapshot = (current != Some((table.seed(), table.version())))
            .then(|| self.rib.snapshot(switch).into());
        let (sender, deltas) = mpsc::unbounded_channel();
        self.subscribers[switch] = Some((sender, Arc::new(Semaphore::new(MAX_BACKLOG))));
        Subscription { snapshot, version: table.version(), deltas }
    }
}
