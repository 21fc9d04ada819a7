//! Opens an `xdp:` port, with a socket for every queue of its interface.

use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use dpdk::Pool;
use frame::OVERHEAD;
use model::port::PortName;
use rustix::io::Errno;

use super::queues::{Rx, Socket, Tx};
use super::ring::SLOTS;
use crate::port::linux::{Channels, Interface, LinkInfo, PacketSocket, Redirect};
use crate::port::queues::{Link, Port};
use crate::port::sharing::Claim;
use crate::port::{busy, iface};

/// The sizes that a buffer can have, and the bytes at its start that the kernel keeps for itself.
const BUFFER_SIZES: [usize; 2] = [2048, 4096];
const HEADROOM: usize = 256;

/// The most buffers for receiving that a queue gets.
const MAX_RX_BUFFERS: u32 = 16_384;

struct Device {
    interface: Interface,
    /// The interface's queues and the port's MTU, as the port was opened with them.
    channels: Option<Channels>,
    mtu: usize,
    sockets: Vec<Arc<Socket>>,
    _held: (Redirect, PacketSocket, Claim),
}

pub fn open(port: &PortName, name: &str, mtu: Option<usize>, pool: &Arc<Pool>) -> Result<Port> {
    let interface = iface::find(name)?;
    let LinkInfo { mac, mtu: own_mtu, .. } = interface.info()?;
    let (mac, mtu) = (
        mac.with_context(|| format!("`{name}` is not an Ethernet interface"))?,
        mtu.unwrap_or(own_mtu),
    );
    ensure!(
        mtu <= own_mtu,
        "`{name}` has an MTU of only {own_mtu}; raise it with `ip link set {name} mtu {mtu}`"
    );
    let Some(size) = BUFFER_SIZES.into_iter().find(|size| HEADROOM + OVERHEAD + mtu <= *size)
    else {
        bail!(
            "an xdp: port has an MTU of at most {}; use iface:{name}",
            BUFFER_SIZES[1] - HEADROOM - OVERHEAD
        );
    };
    let claim = Claim::with_warnings(port, name);
    let channels = interface.channels();
    let attach = || {
        let sockets = bind_every_queue(interface, size as u32)?;
        let promiscuous = PacketSocket::unbound()?;
        promiscuous.make_promiscuous(interface)?;
        let descriptors: Vec<_> = sockets.iter().map(|socket| socket.fd.as_fd()).collect();
        let held = (Redirect::attach(interface, &descriptors)?, promiscuous, claim);
        std::io::Result::Ok(Device { interface, channels, mtu, sockets, _held: held })
    };
    let device = attach().map_err(|error| match error.kind() {
        ErrorKind::PermissionDenied => {
            anyhow!("opening `{name}` needs root, or CAP_NET_RAW, CAP_NET_ADMIN and CAP_BPF")
        }
        ErrorKind::ResourceBusy | ErrorKind::AlreadyExists => {
            busy::error(format!("another program uses XDP on `{name}`"))
        }
        _ => anyhow!("cannot use AF_XDP on `{name}`, so try iface:{name}: {error}"),
    })?;
    // The kernel binds a socket to a queue that exists in either direction. It takes frames for a
    // transmit queue that does not exist, and never sends them.
    let all = device.sockets.len();
    let Channels { rx, tx } = channels.unwrap_or(Channels { rx: all, tx: all });
    let sockets = device.sockets.iter().cloned();
    let receiver = |socket| Box::new(Rx { socket, pool: pool.clone() }) as _;
    Ok(Port {
        mac,
        mtu,
        rx: sockets.clone().take(rx).map(receiver).collect(),
        tx: sockets.take(tx).map(|socket| Box::new(Tx::new(socket)) as _).collect(),
        link: Arc::new(device),
    })
}

/// Binds a socket to one queue after another, until the kernel says that there is no such queue.
fn bind_every_queue(interface: Interface, buffer_size: u32) -> std::io::Result<Vec<Arc<Socket>>> {
    // A driver that cannot fill its whole ring keeps trying, even while no frame arrives.
    let wanted = interface.rx_descriptors().unwrap_or(0).min(MAX_RX_BUFFERS) + SLOTS / 2;
    let rx_buffers = wanted.next_power_of_two().clamp(SLOTS, MAX_RX_BUFFERS);
    let mut sockets = Vec::new();
    loop {
        let socket = Socket::new(buffer_size, rx_buffers)?;
        match socket.bind(interface, sockets.len() as u32) {
            Ok(()) => sockets.push(Arc::new(socket)),
            Err(Errno::INVAL) if !sockets.is_empty() => return Ok(sockets),
            Err(error) => return Err(error.into()),
        }
    }
}

impl Link for Device {
    fn is_up(&self) -> bool {
        self.interface.info().is_ok_and(|link| link.is_up)
    }

    fn mac(&self) -> Option<frame::Mac> {
        self.interface.info().ok()?.mac
    }

    fn needs_reopening(&self) -> Option<&'static str> {
        match self.interface.info() {
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => {
                Some("its interface is gone")
            }
            Err(_) => None,
            Ok(link) if link.mtu < self.mtu => Some("the MTU of its interface has been lowered"),
            Ok(_) => {
                let now = self.interface.channels();
                (now.is_some() && now != self.channels).then_some("its interface has other queues")
            }
        }
    }

    fn missed(&self) -> u64 {
        self.sockets.iter().map(|socket| socket.missed()).sum()
    }
}
