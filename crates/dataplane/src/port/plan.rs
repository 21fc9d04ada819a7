//! Opening the ports. Everything that needs no DPDK is checked first. Then DPDK starts with the
//! memory that the ports need.

use std::thread;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use dpdk::{BURST, Device, Eal, EalOptions, MAX_FRAME, Pool};
use frame::OVERHEAD;
use model::port::MAX_PORTS;

use super::busy::{self, RELEASE_TIME};
use super::opener::{LARGE_MBUFS, Opener};
use super::options::Options;
use super::queues::Port;
use super::spec::{Kind, PortSpec};
use super::unpack::MAX_UNSEGMENTED;
use super::{capture, iface};

/// How many mbufs one lcore may hold, in its cache and as frames that wait for the table's writer.
const MBUFS_PER_LCORE: usize = 2 * Pool::CACHE + 2048;

/// Ports that are checked but not yet open.
pub struct Plan<'a> {
    pub options: &'a Options,
    /// The size of the largest frame that a port other than a capture can receive.
    room: usize,
}

/// What a run needs from the host.
#[derive(Default)]
pub struct Requirements<'a> {
    pub pci: Vec<&'a str>,
    pub interfaces: Vec<&'a str>,
    pub taps: bool,
    /// The DPDK drivers that the run needs, such as `net_vhost`.
    pub drivers: Vec<&'a str>,
    pub megabytes: usize,
    /// Whether the `megabytes` of memory must be hugepages.
    pub huge: bool,
    pub lcores: &'a [usize],
}

/// The open ports, in the order in which the user gave them.
pub struct Ports {
    pub ports: Vec<Port>,
    pub opener: Opener,
}

impl<'a> Plan<'a> {
    pub fn new(options: &'a Options) -> Result<Self> {
        ensure!(options.ports.len() <= MAX_PORTS, "there can be at most {MAX_PORTS} ports");
        ensure!(
            options.kinds().filter(|kind| kind.is_ethdev()).count() <= Device::MAX_COUNT,
            "this DPDK drives at most {} ports; only pci:, vdev:, vhost: and null ports count",
            Device::MAX_COUNT
        );
        let mut mtu = options.mtu.map_or(1500, usize::from);
        for (index, PortSpec { name, kind, .. }) in options.ports.iter().enumerate() {
            for earlier in &options.ports[..index] {
                ensure!(earlier.name != *name, "two ports are named `{name}`");
                ensure!(
                    !earlier.kind.clashes_with(kind),
                    "ports `{}` and `{name}` are the same device",
                    earlier.name
                );
            }
            let checked = match kind {
                Kind::Iface(interface) | Kind::Xdp(interface) => {
                    iface::mtu(interface).map(|own| mtu = mtu.max(own))
                }
                Kind::Pcap { input: Some(path), .. } => capture::check(path),
                _ => Ok(()),
            };
            checked.with_context(|| format!("port {name}"))?;
        }
        Ok(Plan::with_mtu(options, mtu))
    }

    fn with_mtu(options: &'a Options, mtu: usize) -> Self {
        // NICs round their buffer size down to a multiple of 1,024 bytes, and need room for the
        // 4-byte frame check sequence.
        Plan { options, room: (mtu + OVERHEAD + 4).next_multiple_of(1024).max(2048) }
    }

    /// Returns what a run with `options` on the CPUs `lcores` needs from the host.
    pub fn requirements(options: &'a Options, lcores: &'a [usize]) -> Requirements<'a> {
        let plan = Plan::with_mtu(options, options.mtu.map_or(1500, usize::from));
        let pci: Vec<_> = options.kinds().filter_map(Kind::pci_address).collect();
        let eal = EalOptions { megabytes: 0, pci: pci.clone(), cpu: 0, given: &options.eal };
        Requirements {
            pci,
            interfaces: options.kinds().filter_map(Kind::interface).collect(),
            taps: options.kinds().any(|kind| matches!(kind, Kind::Tap(_))),
            drivers: options.kinds().filter_map(Kind::driver).collect(),
            megabytes: plan.megabytes(lcores.len()),
            huge: eal.needs_hugepages(),
            lcores,
        }
    }

    /// Starts DPDK and opens the ports. `cpus` holds the lcores' CPUs, and is overwritten if the
    /// user's EAL options name the lcores.
    pub fn open(&self, cpus: &mut Vec<usize>) -> Result<Ports> {
        let (options, megabytes) = (self.options, self.megabytes(cpus.len()));
        let pci = options
            .kinds()
            .filter_map(|kind| if let Kind::Pci(address) = kind { Some(&**address) } else { None });
        let eal = Eal::start(&EalOptions {
            megabytes,
            pci: pci.collect(),
            cpu: cpus[0],
            given: &options.eal,
        })?;
        if let Some(given) = &eal.cpus {
            cpus.clone_from(given);
        }

        let mut opener = Opener::new(&eal, options, cpus.len(), self.mbufs(cpus.len()), self.room)?;
        let mut open = |(index, port): (usize, &PortSpec)| {
            let start = Instant::now();
            loop {
                match opener.open(port, index, false) {
                    Err(error) if busy::is_worth_waiting(&error, start.elapsed()) => {
                        thread::sleep(RELEASE_TIME / 40);
                    }
                    opened => return opened.with_context(|| format!("port {}", port.name)),
                }
            }
        };
        // Captures are opened last. If another port fails to open, the output files of an earlier
        // run are then left intact.
        let mut order: Vec<_> = options.ports.iter().enumerate().collect();
        order.sort_by_key(|(_, port)| matches!(port.kind, Kind::Pcap { .. }));
        let mut ports =
            order.into_iter().map(|port| Ok((port.0, open(port)?))).collect::<Result<Vec<_>>>()?;
        ports.sort_by_key(|&(index, _)| index);
        Ok(Ports { ports: ports.into_iter().map(|(_, port)| port).collect(), opener })
    }

    fn megabytes(&self, lcores: usize) -> usize {
        // Lcores that EAL options name are known only once the EAL runs. Unused memory costs
        // nothing, so there is room for at least four.
        let lcores = if self.options.eal.is_empty() { lcores } else { lcores.max(4) };
        let bytes = Pool::bytes(self.mbufs(lcores), self.room)
            + Pool::bytes(lcores * LARGE_MBUFS, MAX_FRAME);
        32 + bytes / 900_000
    }

    fn mbufs(&self, lcores: usize) -> usize {
        let queues = self.options.queues.map_or(lcores, usize::from) + lcores;
        let held = self.options.kinds().map(|kind| match kind {
            Kind::Pci(_) | Kind::Vdev(_) => queues * Device::RING,
            _ => queues * 8 * BURST,
        });
        // An lcore without its own transmit queue relays frames through a ring of a queue's length.
        let held = held.map(|queued| queued + (lcores - 1) * Device::RING);
        // A guest's large frames arrive as chains of ordinary mbufs.
        let has_guests = self.options.kinds().any(|kind| matches!(kind, Kind::Vhost(_)));
        let chains = usize::from(has_guests) * BURST * MAX_UNSEGMENTED.div_ceil(self.room);
        self.options.mbufs.map_or_else(
            || held.sum::<usize>() + lcores * (MBUFS_PER_LCORE + chains),
            |mbufs| mbufs as usize,
        )
    }
}
