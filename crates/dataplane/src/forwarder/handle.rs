//! The handle through which other threads read a forwarder's counters and send frames from it.

use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, Weak};
use std::time::Instant;

use agent::{DataPlane, Done, SendError};
use crossbeam::channel::Sender;
use dpdk::Pool;
use model::port::{PortId, PortSet};
use pipeline::{Counter, Counters, DropReason, PortInfo};
use protocol::stats::{LcoreStats, PortStats, Stats};
use protocol::wire::PortChange;

use crate::lcore::Context;
use crate::port::{Kind, Link};

/// One port index: the port that has it, or last had it.
#[derive(Clone)]
pub struct Slot {
    pub info: PortInfo,
    /// `None` if the port is removed.
    pub kind: Option<Kind>,
    /// `None` if the port is removed or could not be opened.
    pub link: Option<Arc<dyn Link>>,
    pub is_up: bool,
    pub rx_queues: usize,
    pub error: Option<String>,
}

/// The ports as the main thread last published them.
#[derive(Default)]
pub struct PortTable {
    pub slots: Vec<Slot>,
    pub pools: Vec<Arc<Pool>>,
}

/// The state that a running forwarder shares with the threads outside its lcores.
pub struct ForwarderHandle {
    pub context: Arc<Context>,
    cpus: Vec<usize>,
    ports: Mutex<PortTable>,
    changes: Sender<(PortChange, Done)>,
    started: OnceLock<Instant>,
}

impl ForwarderHandle {
    pub(super) fn new(
        context: Context,
        cpus: &[usize],
        changes: Sender<(PortChange, Done)>,
    ) -> ForwarderHandle {
        ForwarderHandle {
            context: Arc::new(context),
            cpus: cpus.into(),
            ports: Mutex::default(),
            changes,
            started: OnceLock::new(),
        }
    }

    pub(super) fn ports(&self) -> MutexGuard<'_, PortTable> {
        self.ports.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Starts the clock that `seconds` reads.
    pub(super) fn start(&self) {
        self.started.get_or_init(Instant::now);
    }

    pub(super) fn seconds(&self) -> f64 {
        self.started.get().map_or(0.0, |start| start.elapsed().as_secs_f64())
    }

    /// Reads the statistics of the ports and the lcores. The table's fields keep their defaults.
    pub fn read(&self) -> Stats {
        let sum = |counter: &dyn Fn(&Counters) -> &Counter| {
            self.context.counters.iter().map(|lcore| counter(lcore).get()).sum()
        };
        let table = self.ports();
        let port = |index: usize, slot: &Slot| PortStats {
            rx_packets: sum(&|lcore| &lcore.ports[index].rx_packets),
            rx_bytes: sum(&|lcore| &lcore.ports[index].rx_bytes),
            tx_packets: sum(&|lcore| &lcore.ports[index].tx_packets),
            tx_bytes: sum(&|lcore| &lcore.ports[index].tx_bytes),
            tx_dropped: sum(&|lcore| &lcore.ports[index].tx_dropped),
            vlans: slot.info.vlans.to_string(),
            mac: slot.info.mac.to_string(),
            rx_missed: slot.link.as_ref().map_or(0, |link| link.missed()),
            rx_queues: slot.rx_queues,
            link_up: slot.is_up,
            number: index + 1,
            spec: slot.kind.as_ref().map(Kind::to_string).unwrap_or_default(),
            error: slot.error.clone(),
        };
        let lcore = |(&cpu, counters): (_, &Arc<Counters>)| LcoreStats {
            cpu,
            busy_seconds: counters.busy_nanoseconds.get() as f64 / 1e9,
        };
        Stats {
            lcores: self.cpus.iter().zip(&self.context.counters).map(lcore).collect(),
            seconds: self.seconds(),
            ports: table
                .slots
                .iter()
                .enumerate()
                .map(|(index, slot)| (slot.info.name.to_string(), port(index, slot)))
                .collect(),
            drops: DropReason::NAMES
                .iter()
                .enumerate()
                .map(|(at, &name)| (name.into(), sum(&|lcore| &lcore.drops[at])))
                .collect(),
            mbufs_in_use: table.pools.iter().map(|pool| pool.in_use()).sum(),
            ..Stats::default()
        }
    }
}

/// The management thread's handle. The reference is weak, so that the ports close when the
/// forwarder ends, even if a client is still connected.
pub struct WeakHandle(pub(super) Weak<ForwarderHandle>);

impl DataPlane for WeakHandle {
    fn stats(&self) -> Stats {
        self.0.upgrade().map(|handle| handle.read()).unwrap_or_default()
    }

    fn send(&self, to: PortSet, frame: &[u8]) -> Result<(), SendError> {
        let (handle, mtu) =
            (self.0.upgrade().ok_or(SendError::Unsuitable)?, frame::mtu_needed(frame));
        let table = handle.ports();
        let fits =
            |port: PortId| table.slots.get(port.index()).is_some_and(|slot| slot.info.mtu >= mtu);
        let pool = table.pools.iter().find(|pool| pool.room() >= frame.len());
        let pool = pool.filter(|_| frame.len() >= frame::HEADER && to.iter().all(fits));
        let mut mbuf = pool.ok_or(SendError::Unsuitable)?.take().ok_or(SendError::Full)?;
        mbuf.fill(frame);
        handle.context.packet_outs.push((mbuf, to)).or(Err(SendError::Full))?;
        handle.context.wakers[0].wake();
        Ok(())
    }

    fn change_ports(&self, change: PortChange, done: Done) {
        // If the forwarder has stopped, `done` is dropped, which tells the client so.
        self.0
            .upgrade()
            .iter()
            .zip([(change, done)])
            .for_each(|(handle, job)| drop(handle.changes.send(job)));
    }
}
