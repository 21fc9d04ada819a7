//! `vhost:` ports, which use DPDK's driver and add the offloads of a virtio guest.

use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result};
use dpdk::{BURST, Device, Mbuf, Queues, RxQueue, TxQueue};
use frame::Frame;
use frame::offload::Offload;
use model::port::PortName;
use pipeline::Sizes;

use super::access::{Access, make_way, socket_path};
use super::ethdev::{self, Settings};
use super::queues::{Link, Port, Receive, Transmit};
use super::spec::Socket;
use super::unpack::{MAX_UNSEGMENTED, Unpacker};

/// The fewest of a guest's queues that are served. The guest chooses how many it has, and spreads
/// its flows over all of them.
const GUEST_QUEUES: u16 = 16;

pub fn open(settings: &Settings, socket: &Socket, unpacker: Unpacker) -> Result<Port> {
    let asked =
        socket.option("queues").map(str::parse).transpose().context("queues= takes a number")?;
    let asked: u16 = asked.or(settings.queues).unwrap_or(1).max(1);
    let (access, served) = (Access::of(socket)?, asked.max(GUEST_QUEUES));
    let path = socket_path(socket)?;
    if settings.port.kind.listens_at().is_some() {
        make_way(path.as_ref())?;
    }
    let mut arguments = format!("net_vhost_port{},iface={path},queues={served}", settings.index);
    // With its legacy offload flags, the driver would pass on checksums that the guest left
    // unfinished.
    let tso = if socket.option("legacy-ol-flags") == Some("1") { "0" } else { "1" };
    for (key, default) in [("legacy-ol-flags", "0"), ("tso", tso)] {
        if socket.option(key).is_none() {
            arguments += &format!(",{key}={default}");
        }
    }
    let is_for_driver = |option: &&String| !option.starts_with("queues=") && !Access::takes(option);
    arguments
        .extend(socket.options.iter().filter(is_for_driver).map(|option| format!(",{option}")));

    // Frames go to the guest's first queue, which is the only one that every guest enables. Shared
    // memory carries frames of any size, and the driver refuses to have an MTU set.
    let device = ethdev::probe(&arguments, &unpacker.pool)?.for_guests()?;
    let (device, rx, tx) = device.start(&[Queues { rx: served, tx: 1, rss: false }], None)?;
    device.watch_guests()?;
    settings.port.kind.listens_at().map_or(Ok(()), |path| access.apply(path))?;

    let mut shares: Vec<_> =
        (0..asked).map(|_| Rx::new(device.clone(), unpacker.clone())).collect();
    for (index, queue) in rx.into_iter().enumerate() {
        shares[index % usize::from(asked)].queues.push((index, queue));
    }
    let name = settings.port.name.clone();
    Ok(Port {
        mac: device.mac()?,
        mtu: settings.mtu.map_or(device.mtu()?, usize::from),
        rx: shares.into_iter().map(|share| Box::new(share) as _).collect(),
        tx: tx.into_iter().map(|queue| Box::new(Tx::new(queue)) as _).collect(),
        link: Arc::new(Guest {
            device,
            name,
            served: served.into(),
            last_queues: AtomicUsize::new(0),
        }),
    })
}

struct Guest {
    device: Arc<Device>,
    name: PortName,
    served: usize,
    /// How many queues the guest had at the last poll. Only one thread polls, so this is relaxed.
    last_queues: AtomicUsize,
}

impl Link for Guest {
    fn is_up(&self) -> bool {
        let queues = self.device.guest_queues();
        if self.last_queues.swap(queues, Relaxed) != queues && queues > self.served {
            log::warn!(
                "port {}: the guest has {queues} queues, and loses the frames of all but {}; give the port queues={queues}",
                self.name,
                self.served
            );
        }
        self.device.link_up()
    }

    fn takes_tso(&self) -> bool {
        self.device.guest_takes_tso()
    }

    fn missed(&self) -> u64 {
        self.device.missed()
    }
}

/// Some of the guest's queues, which one lcore polls in turn.
struct Rx {
    device: Arc<Device>,
    /// The queues with their indexes, in order.
    queues: Vec<(usize, RxQueue)>,
    /// The position in `queues` of the queue that was polled last.
    last: usize,
    unpacker: Unpacker,
    /// The frames that were taken from the guest and are not unpacked yet, the oldest last.
    waiting: Vec<Mbuf>,
    /// A large frame, copied out of its chain of mbufs.
    buffer: Vec<u8>,
    /// The length and the offloads of the frame in `buffer`, while it is not yet unpacked.
    current: Option<(usize, Offload)>,
    /// The identification of the last IPv6 datagram that may have been fragmented.
    fragment_id: u32,
}

