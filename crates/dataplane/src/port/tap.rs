//! `tap:` ports, which create a TAP device.
//!
//! DPDK's TAP driver allows no MTU above 1,500. That driver also reports the link as down once the
//! device has moved to another network namespace.

use std::fs::File;
use std::io::{ErrorKind, IoSlice, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use dpdk::{BURST, Mbuf};
use frame::offload::{self, Offload};
use frame::{Frame, Mac};
use pipeline::Sizes;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::busy;
use super::linux::{Interface, create_tap, set_tap_offloads, tap_info};
use super::queues::{Link, Port, Receive, Transmit};
use super::unpack::{MAX_UNSEGMENTED, Unpacker};

struct Rx {
    device: File,
    unpacker: Unpacker,
    /// A buffer that holds the largest possible frame, after its header. A frame over the MTU thus
    /// keeps its true length, and is not silently truncated.
    buffer: Vec<u8>,
    /// The bytes in `buffer`, while they are not yet unpacked.
    unread: Option<usize>,
}

struct Tx(File);

/// The TAP device. It may be moved to another network namespace.
struct Device {
    file: File,
    /// The MTU that `--mtu` gives. Without one, the port follows the device.
    mtu: Option<usize>,
}

pub fn open(name: &str, index: usize, mtu: Option<usize>, unpacker: Unpacker) -> Result<Port> {
    let device = create_tap(name).map_err(|error| match error.kind() {
        ErrorKind::PermissionDenied => anyhow!("creating `{name}` needs root or CAP_NET_ADMIN"),
        ErrorKind::ResourceBusy => busy::error(format!(
            "cannot create `{name}`: the name is taken by another program's TAP device"
        )),
        ErrorKind::InvalidInput => {
            anyhow!(
                "cannot create `{name}`: the name is taken or not allowed; to use an existing \
                 interface, write iface:{name}"
            )
        }
        _ => anyhow!("cannot create `{name}` through /dev/net/tun: {error}"),
    })?;
    set_tap_offloads(&device, true)?;
    let interface = Interface::named(name)?;
    if let Some(mtu) = mtu {
        interface.set_mtu(mtu).with_context(|| format!("`{name}` refuses an MTU of {mtu}"))?;
    }
    if !interface.info()?.is_up {
        interface.set_up().with_context(|| format!("cannot bring `{name}` up"))?;
    }
    let rx = Rx {
        device: device.try_clone()?,
        unpacker,
        buffer: vec![0; offload::HEADER + MAX_UNSEGMENTED],
        unread: None,
    };
    Ok(Port {
        mac: Mac::generated(index),
        mtu: interface.info()?.mtu,
        rx: vec![Box::new(rx)],
        tx: vec![Box::new(Tx(device.try_clone()?))],
        link: Arc::new(Device { file: device, mtu }),
    })
}

impl Receive for Rx {
    fn receive(&mut self, frames: &mut Vec<Mbuf>) -> Result<()> {
        let limit = frames.len() + BURST;
        while frames.len() < limit
            && let Some(len) =
                self.unread.take().or_else(|| self.device.read(&mut self.buffer).ok())
            && let Some((header, bytes)) = self.buffer[..len].split_first_chunk()
        {
            if !self.unpacker.unpack(bytes, bytes.len(), &Offload::parse(header), frames, limit) {
                self.unread = Some(len);
                break;
            }
        }
        Ok(())
    }

    fn sizes(&self) -> Sizes {
        Sizes::MayBeLarge
    }

    fn notification_fds(&self) -> Option<Vec<BorrowedFd<'_>>> {
        Some(vec![self.device.as_fd()])
    }
}

impl Transmit for Tx {
    fn transmit(&mut self, frames: &mut Vec<Mbuf>) -> Result<()> {
        let mut write = |frame: &Mbuf| {
            self.0.write_vectored(&[&offload::header(frame)[..], frame.bytes()].map(IoSlice::new))
        };
        let sent = frames.iter().take_while(|frame| write(frame).is_ok()).count();
        frames.drain(..sent);
        Ok(())
    }
}

impl Device {
    /// The kernel reports the file as writable while the device is set up, and as failed once the
    /// device is removed.
    fn state(&self) -> PollFlags {
        let mut poll_fds = [PollFd::new(&self.file, PollFlags::OUT)];
        poll(&mut poll_fds, Some(&Timespec::default()))
            .map_or(PollFlags::OUT, |_| poll_fds[0].revents())
    }
}

impl Link for Device {
    fn is_up(&self) -> bool {
        self.state().contains(PollFlags::OUT)
    }

    fn takes_tso(&self) -> bool {
        true
    }

    fn is_present(&self) -> bool {
        !self.state().contains(PollFlags::ERR)
    }

    fn mtu(&self) -> Option<usize> {
        self.mtu.or_else(|| Some(tap_info(&self.file).ok()?.mtu))
    }

    /// The kernel counts a frame for which the device's queue had no room as one that it failed to
    /// send.
    fn missed(&self) -> u64 {
        tap_info(&self.file).map_or(0, |link| link.tx_dropped)
    }
}

impl Drop for Device {
    /// A persistent device keeps its offloads, and its next user may not expect them.
    fn drop(&mut self) {
        let _ = set_tap_offloads(&self.file, false);
    }
}
