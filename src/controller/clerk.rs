//! The thread that owns the ledger. Edits that arrive while it waits for the disk share the next commit.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use crossbeam::channel::{Receiver, RecvTimeoutError};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};

use super::edit::{Committed, Edit, Rejected, SwitchId};
use super::ledger::{Ledger, News};
use super::store::Uncertain;
use crate::protocol::MAX_PAYLOAD;
use crate::stop::Stop;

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
    Plan(Box<dyn FnOnce(&Ledger) -> Edit + Send>, Reply),
    Other(Box<dyn FnOnce(&mut Clerk) + Send>),
    Quit,
}

/// A delta on its way to a switch, and its share of the backlog.
pub type Queued = (Bytes, OwnedSemaphorePermit);

/// A switch's way to catch up and stay so.
pub struct Feed {
    /// Unless it has this version already.
    pub snapshot: Option<Bytes>,
    pub version: u64,
    /// It closes when deltas will no longer do.
    pub deltas: mpsc::UnboundedReceiver<Queued>,
}

pub struct Clerk {
    pub ledger: Ledger,
    feeds: Vec<Option<(mpsc::UnboundedSender<Queued>, Arc<Semaphore>)>>,
    stop: Stop,
}

impl Clerk {
    pub fn new(ledger: Ledger, stop: Stop) -> Clerk {
        Clerk { feeds: vec![None; ledger.switches.len()], ledger, stop }
    }

    pub fn run(mut self, jobs: &Receiver<Job>) {
        let mut held = None;
        loop {
            let patience = if self.ledger.is_rebuilding() { REBUILD_POLL } else { Duration::MAX };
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
                Ok(Job::Plan(plan, reply)) => held = Some(Job::Edit(plan(&self.ledger), reply)),
                Ok(Job::Other(job)) => job(&mut self),
                Err(RecvTimeoutError::Timeout) => {}
                Ok(Job::Quit) | Err(RecvTimeoutError::Disconnected) => return,
            }
            let news = self.ledger.take_rebuilt();
            self.tell(news);
        }
    }

    /// Returns whether the ledger can still be trusted.
    fn commit(&mut self, mut group: Vec<(Edit, Reply)>) -> bool {
        crate::stop::rehearse_panic("ledger");
        let edits: Vec<_> = group.iter().map(|(edit, _)| edit).collect();
        // A client that has left needs no reply.
        match self.ledger.commit(&edits) {
            Ok((committed, news)) => {
                self.tell(news);
                group
                    .into_iter()
                    .zip(committed)
                    .for_each(|((_, reply), committed)| drop(reply.send(Ok(committed))));
            }
            Err(Rejected::Failed(error)) if error.is::<Uncertain>() => {
                self.stop.ask(Err(error));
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

    fn tell(&mut self, news: News) {
        match news {
            News::Nothing => {}
            News::Tables => self.feeds.fill(None),
            News::Changes(changes) => {
                for (feed, change) in self.feeds.iter_mut().zip(changes) {
                    feed.take_if(|(deltas, backlog)| {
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
    pub fn feed(&mut self, switch: SwitchId, has: Option<(u64, u64)>) -> Feed {
        let table = self.ledger.table(switch);
        let snapshot = (has != Some((table.seed(), table.version())))
            .then(|| self.ledger.snapshot(switch).into());
        let (sender, deltas) = mpsc::unbounded_channel();
        self.feeds[switch] = Some((sender, Arc::new(Semaphore::new(BACKLOG))));
        Feed { snapshot, version: table.version(), deltas }
    }
}
