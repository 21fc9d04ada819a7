//! `iface:` ports, which use a packet socket on a kernel interface.
//!
//! DPDK's af_packet driver cannot carry TCP from a host that has its usual offloads on. The kernel
//! hands over unfinished checksums and 64 KB frames, and that driver drops the virtio-net header
//! that describes them. Our driver reads that header with each frame, and writes it for a large
//! frame that leaves whole.
//!
//! DPDK's driver also truncates frames at its `framesz`, counts oversized frames as sent, can block
//! in transmit, and can restore a 0x88a8 tag as 0x8100.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result, anyhow};
use dpdk::{BURST, Mbuf};
use frame::{Frame, Mac};
use model::port::PortName;
use pipeline::Sizes;

use super::linux::{Interface, LinkInfo, PacketSocket, RxBuffers, RxFrame};
use super::queues::{Link, Port, Receive, Transmit};
use super::sharing::Claim;
use super::unpack::Unpacker;

struct Shared {
    /// The name that the port was given. It finds a new interface after the first is removed.
    name: String,
    socket: PacketSocket,
    missed: AtomicU64,
    /// The MTU that `--mtu` gives. Without one, the port follows its interface.
    mtu: Option<usize>,
    /// The MTU to restore when the port closes, if opening the port raised it.
    original_mtu: Option<usize>,
    _claim: Claim,
}

struct Rx {
    shared: Arc<Shared>,
    unpacker: Unpacker,
    buffers: Box<RxBuffers>,
    /// The indexes of the frames in `buffers` that have not been parsed yet.
    unparsed: Range<usize>,
    /// The received frame that is being unpacked.
    current: Option<RxFrame>,
}

struct Tx(Arc<Shared>);

pub fn find(name: &str) -> Result<Interface> {
    Interface::named(name).map_err(|error| match error.raw_os_error() {
        Some(libc::ENODEV) => anyhow!("there is no interface `{name}`; `ip link` lists them"),
        _ => anyhow!("interface `{name}`: {error}"),
    })
}

pub fn mtu(name: &str) -> Result<usize> {
    Ok(find(name)?.info()?.mtu)
}

pub fn open(port: &PortName, name: &str, mtu: Option<usize>, unpacker: Unpacker) -> Result<Port> {
    let interface = find(name)?;
    let LinkInfo { mac, mtu: own_mtu, .. } = interface.info()?;
    let mac = mac.with_context(|| format!("`{name}` is not an Ethernet interface"))?;
    let socket = PacketSocket::open(interface).map_err(|error| match error.kind() {
        ErrorKind::PermissionDenied => anyhow!("opening `{name}` needs root or CAP_NET_RAW"),
        _ => anyhow!("cannot open `{name}`: {error}"),
    })?;
    let (fixed_mtu, mtu) = (mtu, mtu.unwrap_or(own_mtu));
    if mtu > own_mtu {
        interface.set_mtu(mtu).with_context(|| format!("`{name}` refuses an MTU of {mtu}"))?;
    }
    let original_mtu = (mtu > own_mtu).then_some(own_mtu);
    let shared = Arc::new(Shared {
        name: name.into(),
        socket,
        missed: AtomicU64::new(0),
        mtu: fixed_mtu,
        original_mtu,
        _claim: Claim::with_warnings(port, name),
    });
    let buffers = Box::default();
    let rx = Rx { shared: shared.clone(), unpacker, buffers, unparsed: 0..0, current: None };
    Ok(Port {
        mac,
        mtu,
        rx: vec![Box::new(rx)],
        tx: vec![Box::new(Tx(shared.clone()))],
        link: shared,
    })
}

impl Receive for Rx {
    fn receive(&mut self, frames: &mut Vec<Mbuf>) -> Result<()> {
        if self.current.is_none() && self.unparsed.is_empty() {
            match self.shared.socket.receive(&mut self.buffers) {
                Ok(count) => self.unparsed = 0..count,
                // The kernel dropped a large frame whose offload the virtio-net header cannot
                // describe.
                Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {
                    self.shared.missed.fetch_add(1, Relaxed);
                }
                // Either no frame is waiting or the link is down. The link poll reports the latter.
                Err(_) => {}
            }
        }
        let limit = frames.len() + BURST;
        while let Some(frame) =
            self.current.take().or_else(|| Some(self.buffers.parse(self.unparsed.next()?)))
        {
            let bytes = self.buffers.bytes(&frame);
            if !self.unpacker.unpack(bytes, frame.len, &frame.offload, frames, limit) {
                self.current = Some(frame);
                break;
            }
        }
        Ok(())
    }

    fn sizes(&self) -> Sizes {
        Sizes::MayBeLarge
    }

    fn notification_fds(&self) -> Option<Vec<BorrowedFd<'_>>> {
        Some(vec![self.shared.socket.as_fd()])
    }
}

impl Transmit for Tx {
    fn transmit(&mut self, frames: &mut Vec<Mbuf>) -> Result<()> {
        let mut refused = 0;
        while refused < frames.len() {
            match self.0.socket.send(&frames[refused..]) {
                Ok(sent) => drop(frames.drain(refused..refused + sent)),
                Err(error) if concerns_one_frame(&error, &frames[refused]) => refused += 1,
                Err(_) => break,
            }
        }
        Ok(())
    }
}

/// Whether `error` concerns only `frame`, so that the frames after it can still be sent. A veth
/// returns `ENOBUFS` for a frame that exceeds its peer's MTU.
fn concerns_one_frame(error: &io::Error, frame: &Mbuf) -> bool {
    match error.raw_os_error() {
        Some(libc::ENOBUFS) => frame.mtu_needed() > 1500,
        code => matches!(code, Some(libc::EMSGSIZE | libc::EINVAL)),
    }
}

impl Shared {
    fn info(&self) -> Option<LinkInfo> {
        self.socket.interface()?.info().ok()
    }
}

impl Link for Shared {
    fn is_up(&self) -> bool {
        self.info().is_some_and(|link| link.is_up)
    }

    fn mtu(&self) -> Option<usize> {
        self.mtu.or_else(|| Some(self.info()?.mtu))
    }

    fn mac(&self) -> Option<Mac> {
        self.info()?.mac
    }

    fn takes_tso(&self) -> bool {
        true
    }

    /// If the interface is gone, attaches to a new interface of the same name. A container that
    /// restarts creates such an interface.
    fn is_present(&self) -> bool {
        let attach = || {
            let interface = Interface::named(&self.name)?;
            self.original_mtu.and(self.mtu).map_or(Ok(()), |mtu| interface.set_mtu(mtu))?;
            self.socket.attach(interface)
        };
        self.socket.interface().is_some() || attach().is_ok()
    }

    fn missed(&self) -> u64 {
        let new = self.socket.take_missed();
        self.missed.fetch_add(new, Relaxed) + new
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        let original = self.socket.interface().zip(self.original_mtu);
        if let Some(Err(error)) = original.map(|(interface, mtu)| interface.set_mtu(mtu)) {
            log::warn!("cannot restore the original MTU of an interface: {error}");
        }
    }
}
