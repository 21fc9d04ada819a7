//! The management thread: the table's only writer, and the forwarder's end of the control socket.

mod capture;
mod journal;
mod replica;
mod session;

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use anyhow::Result;
use tokio::net::UnixStream;

pub use journal::Journal;
pub use replica::Replica;

use crate::lcore::Tray;
use crate::net::{Listener, Worker};
use crate::stats::Stats;
use crate::stop::Stop;
use session::Seat;

/// How often tables that the lcores have left are freed.
const COLLECT_PERIOD: Duration = Duration::from_millis(100);

/// What the connections share. They are all on one thread, so only metrics ever wait for the lock.
struct Shared {
    replica: Replica,
    journal: Option<Journal>,
    seat: Seat,
    read_stats: Box<dyn Fn() -> Stats + Send>,
    capture: Arc<Tray>,
}

impl Shared {
    fn stats(&self) -> Stats {
        Stats { table: self.replica.table().into(), ..(self.read_stats)() }
    }
}

#[derive(Clone)]
pub struct Management(Arc<Mutex<Shared>>);

impl Management {
    /// `read_stats` gives all but the table's figures.
    pub fn new(
        replica: Replica,
        journal: Option<Journal>,
        read_stats: impl Fn() -> Stats + Send + 'static,
        capture: Arc<Tray>,
    ) -> Self {
        Management(Arc::new(Mutex::new(Shared {
            replica,
            journal,
            seat: Seat::default(),
            read_stats: Box::new(read_stats),
            capture,
        })))
    }

    fn lock(&self) -> MutexGuard<'_, Shared> {
        self.0.lock().expect("a panic ends the process")
    }

    /// Starts the thread. `own` is the connection of a controller inside this process, which no other
    /// can then replace.
    pub fn start(
        &self,
        listener: Option<Listener>,
        own: Option<std::os::unix::net::UnixStream>,
        stop: &Stop,
    ) -> Result<Worker> {
        let this = self.clone();
        if own.is_some() {
            self.lock().seat = Seat::Own;
        }
        Worker::spawn("management", stop, async move {
            if let Some(own) = own {
                own.set_nonblocking(true)?;
                tokio::spawn(session::run(
                    this.clone(),
                    Box::new(UnixStream::from_std(own)?),
                    true,
                ));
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
                    listener.serve(move |stream| session::run(this.clone(), stream, false)).await
                }
                None => Ok(()),
            }
        })
    }

    pub fn stats(&self) -> Stats {
        self.lock().stats()
    }

    /// The table's figures, once the thread has stopped.
    pub fn finish(self) -> crate::stats::TableStats {
        self.lock().replica.table().into()
    }
}
