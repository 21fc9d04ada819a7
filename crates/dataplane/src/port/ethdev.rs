//! Ports that DPDK drives: `pci:`, `vhost:`, `memif:`, `null` and `vdev:`.

use std::sync::Arc;

use anyhow::{Context, Result, bail};
use dpdk::{BURST, Device, MAX_FRAME, Mbuf, Pool, Queues, RxQueue, TxQueue};
use model::frame::{Frame, Mac, OVERHEAD};
use model::text::count;
use protocol::net::make_way_for_socket;

use super::options::Options;
use super::queues::{Link, Port, Receive, Transmit};
use super::spec::{Kind, PortSpec, Socket};
use super::unpack::Unpacker;
use super::vhost;

/// The shortest frame that is given to a NIC. A shorter frame can hang the transmit queue of an
/// Intel NIC permanently.
const MIN_NIC_FRAME: usize = 17;

/// The size in bytes of each buffer in a memif ring, unless `bsize=` sets another.
const MEMIF_BUFFER_SIZE: usize = 2048;

pub fn open(
    port: &PortSpec,
    index: usize,
    options: &Options,
    lcores: u16,
    pool: &Arc<Pool>,
    unpacker: &Unpacker,
) -> Result<Port> {
    let kind = &port.kind;
    let arguments = match kind {
        Kind::Pci(arguments) | Kind::Vdev(arguments) => arguments.clone(),
        Kind::Null => format!("net_null_port{index},no-rx=1"),
        Kind::Vhost(socket) => {
            let queues = format!("queues={}", options.queues.unwrap_or(1));
            // With its legacy offload flags, the driver would pass on checksums that the guest left
            // unfinished.
            let tso = format!(
                "tso={}",
                u8::from(unpacker.keeps_large_frames() && !socket.has_legacy_flags())
            );
            socket.arguments(
                &format!("net_vhost_port{index},iface"),
                "client=1",
                &[&queues, "legacy-ol-flags=0", &tso],
            )?
        }
        Kind::Memif(socket) => socket.arguments(
            &format!("net_memif_port{index},socket"),
            "role=client",
            &["role=server", "socket-abstract=no"],
        )?,
        Kind::Iface(_) | Kind::Tap(_) | Kind::Pcap { .. } => {
            unreachable!("iface:, tap: and pcap: ports have their own drivers")
        }
    };
    let mut device =
        Device::open(&arguments, pool).with_context(|| format!("cannot open `{arguments}`"))?;

    let is_vhost = matches!(kind, Kind::Vhost(_));
    if is_vhost {
        device = device.for_guests()?;
        // Before DPDK 24.11.5, a thread of this driver keeps reading memory that the EAL's cleanup
        // frees. Leaking the pool keeps the EAL alive, so the cleanup never runs.
        std::mem::forget(pool.clone());
    }

    // Shared memory carries frames of any size, but the drivers for it refuse to have an MTU set.
    let device_mtu = options.mtu.filter(|_| matches!(kind, Kind::Pci(_) | Kind::Vdev(_)));
    let wanted = queues(device.max_queues()?, options.queues, lcores);
    // virtio may advertise more queues than it accepts when it is configured.
    let fallback = Queues { rx: wanted.rx.min(1), tx: 1, rss: false };
    let (device, rx, tx) = device.start(&[wanted, fallback], device_mtu)?;
    if is_vhost {
        device.watch_guests()?;
    }
    if rx.len() < options.queues.unwrap_or(wanted.rx).into() {
        log::warn!(
            "port {} has {}, which is all that it accepts",
            port.name,
            count(rx.len(), "receive queue")
        );
    }
    if let (Err(error), Kind::Pci(_)) = (device.set_promiscuous(), kind) {
        log::warn!(
            "port {} is not promiscuous, and may see only its own frames: {error}",
            port.name
        );
    }

    let (mac, own_mtu, rx) = match kind {
        Kind::Null => (Mac::generated(index), MAX_FRAME, Vec::new()),
        _ => (device.mac()?, device.mtu()?, rx),
    };
    let mut mtu = options.mtu.map_or(own_mtu, usize::from);
    // DPDK 22.11 mishandles a frame that spans several memif buffers, so that later frames are
    // joined together. The MTU is therefore limited to one buffer.
    if let Kind::Memif(socket) = kind
        && socket.buffer_size() < mtu + OVERHEAD
    {
        let needed = mtu + OVERHEAD;
        mtu = socket.buffer_size().saturating_sub(OVERHEAD);
        log::warn!(
            "port {} has an MTU of {mtu}; to raise it, set bsize={needed} at both ends",
            port.name
        );
    }
    let boxed_tx = |queue| match kind {
        Kind::Pci(_) => Box::new(NicTxQueue { queue, runts: Vec::with_capacity(BURST) }) as _,
        Kind::Vhost(_) if unpacker.keeps_large_frames() => Box::new(vhost::Tx::new(queue)) as _,
        _ => Box::new(queue) as Box<dyn Transmit>,
    };
    let boxed_rx = |queue| match kind {
        Kind::Vhost(_) => Box::new(vhost::Rx::new(queue, unpacker.clone())) as _,
        _ => Box::new(queue) as Box<dyn Receive>,
    };
    Ok(Port {
        mac,
        mtu,
        rx: rx.into_iter().map(boxed_rx).collect(),
        tx: tx.into_iter().map(boxed_tx).collect(),
        link: device,
    })
}