impl Rx {
    fn new(device: Arc<Device>, unpacker: Unpacker) -> Rx {
        Rx {
            device,
            queues: Vec::new(),
            last: 0,
            unpacker,
            waiting: Vec::with_capacity(BURST),
            buffer: vec![0; MAX_UNSEGMENTED],
            current: None,
            fragment_id: daemon::random::unique() as u32,
        }
    }

    /// How many of `queues` the guest has.
    fn active(&self) -> usize {
        let pairs = self.device.guest_queues();
        self.queues.iter().take_while(|(index, _)| *index < pairs).count()
    }

    /// Moves the waiting frames to `frames`, up to `limit`.
    fn unpack(&mut self, frames: &mut Vec<Mbuf>, limit: usize) {
        loop {
            if let Some((len, offload)) = &self.current {
                let bytes = &self.buffer[..self.buffer.len().min(*len)];
                if !self.unpacker.unpack(bytes, *len, offload, frames, limit) {
                    return;
                }
                self.current = None;
            }
            if frames.len() == limit {
                return;
            }
            let Some(mut frame) = self.waiting.pop() else { return };
            match frame.unfinished() {
                None => frames.push(frame),
                Some(0) => {
                    if let Some(bytes) = frame.bytes_mut() {
                        Offload::of_unfinished(bytes).finish_checksum(bytes);
                    }
                    frames.push(frame);
                }
                Some(segment) => {
                    self.fragment_id = self.fragment_id.wrapping_add(1);
                    let bytes = frame.copy_to(&mut self.buffer);
                    let offload = Offload::of_large(bytes, segment, self.fragment_id);
                    self.current = Some((frame.len(), offload));
                }
            }
        }
    }
}

impl Receive for Rx {
    fn receive(&mut self, frames: &mut Vec<Mbuf>) -> Result<()> {
        let (start, limit) = (frames.len(), frames.len() + BURST);
        if self.current.is_none() && self.waiting.is_empty() {
            let active = self.active();
            for _ in 0..active {
                self.last = if self.last + 1 < active { self.last + 1 } else { 0 };
                self.queues[self.last].1.receive(frames);
                if frames.len() > start {
                    break;
                }
            }
            // Finished frames, which are all that a DPDK guest sends, stay where they are.
            let unfinished = frames[start..].iter().position(|frame| frame.unfinished().is_some());
            let Some(at) = unfinished else { return Ok(()) };
            self.waiting.extend(frames.drain(start + at..).rev());
        }
        self.unpack(frames, limit);
        Ok(())
    }

    fn sizes(&self) -> Sizes {
        Sizes::MayBeLarge
    }

    fn notification_fds(&self) -> Option<Vec<BorrowedFd<'_>>> {
        self.queues.iter().map(|(_, queue)| queue.notification_fd()).collect()
    }

    fn set_notifications(&mut self, on: bool) {
        let active = self.active();
        self.queues[..active].iter_mut().for_each(|(_, queue)| queue.set_notifications(on));
    }
}

struct Tx {
    queue: TxQueue,
    /// The frames behind the ordinary ones that are being sent, the oldest last.
    later: Vec<Mbuf>,
}

impl Tx {
    fn new(queue: TxQueue) -> Tx {
        Tx { queue, later: Vec::with_capacity(BURST) }
    }
}

impl Transmit for Tx {
    fn transmit(&mut self, frames: &mut Vec<Mbuf>) -> Result<()> {
        let first_large = frames.iter().position(|frame| frame.tso().is_some());
        self.later.extend(frames.drain(first_large.unwrap_or(frames.len())..).rev());
        self.queue.transmit(frames);
        while frames.is_empty()
            && let Some(large) = self.later.pop()
        {
            if let Err(unsent) = self.queue.transmit_large(large) {
                frames.push(unsent);
                break;
            }
            frames.extend(std::iter::from_fn(|| self.later.pop_if(|frame| frame.tso().is_none())));
            self.queue.transmit(frames);
        }
        frames.extend(self.later.drain(..).rev());
        Ok(())
    }
}
