//! The handle through which other threads read a forwarder's counters and send frames from it.

use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, Weak};
use std::time::Instant;

use agent::{DataPlane, Done, Injection, SendError};
use crossbeam::channel::Sender;
use dpdk::Pool;
use model::port::{PortId, PortSettings};
use model::tunnel::Overlay;
use pipeline::{Counter, Counters, DropReason, PortInfo, Switch};
use protocol::stats::{LcoreStats, PortStats, Stats};
use protocol::wire::PortChange;

use crate::lcore::Context;
use crate::port::{Kind, Link, PortSpec};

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

impl Slot {
    /// The slot of a port that is not open yet.
    pub fn unopened(PortSpec { name, kind, settings }: PortSpec) -> Slot {
        Slot { kind: Some(kind), ..Slot::vacant(PortInfo { settings, ..PortInfo::named(name) }) }
    }

    pub fn vacant(info: PortInfo) -> Slot {
        Slot { info, kind: None, link: None, is_up: false, rx_queues: 0, error: None }
    }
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
    /// The switch that the lcores were last given.
    switch: Mutex<Arc<Switch>>,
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
            switch: Mutex::default(),
            changes,
            started: OnceLock::new(),
        }
    }

    pub(super) fn ports(&self) -> MutexGuard<'_, PortTable> {
        self.ports.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn switch(&self) -> MutexGuard<'_, Arc<Switch>> {
        self.switch.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Queues a frame for the first lcore.
    pub(super) fn inject(&self, frame: &[u8], injection: Injection) -> Result<(), SendError> {
        let table = self.ports();
        let mtu = frame::mtu_needed(frame);
        let fits =
            |port: PortId| table.slots.get(port.index()).is_some_and(|slot| slot.info.mtu >= mtu);
        let is_suitable = match injection {
            Injection::To(ports) => frame.len() >= frame::HEADER && ports.iter().all(fits),
            // A tunnel's frames come with their endpoints.
            Injection::From(port) => table.slots.get(port.index()).is_some_and(|slot| {
                slot.info.settings.endpoint.is_none() && frame.len() >= frame::HEADER
            }),
        };
        let pool = table.pools.iter().find(|pool| pool.room() >= frame.len());
        let pool = pool.filter(|_| is_suitable).ok_or(SendError::Unsuitable)?;
        let mut mbuf = pool.take().ok_or(SendError::Full)?;
        mbuf.fill(frame);
        self.context.packet_outs.push((mbuf, injection)).or(Err(SendError::Full))?;
        self.context.wakers[0].wake();
        Ok(())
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
            mac: slot.info.mac.to_string(),
            rx_missed: slot.link.as_ref().map_or(0, |link| link.missed()),
            rx_queues: slot.rx_queues,
            link_up: slot.is_up,
            number: index + 1,
            spec: slot.kind.as_ref().map(Kind::to_string).unwrap_or_default(),
            error: slot.error.clone(),
            ..shown(&slot.info.settings)
        };
        let lcore = |(&cpu, counters): (_, &Arc<Counters>)| LcoreStats {
            cpu,
            busy_seconds: counters.busy_nanoseconds.get() as f64 / 1e9,
        };
        let mut stats = Stats {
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
        };
        stats.drops[DropReason::NoNeighbor as usize] += self.switch().inbox.lost.get();
        stats
    }
}

/// The part of a port's statistics that gives its settings.
fn shown(settings: &PortSettings) -> PortStats {
    fn texts<T: ToString>(all: impl IntoIterator<Item = T>) -> Vec<String> {
        all.into_iter().map(|each| each.to_string()).collect()
    }
    let Overlay { vnis, vteps } = &settings.overlay;
    let vlans = if vnis.is_empty() { settings.vlans.clone() } else { settings.vlan_mode() };
    PortStats {
        vlans: vlans.to_string(),
        addresses: texts(&settings.addressing.addresses),
        gateways: texts(&settings.addressing.gateways),
        vnis: vnis.clone(),
        vteps: vteps.iter().map(|(&vni, vteps)| (vni, texts(vteps))).collect(),
        ..PortStats::default()
    }
}

/// The management thread's handle. The reference is weak, so that the ports close when the
/// forwarder ends, even if a client is still connected.
pub struct WeakHandle(pub(super) Weak<ForwarderHandle>);

impl DataPlane for WeakHandle {
    fn stats(&self) -> Stats {
        self.0.upgrade().map(|handle| handle.read()).unwrap_or_default()
    }

    fn send(&self, injection: Injection, frame: &[u8]) -> Result<(), SendError> {
        self.0.upgrade().ok_or(SendError::Unsuitable)?.inject(frame, injection)
    }

    fn change_ports(&self, change: PortChange, done: Done) {
        // If the forwarder has stopped, `done` is dropped, which tells the client so.
        if let Some(handle) = self.0.upgrade() {
            let _ = handle.changes.send((change, done));
        }
    }
}
