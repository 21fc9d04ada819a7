//! Opening ports: what can be checked without DPDK is, then DPDK starts with the memory they need.

use std::collections::HashSet;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use dpdk::{BURST, Device, Eal, EalOptions, MAX_FRAME, Pool};
use model::frame::OVERHEAD;
use model::port::MAX_PORTS;

use super::options::Options;
use super::queues::Port;
use super::spec::{Kind, PortSpec};
use super::{capture, ethdev, faulty, iface, pcap, tap};

/// Mbufs for the rare frames of a capture that outgrow the ordinary ones.
const LARGE_MBUFS: usize = 128;

/// The mbufs that an lcore may hold: its cache, and frames that are parked.
const MBUFS_AN_LCORE: usize = 2 * Pool::CACHE + 2048;

/// Ports that are checked but not yet open.
pub struct Plan<'a> {
    pub options: &'a Options,
    /// The largest frame that a port other than a capture can bring.
    room: usize,
}

/// What a run asks of the host.
#[derive(Default)]
pub struct Requirements<'a> {
    pub pci: Vec<&'a str>,
    pub interfaces: Vec<&'a str>,
    pub taps: bool,
    /// DPDK's drivers, as in `net_vhost`.
    pub drivers: Vec<&'a str>,
    pub megabytes: usize,
    /// Whether those must be hugepages.
    pub huge: bool,
    pub lcores: &'a [usize],
}

/// Open ports, in the order given.
pub struct Ports {
    pub ports: Vec<Port>,
    pub pools: Vec<Arc<Pool>>,
    pub eal: Arc<Eal>,
}

impl<'a> Plan<'a> {
    pub fn new(options: &'a Options) -> Result<Self> {
        ensure!(options.ports.len() <= MAX_PORTS, "there can be at most {MAX_PORTS} ports");
        let is_ours =
            |kind: &&Kind| matches!(kind, Kind::Iface(_) | Kind::Tap(_) | Kind::Pcap { .. });
        ensure!(
            options.kinds().filter(|kind| !is_ours(kind)).count() <= Device::MOST,
            "this DPDK drives at most {} ports; iface:, tap: and pcap: ports do not count",
            Device::MOST
        );
        let mut mtu = options.mtu.map_or(1500, usize::from);
        for (index, PortSpec { name, kind }) in options.ports.iter().enumerate() {
            for earlier in &options.ports[..index] {
                ensure!(earlier.name != *name, "two ports are named `{name}`");
                let may_repeat = matches!(kind, Kind::Null | Kind::Pcap { .. });
                ensure!(
                    may_repeat || earlier.kind != *kind,
                    "ports `{}` and `{name}` are one device",
                    earlier.name
                );
            }
            let checked = match kind {
                Kind::Iface(interface) => iface::mtu(interface).map(|own| mtu = mtu.max(own)),
                Kind::Pcap { input: Some(path), .. } => capture::check(path),
                _ => Ok(()),
            };
            checked.with_context(|| format!("port {name}"))?;
        }
        check_files(options)?;
        Ok(Plan::with_mtu(options, mtu))
    }

    fn with_mtu(options: &'a Options, mtu: usize) -> Self {
        // NICs round their buffers down to a kilobyte, and want room for the frame's checksum.
        Plan { options, room: (mtu + OVERHEAD + 4).next_multiple_of(1024).max(2048) }
    }

