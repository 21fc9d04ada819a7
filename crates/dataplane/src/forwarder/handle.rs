//! The handle through which other threads read a forwarder's counters and send frames from it.

use std::sync::{Arc, OnceLock, Weak};
use std::time::Instant;

use dpdk::Pool;
use log::Level;
use model::classify::DropReason;
use model::frame;
use model::port::{PortId, PortSet};
use protocol::management::{DataPlane, SendError};
use protocol::stats::{LcoreStats, PortStats, Stats};

use crate::lcore::{Context, Counter, Counters};
use crate::port::{Link, Ports};

/// The state that a running forwarder shares with the threads outside its lcores.
pub struct ForwarderHandle {
    pub context: Arc<Context>,
    cpus: Vec<usize>,
    links: Vec<Arc<dyn Link>>,
    rx_queues: Vec<usize>,
    pools: Vec<Arc<Pool>>,
    started: OnceLock<Instant>,
}

impl ForwarderHandle {
    pub(super) fn new(context: Context, open: &Ports, cpus: &[usize]) -> ForwarderHandle {
        ForwarderHandle {
            context: Arc::new(context),
            cpus: cpus.into(),
            links: open.ports.iter().map(|port| port.link.clone()).collect(),
            rx_queues: open.ports.iter().map(|port| port.rx.len()).collect(),
            pools: open.pools.clone(),
            started: OnceLock::new(),
        }
    }

    /// Starts the clock that `seconds` reads.
    pub(super) fn start(&self) {
        self.started.get_or_init(Instant::now);
    }

    pub(super) fn seconds(&self) -> f64 {
        self.started.get().map_or(0.0, |start| start.elapsed().as_secs_f64())
    }

    /// Polls every link, tells the lcores which links are down and which take large frames, and
    /// logs each change of a link.
    ///
    /// `gone` holds the ports that had no device at the previous call, and this call updates it.
    pub(super) fn watch_links(&self, gone: &mut PortSet) {
        let ports_where = |holds: &dyn Fn(&dyn Link) -> bool| -> PortSet {
            self.context
                .switch
                .all()
                .iter()
                .filter(|port| holds(&*self.links[port.index()]))
                .collect()
        };
        let was_gone = std::mem::replace(gone, ports_where(&|link| !link.is_present()));
        let (before, down) =
            (self.context.switch.down(), *gone | ports_where(&|link| !link.is_up()));
        self.context.switch.set_down(down);
        self.context.set_tso_ports(ports_where(&|link| link.takes_tso()));
        for (ports, level, change) in [
            (*gone - was_gone, Level::Warn, "its interface is gone; other ports still forward"),
            (was_gone - *gone, Level::Info, "its interface is back"),
            (down - before, Level::Info, "link down"),
            (before - down, Level::Info, "link up"),
        ] {
            for port in ports.iter() {
                log::log!(level, "port {}: {change}", self.context.switch.ports[port.index()].name);
            }
        }
    }

    /// Reads the statistics of the ports and the lcores. The table's fields keep their defaults.
    pub fn read(&self) -> Stats {
        let sum = |counter: &dyn Fn(&Counters) -> &Counter| {
            self.context.counters.iter().map(|lcore| counter(lcore).get()).sum()
        };
        let port = |index: usize| PortStats {
            rx_packets: sum(&|lcore| &lcore.ports[index].rx_packets),
            rx_bytes: sum(&|lcore| &lcore.ports[index].rx_bytes),
            tx_packets: sum(&|lcore| &lcore.ports[index].tx_packets),
            tx_bytes: sum(&|lcore| &lcore.ports[index].tx_bytes),
            mac: self.context.switch.ports[index].mac.to_string(),
            rx_missed: self.links[index].missed(),
            rx_queues: self.rx_queues[index],
            link_up: !self.context.switch.down().contains(PortId::new(index)),
        };
        let lcore = |(&cpu, counters): (_, &Arc<Counters>)| LcoreStats {
            cpu,
            busy_seconds: counters.busy_nanoseconds.get() as f64 / 1e9,
        };
        Stats {
            lcores: self.cpus.iter().zip(&self.context.counters).map(lcore).collect(),
            seconds: self.seconds(),
            ports: self
                .context
                .switch
                .ports
                .iter()
                .enumerate()
                .map(|(index, info)| (info.name.to_string(), port(index)))
                .collect(),
            drops: DropReason::NAMES
                .iter()
                .enumerate()
                .map(|(at, &name)| (name.into(), sum(&|lcore| &lcore.drops[at])))
                .collect(),
            mbufs_in_use: self.pools.iter().map(|pool| pool.in_use()).sum(),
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
        let fits = |port: PortId| {
            handle.context.switch.ports.get(port.index()).is_some_and(|port| port.mtu >= mtu)
        };
        let pool = handle.pools.iter().find(|pool| pool.room() >= frame.len());
        let pool = pool.filter(|_| frame.len() >= frame::HEADER && to.iter().all(fits));
        let mut mbuf = pool.ok_or(SendError::Unsuitable)?.take().ok_or(SendError::Full)?;
        mbuf.fill(frame);
        handle.context.packet_outs.push((mbuf, to)).or(Err(SendError::Full))?;
        handle.context.wakers[0].wake();
        Ok(())
    }
}
