//! Opens an `xdp:` port, with a socket for every queue of its interface.

use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use dpdk::Pool;
use frame::OVERHEAD;
use model::port::PortName;
use rustix::io::Errno;

use super::queues::{Rx, Socket, Tx};
use crate::port::iface;
use crate::port::linux::{Interface, LinkInfo, PacketSocket, Redirect};
use crate::port::queues::{Link, Port};
use crate::port::sharing::Claim;

/// The sizes that a buffer can have, and the bytes at its start that the kernel keeps for itself.
const BUFFER_SIZES: [usize; 2] = [2048, 4096];
const HEADROOM: usize = 256;

/// How long the kernel may take to release a queue after its last socket was closed.
const RELEASE_TIME: Duration = Duration::from_secs(2);

struct Device {
    interface: Interface,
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
    let attach = || {
        let sockets = bind_every_queue(interface, size as u32)?;
        let promiscuous = PacketSocket::unbound()?;
        promiscuous.make_promiscuous(interface)?;
        let descriptors: Vec<_> = sockets.iter().map(|socket| socket.fd.as_fd()).collect();
        let held = (Redirect::attach(interface, &descriptors)?, promiscuous, claim);
        std::io::Result::Ok(Device { interface, sockets, _held: held })
    };
    let device = attach().map_err(|error| match error.kind() {
        ErrorKind::PermissionDenied => {
            anyhow!("opening `{name}` needs root, or CAP_NET_RAW, CAP_NET_ADMIN and CAP_BPF")
        }
        ErrorKind::ResourceBusy | ErrorKind::AlreadyExists => {
            anyhow!("another program uses XDP on `{name}`")
        }
        _ => anyhow!("cannot use AF_XDP on `{name}`, so try iface:{name}: {error}"),
    })?;
    let sockets = device.sockets.iter().cloned();
    Ok(Port {
        mac,
        mtu,
        rx: sockets
            .clone()
            .map(|socket| Box::new(Rx { socket, pool: pool.clone() }) as _)
            .collect(),
        tx: sockets.map(|socket| Box::new(Tx::new(socket)) as _).collect(),
        link: Arc::new(device),
    })
}

/// Binds a socket to one queue after another, until the kernel says that there is no such queue.
fn bind_every_queue(interface: Interface, buffer_size: u32) -> std::io::Result<Vec<Arc<Socket>>> {
    let (mut sockets, deadline) = (Vec::new(), Instant::now() + RELEASE_TIME);
    loop {
        let socket = Socket::new(buffer_size)?;
        match socket.bind(interface, sockets.len() as u32) {
            Ok(()) => sockets.push(Arc::new(socket)),
            Err(Errno::INVAL) if !sockets.is_empty() => return Ok(sockets),
            Err(Errno::BUSY) if Instant::now() < deadline => std::thread::sleep(RELEASE_TIME / 100),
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
        let error = self.interface.info().err()?;
        (error.raw_os_error() == Some(libc::ENODEV)).then_some("its interface is gone")
    }

    fn missed(&self) -> u64 {
        self.sockets.iter().map(|socket| socket.missed()).sum()
    }
}