    /// What a run with `options` on these `lcores` asks of the host.
    pub fn requirements(options: &'a Options, lcores: &'a [usize]) -> Requirements<'a> {
        let plan = Plan::with_mtu(options, options.mtu.map_or(1500, usize::from));
        let interface =
            |kind: &'a Kind| if let Kind::Iface(name) = kind { Some(&**name) } else { None };
        let pci: Vec<_> = options.kinds().filter_map(Kind::pci_address).collect();
        let needs = EalOptions { megabytes: 0, pci: pci.clone(), cpu: 0, given: &options.eal };
        Requirements {
            pci,
            interfaces: options.kinds().filter_map(interface).collect(),
            taps: options.kinds().any(|kind| matches!(kind, Kind::Tap(_))),
            drivers: options.kinds().filter_map(Kind::driver).collect(),
            megabytes: plan.megabytes(lcores.len()),
            huge: needs.insists_on_hugepages(),
            lcores,
        }
    }

    /// Starts DPDK and opens the ports. `cpus` are the lcores' CPUs, which EAL options may replace.
    pub fn open(&self, cpus: &mut Vec<usize>) -> Result<Ports> {
        let (options, large, megabytes) =
            (self.options, self.large_mbufs(), self.megabytes(cpus.len()));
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

        let exposed = options.kinds().any(Kind::exposes_mbufs);
        let mut pools =
            vec![Pool::new(&eal, "frames", self.mbufs(cpus.len()), self.room, exposed)?];
        if large > 0 {
            pools.push(Pool::new(&eal, "large frames", large, MAX_FRAME, exposed)?);
        }
        let open = |(index, port): (usize, &PortSpec)| {
            let mtu = options.mtu.map(usize::from);
            match &port.kind {
                Kind::Iface(name) => iface::open(name, mtu, &pools[0]),
                Kind::Tap(name) => tap::open(name, index, mtu, &pools[0]),
                Kind::Pcap { input, output } => {
                    pcap::open(input.as_deref(), output.as_deref(), index, mtu, &pools)
                }
                _ => ethdev::open(port, index, options, cpus.len() as u16, &pools[0]),
            }
            .with_context(|| format!("port {}", port.name))
        };
        // Captures go last, so that a port that fails leaves the files of an earlier run alone.
        let mut order: Vec<_> = options.ports.iter().enumerate().collect();
        order.sort_by_key(|(_, port)| matches!(port.kind, Kind::Pcap { .. }));
        let mut ports =
            order.into_iter().map(|port| Ok((port.0, open(port)?))).collect::<Result<Vec<_>>>()?;
        ports.sort_by_key(|&(index, _)| index);
        Ok(Ports {
            ports: ports.into_iter().map(|(_, port)| faulty::inject(port)).collect(),
            pools,
            eal,
        })
    }

    fn megabytes(&self, lcores: usize) -> usize {
        // The lcores of EAL options are known only once it runs, and unused memory costs nothing.
        let lcores = if self.options.eal.is_empty() { lcores } else { lcores.max(4) };
        let bytes =
            Pool::bytes(self.mbufs(lcores), self.room) + Pool::bytes(self.large_mbufs(), MAX_FRAME);
        32 + bytes / 900_000
    }

    fn large_mbufs(&self) -> usize {
        if self.options.reads_captures() { LARGE_MBUFS } else { 0 }
    }

    fn mbufs(&self, lcores: usize) -> usize {
        let queues = self.options.queues.map_or(lcores, usize::from) + lcores;
        let held = self.options.kinds().map(|kind| match kind {
            Kind::Pci(_) | Kind::Vdev(_) => queues * Device::RING,
            _ => queues * 2 * BURST,
        });
        // Lcores without a queue of their own relay frames through a ring as long as one.
        let held = held.map(|queued| queued + (lcores - 1) * Device::RING);
        self.options
            .mbufs
            .map_or_else(|| held.sum::<usize>() + lcores * MBUFS_AN_LCORE, |mbufs| mbufs as usize)
    }
}

/// No file may be written twice, or written over while it is read.
fn check_files(options: &Options) -> Result<()> {
    #[derive(PartialEq, Eq, Hash)]
    enum Identity {
        Existing(u64, u64),
        New(PathBuf),
    }
    let identity = |path: &Path| match path.metadata() {
        Ok(file) => file.is_file().then(|| Identity::Existing(file.dev(), file.ino())),
        Err(_) => std::path::absolute(path).ok().map(Identity::New),
    };
    let halves = || {
        options.kinds().filter_map(|kind| {
            if let Kind::Pcap { input, output } = kind { Some((input, output)) } else { None }
        })
    };
    let mut taken: HashSet<_> =
        halves().filter_map(|(input, _)| identity(input.as_ref()?)).collect();
    for output in halves().filter_map(|(_, output)| output.as_ref()) {
        let free = identity(output).is_none_or(|file| taken.insert(file));
        ensure!(
            free,
            "{} is read or written by another half of a port; give each output its own file",
            output.display()
        );
    }
    Ok(())
}
