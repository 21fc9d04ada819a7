//! The management thread: the table's only writer, and the forwarder's end of the control socket.

mod capture;
mod events;
mod journal;
mod replica;
mod session;

use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::Result;
use othello::swap::Reader;

pub use journal::Journal;
pub use replica::Replica;

use crate::lcore::Trays;
use crate::net::{self, Listener, Worker};
use crate::stats::Stats;
use crate::stop::Stop;
use crate::table::{PortSet, View};
use session::Seat;

/// How often tables that the lcores have left are freed.
const COLLECT_PERIOD: Duration = Duration::from_millis(100);

/// The running forwarder, as far as it is not the table.
pub trait Plane: Send {
    /// All but the table's figures.
    fn stats(&self) -> Stats;

    /// Has the lcores send a frame to all of `to`, or to none.
    fn send(&self, to: PortSet, frame: &[u8]) -> Result<(), Unsent>;
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Unsent {
    #[error("too many frames wait to be sent")]
    Full,
    #[error("the frame does not suit its ports")]
    Unfit,
}

/// What the connections share. They are all on one thread, so only outside readers wait for the lock.
struct Shared {
    replica: Replica,
    journal: Option<Journal>,
    seat: Seat,
    plane: Box<dyn Plane>,
    trays: Arc<Trays>,
}

impl Shared {
    fn stats(&self) -> Stats {
        Stats { table: self.replica.table().into(), ..self.plane.stats() }
    }
}

#[derive(Clone)]
pub struct Management(Arc<Mutex<Shared>>);

impl Management {
    pub fn new(
        replica: Replica,
        journal: Option<Journal>,
        plane: Box<dyn Plane>,
        trays: Arc<Trays>,
    ) -> Self {
        Management(Arc::new(Mutex::new(Shared {
            replica,
            journal,
            seat: Seat::default(),
            plane,
            trays,
        })))
    }

    fn lock(&self) -> MutexGuard<'_, Shared> {
        self.0.lock().expect("a panic ends the process")
    }

    /// Starts the thread. `own` are the connections of a controller inside this process, which no other
    /// can then replace.
    pub fn start(
        &self,
        listener: Option<Listener>,
        own: Vec<UnixStream>,
        stop: &Stop,
    ) -> Result<Worker> {
        let this = self.clone();
        if !own.is_empty() {
            self.lock().seat = Seat::Own;
        }
        Worker::spawn("management", stop, async move {
            for own in own {
                tokio::spawn(session::run(this.clone(), net::adopt(own)?, true));
            }
            let collector = this.clone();
            tokio::spawn(async move {
                loop {
                    tokio::time::sleep(COLLECT_PERIOD).await;
                    collector.lock().replica.collect();
                }
            });
            match listener {
                Some(listener) => {
                    let attend = move |stream| session::run(this.clone(), stream, false);
                    listener.serve(attend, session::turn_away).await
                }
                None => Ok(()),
            }
        })
    }

    pub fn reader(&self) -> Reader<View> {
        self.lock().replica.reader()
    }

    pub fn stats(&self) -> Stats {
        self.lock().stats()
    }

    /// The table's figures, once the thread has stopped, in whatever way.
    pub fn finish(self) -> crate::stats::TableStats {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).replica.table().into()
    }
}