/// Chooses how many queues to set up, within the device's `max`.
///
/// With RSS, every lcore gets a receive queue and a transmit queue. Without RSS the peer decides
/// which queues carry frames, so there is one pair unless the user `asked` for more. No extra
/// transmit queues are set up in that case, because a virtio peer would use the receive queue of
/// every pair that has a transmit queue.
fn queues(max: Queues, asked: Option<u16>, lcores: u16) -> Queues {
    let rx = asked.unwrap_or(if max.rss { lcores } else { 1 }).min(max.rx);
    let rss = max.rss && rx > 1;
    Queues { rx, tx: if rss { lcores } else { rx }.min(max.tx).max(1), rss }
}

impl Socket {
    fn has_legacy_flags(&self) -> bool {
        self.options.iter().any(|option| option == "legacy-ol-flags=1")
    }

    fn buffer_size(&self) -> usize {
        let given =
            self.options.iter().find_map(|option| option.strip_prefix("bsize=")?.parse().ok());
        given.unwrap_or(MEMIF_BUFFER_SIZE)
    }

    /// Builds the driver's arguments. `key` is the argument that takes the path, and `client` is
    /// the option that makes this end connect instead of listen. The user's options override
    /// `defaults`.
    fn arguments(&self, key: &str, client: &str, defaults: &[&str]) -> Result<String> {
        // The memif driver takes no relative path.
        let path = std::path::absolute(&self.path)?;
        let Some(path) = path.to_str().filter(|path| path.len() < 108) else {
            bail!("{} is too long for a socket, whose path has at most 107 bytes", path.display());
        };
        if !self.options.iter().any(|option| option == client) {
            make_way_for_socket(&self.path)?;
        }
        let name = |option: &str| option.split('=').next().map(String::from);
        let defaults = defaults
            .iter()
            .filter(|ours| self.options.iter().all(|theirs| name(theirs) != name(ours)));
        let options = defaults.copied().chain(self.options.iter().map(String::as_str));
        Ok(options.fold(format!("{key}={path}"), |arguments, option| arguments + "," + option))
    }
}

impl Receive for RxQueue {
    fn receive(&mut self, frames: &mut Vec<Mbuf>) -> Result<()> {
        RxQueue::receive(self, frames);
        Ok(())
    }
}

impl Transmit for TxQueue {
    fn transmit(&mut self, frames: &mut Vec<Mbuf>) -> Result<()> {
        TxQueue::transmit(self, frames);
        Ok(())
    }
}

/// A NIC's transmit queue. It leaves a frame unsent if the frame is too short for the hardware.
struct NicTxQueue {
    queue: TxQueue,
    runts: Vec<Mbuf>,
}

impl Transmit for NicTxQueue {
    fn transmit(&mut self, frames: &mut Vec<Mbuf>) -> Result<()> {
        self.runts.extend(frames.extract_if(.., |frame| frame.len() < MIN_NIC_FRAME));
        self.queue.transmit(frames);
        frames.append(&mut self.runts);
        Ok(())
    }
}

impl Link for Device {
    fn is_up(&self) -> bool {
        self.link_up()
    }

    fn takes_tso(&self) -> bool {
        self.guest_takes_tso()
    }

    fn missed(&self) -> u64 {
        Device::missed(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn queues_follow_the_lcores_only_where_there_is_rss() {
        let pick = |rx, tx, rss, asked| {
            let Queues { rx, tx, rss } = queues(Queues { rx, tx, rss }, asked, 4);
            (rx, tx, rss)
        };
        assert_eq!(pick(16, 16, true, None), (4, 4, true));
        assert_eq!(pick(2, 2, true, None), (2, 2, true));
        assert_eq!(pick(16, 16, true, Some(1)), (1, 1, false));
        assert_eq!(pick(16, 16, false, None), (1, 1, false));
        assert_eq!(pick(2, 2, false, Some(3)), (2, 2, false));
    }
}
