//! Ports that DPDK drives: `pci:`, `null` and `vdev:`.

use std::sync::Arc;

use anyhow::{Context, Result};
use dpdk::{BURST, Device, MAX_FRAME, Mbuf, Pool, Queues, RxQueue, TxQueue};
use frame::{Frame, Mac};
use model::text::count;

use super::queues::{Link, Port, Receive, Transmit};
use super::spec::{Kind, PortSpec};

/// The shortest frame that is given to a NIC. A shorter frame can hang the transmit queue of an
/// Intel NIC permanently.
const MIN_NIC_FRAME: usize = 17;

/// What the flags say of one port.
pub struct Settings<'a> {
    pub port: &'a PortSpec,
    pub index: usize,
    pub queues: Option<u16>,
    pub mtu: Option<u16>,
    pub lcores: u16,
}

pub fn probe(arguments: &str, pool: &Arc<Pool>) -> Result<Device> {
    Device::open(arguments, pool).with_context(|| format!("cannot open `{arguments}`"))
}

pub fn open(settings: &Settings, pool: &Arc<Pool>) -> Result<Port> {
    let &Settings { port: PortSpec { name, kind, .. }, index, queues: asked, mtu, lcores } =
        settings;
    let arguments = match kind {
        Kind::Pci(arguments) | Kind::Vdev(arguments) => arguments.clone(),
        _ => format!("net_null_port{index},no-rx=1"),
    };

    let device = probe(&arguments, pool)?;
    let wanted = queues(device.max_queues()?, asked, lcores);
    // virtio may advertise more queues than it accepts when it is configured.
    let fallback = Queues { rx: wanted.rx.min(1), tx: 1, rss: false };
    let (device, rx, tx) =
        device.start(&[wanted, fallback], mtu.filter(|_| *kind != Kind::Null))?;
    if rx.len() < asked.unwrap_or(wanted.rx).into() {
        log::warn!(
            "port {name} has {}, which is all that it accepts",
            count(rx.len(), "receive queue")
        );
    }
    if let (Err(error), Kind::Pci(_)) = (device.set_promiscuous(), kind) {
        log::warn!("port {name} is not promiscuous, and may see only its own frames: {error}");
    }

    let (mac, own_mtu, rx) = match kind {
        Kind::Null => (Mac::generated(index), MAX_FRAME, Vec::new()),
        _ => (device.mac()?, device.mtu()?, rx),
    };
    let is_bond = arguments.starts_with("net_bonding") || arguments.starts_with("eth_bond");
    let boxed_tx = |queue| match kind {
        _ if is_bond => Box::new(BondTxQueue(NicTxQueue::new(queue))) as _,
        Kind::Pci(_) => Box::new(NicTxQueue::new(queue)) as _,
        _ => Box::new(queue) as Box<dyn Transmit>,
    };
    Ok(Port {
        mac,
        mtu: mtu.map_or(own_mtu, usize::from),
        rx: rx.into_iter().map(|queue| Box::new(queue) as _).collect(),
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

impl NicTxQueue {
    fn new(queue: TxQueue) -> NicTxQueue {
        NicTxQueue { queue, runts: Vec::with_capacity(BURST) }
    }
}

impl Transmit for NicTxQueue {
    fn transmit(&mut self, frames: &mut Vec<Mbuf>) -> Result<()> {
        self.runts.extend(frames.extract_if(.., |frame| frame.len() < MIN_NIC_FRAME));
        self.queue.transmit(frames);
        frames.append(&mut self.runts);
        Ok(())
    }
}

/// A bond's transmit queue. The driver sends its LACPDUs only while it is called to transmit, and
/// needs that call every 100 ms.
struct BondTxQueue(NicTxQueue);

impl Transmit for BondTxQueue {
    fn transmit(&mut self, frames: &mut Vec<Mbuf>) -> Result<()> {
        self.0.transmit(frames)
    }

    fn flush(&mut self) -> Result<()> {
        self.0.transmit(&mut Vec::new())
    }
}

impl Link for Device {
    fn is_up(&self) -> bool {
        self.link_up()
    }

    fn needs_reopening(&self) -> Option<&'static str> {
        self.failure()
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
