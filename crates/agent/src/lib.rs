//! The management thread: the table's only writer, and the forwarder's end of the control socket.
//!
//! This crate is internal to Concise, and its interface may change in any release.

mod capture;
mod data_plane;
mod events;
mod journal;
mod replica;
mod reports;
mod session;
mod state;
#[cfg(test)]
mod timeout_tests;
mod updater;

pub use data_plane::{DataPlane, Done, Injection, SendError};
pub use journal::Journal;
pub use replica::Replica;

use std::net::IpAddr;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use daemon::shutdown::Shutdown;
use othello::swap::Reader;
use pipeline::{Fib, Queues, Switch};

use protocol::net::{self, Listener, Worker};
use protocol::stats::{Stats, TableStats};
use state::{ControllerSlot, SharedState};
use updater::Updater;

/// How often the replaced tables that no lcore still reads are freed.
const COLLECT_PERIOD: Duration = Duration::from_millis(100);

/// Advances the clock by which the lcores age connections.
async fn keep_time(switch: Arc<Switch>) {
    let start = Instant::now();
    let mut ticks = tokio::time::interval(Duration::from_secs(1));
    loop {
        ticks.tick().await;
        switch.connections.set_time(start.elapsed().as_secs() as u32);
    }
}

#[derive(Clone)]
pub struct Management(SharedState);

impl Management {
    pub fn new(
        replica: Replica,
        journal: Option<Journal>,
        data_plane: Box<dyn DataPlane>,
        queues: Arc<Queues>,
    ) -> Self {
        Management(SharedState::new(Updater::new(replica, journal), data_plane, queues))
    }

    /// Starts the management thread. `own` holds the connections of a controller inside this
    /// process. If there are any, no other controller can take the controller slot.
    pub fn start(
        &self,
        listener: Option<Listener>,
        own: Vec<UnixStream>,
        shutdown: &Shutdown,
    ) -> Result<Worker> {
        let state = self.0.clone();
        if !own.is_empty() {
            let mut state = self.0.lock();
            state.controller_slot = ControllerSlot::Own;
            state.is_loading = true;
        }
        Worker::spawn("management", shutdown, async move {
            for own in own {
                tokio::spawn(session::run(state.clone(), net::adopt(own)?, true));
            }
            tokio::spawn(keep_time(state.lock().switch.clone()));
            let collector = state.clone();
            tokio::spawn(async move {
                loop {
                    tokio::time::sleep(COLLECT_PERIOD).await;
                    collector.lock().fib.read(|_| ());
                    collector.updater.lock().await.replica.collect();
                }
            });
            match listener {
                Some(listener) => {
                    let serve_client = move |stream| session::run(state.clone(), stream, false);
                    listener.serve(serve_client, session::refuse_extra_client).await
                }
                None => Ok(()),
            }
        })
    }

    /// Starts the management thread, and then replays the journal. Observers are answered
    /// meanwhile, and controllers afterwards.
    pub fn resume(&self, listener: Option<Listener>, shutdown: &Shutdown) -> Result<Worker> {
        self.0.lock().controller_slot = ControllerSlot::Closed;
        self.0.lock().is_loading = true;
        let thread = self.start(listener, Vec::new(), shutdown)?;
        let mut updater = self.0.updater.blocking_lock();
        updater.replay()?;
        let mut state = self.0.lock();
        state.table = updater.summary();
        state.is_loading = false;
        state.controller_slot = ControllerSlot::Free;
        Ok(thread)
    }

    /// Lets the clients of the control socket add and remove ports.
    pub fn allow_port_changes(&self) {
        self.0.lock().may_change_ports = true;
    }

    /// Gives the lcores a switch whose ports have changed, and tells the controller.
    pub fn set_switch(&self, switch: Arc<Switch>) {
        self.0.updater.blocking_lock().replica.set_switch(switch.clone());
        let mut state = self.0.lock();
        state
            .ports
            .send_if_modified(|list| std::mem::replace(list, switch.list().clone()) != *list);
        state.switch = switch;
    }

    pub fn reader(&self) -> Reader<Fib> {
        self.0.updater.blocking_lock().replica.reader()
    }

    pub fn queues(&self) -> Arc<Queues> {
        self.0.lock().queues.clone()
    }

    pub fn stats(&self) -> Stats {
        self.0.lock().stats()
    }

    pub fn service_addresses(&self) -> Vec<IpAddr> {
        self.0.lock().fib.read(|fib| fib.service_states().map(|own| own.key.address).collect())
    }

    /// Returns the table's size and version after the thread has stopped, even if it panicked.
    pub fn finish(self) -> TableStats {
        self.0.updater.blocking_lock().replica.stats()
    }
}
