//! The thread that owns the ledger. Edits that arrive while it waits for the disk share the next commit.

use std::sync::Arc;
use std::time::Duration;

use crossbeam::channel::{Receiver, RecvTimeoutError};
use daemon::failpoint;
use daemon::shutdown::Shutdown;
use protocol::client::{Queued, Subscription};
use protocol::wire::MAX_PAYLOAD;
use tokio::sync::{Semaphore, mpsc, oneshot};

use crate::edit::{Committed, Edit, Rejected, SwitchId};
use crate::rib::{Rib, TableUpdate};
use crate::store::Uncertain;

/// The bytes of deltas that may wait for a switch. One that is further behind gets a snapshot instead.
const BACKLOG: usize = MAX_PAYLOAD;

/// What keeping a delta costs beyond its bytes.
const BOOKKEEPING: usize = 128;

const MAX_GROUP: usize = 1024;
const REBUILD_POLL: Duration = Duration::from_millis(10);

pub type Reply = oneshot::Sender<Result<Committed, Rejected>>;

pub enum Job {
    Edit(Edit, Reply),
    /// An edit that depends on the routes, which cannot change in between.
    Plan(Box<dyn FnOnce(&Rib) -> Edit + Send>, Reply),
    Other(Box<dyn FnOnce(&mut Committer) + Send>),
    Quit,
}

pub struct Committer {
    pub rib: Rib,
    subscribers: Vec<Option<(mpsc::UnboundedSender<Queued>, Arc<Semaphore>)>>,
    shutdown: Shutdown,
}

impl Committer {
    pub fn new(rib: Rib, shutdown: Shutdown) -> Committer {
        Committer { subscribers: vec![None; rib.switches.len()], rib, shutdown }
    }

    pub fn run(mut self, jobs: &Receiver<Job>) {
        let mut held = None;
        loop {
            let patience = if self.rib.is_rebuilding() { REBUILD_POLL } else { Duration::MAX };
            match held.take().map_or_else(|| jobs.recv_timeout(patience), Ok) {
                Ok(Job::Edit(edit, reply)) => {
                    let mut group = vec![(edit, reply)];
                    while matches!(group[0].0, Edit::Routes(_))
                        && group.len() < MAX_GROUP
                        && held.is_none()
                    {
                        match jobs.try_recv() {
                            Ok(Job::Edit(edit @ Edit::Routes(_), reply)) => {
                                group.push((edit, reply))
                            }
                            Ok(other) => held = Some(other),
                            Err(_) => break,
                        }
                    }
                    if !self.commit(group) {
                        return;
                    }
                }
                Ok(Job::Plan(plan, reply)) => held = Some(Job::Edit(plan(&self.rib), reply)),
                Ok(Job::Other(job)) => job(&mut self),
                Err(RecvTimeoutError::Timeout) => {}
                Ok(Job::Quit) | Err(RecvTimeoutError::Disconnected) => return,
            }
            let update = self.rib.take_rebuilt();
            self.tell(update);
        }
    }

    /// Returns whether the ledger can still be trusted.
    fn commit(&mut self, mut group: Vec<(Edit, Reply)>) -> bool {
        failpoint::pass("committer");
        let edits: Vec<_> = group.iter().map(|(edit, _)| edit).collect();
        // A client that has left needs no reply.
        match self.rib.commit(&edits) {
            Ok((committed, update)) => {
                self.tell(update);
                group
                    .into_iter()
                    .zip(committed)
                    .for_each(|((_, reply), committed)| drop(reply.send(Ok(committed))));
            }
            Err(Rejected::Failed(error)) if error.is::<Uncertain>() => {
                self.shutdown.request(Err(error));
                return false;
            }
            // One edit's fault must not be the others' loss.
            Err(_) if group.len() > 1 => {
                return group.into_iter().all(|alone| self.commit(vec![alone]));
            }
            Err(rejected) => drop(group.remove(0).1.send(Err(rejected))),
        }
        true
    }

    fn tell(&mut self, update: TableUpdate) {
        match update {
            TableUpdate::None => {}
            TableUpdate::Snapshots => self.subscribers.fill(None),
            TableUpdate::Deltas(changes) => {
                for (subscription, change) in self.subscribers.iter_mut().zip(changes) {
                    subscription.take_if(|(deltas, backlog)| {
                        let bytes = change.to_bytes();
                        let share = backlog.clone().try_acquire_many_owned(
                            (bytes.len() + BOOKKEEPING).min(BACKLOG + 1) as u32,
                        );
                        share.map_or(true, |share| deltas.send((bytes.into(), share)).is_err())
                    });
                }
            }
        }
    }

    /// Starts a feed for a switch whose table has this seed and version, if it is known.
    pub fn subscribe(&mut self, switch: SwitchId, has: Option<(u64, u64)>) -> Subscription {
        let table = self.rib.table(switch);
        let snapshot = (has != Some((table.seed(), table.version())))
            .then(|| self.rib.snapshot(switch).into());
        let (sender, deltas) = mpsc::unbounded_channel();
        self.subscribers[switch] = Some((sender, Arc::new(Semaphore::new(BACKLOG))));
        Subscription { snapshot, version: table.version(), deltas }
    }
}
