//! Opens a port with its driver, and keeps the pools of mbufs that the ports draw on.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, ensure};
use dpdk::{Device, Eal, MAX_FRAME, OriginField, Pool};

use super::options::Options;
use super::queues::Port;
use super::spec::{Kind, PortSpec};
use super::unpack::Unpacker;
use super::{ethdev, faulty, iface, lenient, memif, pcap, tap, vhost, vxlan, xdp};

/// The number of large mbufs for each lcore. They hold large TCP frames, and the rare frames that
/// do not fit an ordinary mbuf.
pub const LARGE_MBUFS: usize = 128;

pub struct Opener {
    pub eal: Arc<Eal>,
    /// The pool of ordinary mbufs.
    pub pool: Arc<Pool>,
    /// The pool of large mbufs, once a port has needed it.
    large: Option<Arc<Pool>>,
    /// The pools that single devices have to themselves, and how many there have been.
    own_pools: Vec<Arc<Pool>>,
    own_pools_made: usize,
    /// Whether a device can reach the mbufs.
    is_exposed: bool,
    lcores: usize,
    queues: Option<u16>,
    mtu: Option<u16>,
    memifs: memif::Listeners,
}

impl Opener {
    /// Makes the pool of ordinary mbufs, of which there are `mbufs` with `room` bytes each.
    pub fn new(
        eal: &Arc<Eal>,
        options: &Options,
        lcores: usize,
        mbufs: usize,
        room: usize,
    ) -> Result<Opener> {
        let is_exposed = eal.has_hugepages() || options.kinds().any(Kind::exposes_mbufs);
        Ok(Opener {
            eal: eal.clone(),
            pool: Pool::new(eal, "frames", mbufs, room, is_exposed)?,
            large: None,
            own_pools: Vec::new(),
            own_pools_made: 0,
            is_exposed,
            lcores,
            queues: options.queues,
            mtu: options.mtu,
            memifs: memif::Listeners::default(),
        })
    }

    /// Every pool, with the ordinary one first and any large one second.
    pub fn pools(&self) -> Vec<Arc<Pool>> {
        [&self.pool].into_iter().chain(&self.large).chain(&self.own_pools).cloned().collect()
    }

    /// Takes out the pools whose devices are closed. A pool stays while another port still has one
    /// of its mbufs in a queue. The caller must hold no list from [`Self::pools`].
    ///
    /// The count of mbufs in use is not exact while an lcore is freeing some. So it is read again
    /// after `await_lcores`, which must wait until each lcore has finished its round.
    pub fn free_unused_pools(&mut self, mut await_lcores: impl FnMut()) {
        self.own_pools.retain(|pool| {
            if Arc::strong_count(pool) > 1 || pool.in_use() > 0 {
                return true;
            }
            await_lcores();
            pool.in_use() > 0
        });
    }

    fn unpacker(&mut self) -> Result<Unpacker> {
        let large = match &self.large {
            Some(large) => large.clone(),
            None => Pool::new(
                &self.eal,
                "large frames",
                self.lcores * LARGE_MBUFS,
                MAX_FRAME,
                self.is_exposed,
            )?,
        };
        Ok(Unpacker::new(&self.pool, self.large.insert(large)))
    }

    /// Makes a pool for the queues of one device.
    fn own_pool(&mut self) -> Result<Arc<Pool>> {
        let queues = self.queues.map_or(self.lcores, usize::from) + self.lcores;
        let (name, count) =
            (format!("port {}", self.own_pools_made), (queues + 2 * self.lcores) * Device::RING);
        self.own_pools_made += 1;
        let pool = Pool::new(&self.eal, &name, count, self.pool.room(), self.is_exposed)?;
        self.own_pools.push(pool.clone());
        Ok(pool)
    }

    /// Opens the port with the index `index`. `is_added` says that it was not among the flags, so
    /// the ordinary pool has no mbufs for its queues, and its errors must not end the run.
    pub fn open(&mut self, port: &PortSpec, index: usize, is_added: bool) -> Result<Port> {
        let (kind, mtu) = (&port.kind, self.mtu.map(usize::from));
        let settings = ethdev::Settings {
            port,
            index,
            queues: self.queues,
            mtu: self.mtu,
            lcores: self.lcores as u16,
        };
        ensure!(
            !is_added
                || !kind.exposes_mbufs()
                || self.eal.has_hugepages()
                || self.is_exposed && kind.pci_address().is_none(),
            "this device can be added only to a forwarder that uses hugepages; reserve some and restart"
        );
        if kind.pci_address().is_some()
            && let Err(error) = self.eal.watch_pci_devices()
        {
            log::warn!("the removal of a NIC would end the forwarder: {error}");
        }
        let opened = match kind {
            Kind::Iface(name) => iface::open(&port.name, name, mtu, self.unpacker()?),
            Kind::Tap(name) => tap::open(name, index, mtu, self.unpacker()?),
            Kind::Memif(socket) => {
                memif::open(&port.name, socket, self.queues, mtu, &self.pool, &mut self.memifs)
            }
            Kind::Vhost(socket) => vhost::open(&settings, socket, self.unpacker()?),
            Kind::Pcap { input, output } => {
                let is_pipe = |path: &PathBuf| path.metadata().is_ok_and(|file| !file.is_file());
                ensure!(
                    !is_added || !input.iter().chain(output).any(is_pipe),
                    "a capture that is added while running must be an ordinary file, because a pipe could stall the other ports"
                );
                let source = input
                    .as_deref()
                    .map(|path| anyhow::Ok((path, self.unpacker()?)))
                    .transpose()?;
                let port = pcap::open(
                    source,
                    output.as_deref(),
                    index,
                    mtu,
                    OriginField::register(&self.eal)?,
                );
                if is_added { port.map(lenient::wrap) } else { port }
            }
            Kind::Vxlan(_) => return Ok(vxlan::open(index)),
            Kind::Xdp(name) => xdp::open(&port.name, name, mtu, &self.pool),
            Kind::Pci(_) | Kind::Vdev(_) if is_added => ethdev::open(&settings, &self.own_pool()?),
            Kind::Pci(_) | Kind::Vdev(_) | Kind::Null => ethdev::open(&settings, &self.pool),
        };
        opened.map(faulty::inject)
    }
}
