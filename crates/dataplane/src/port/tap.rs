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
use model::frame::offload::{self, Offload};
use model::frame::{Frame, Mac};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::linux::{Interface, create_tap, set_tap_offloads};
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

/// The TAP device. Its link counts as up for as long as the device exists, in any namespace.
struct Device(File);

pub fn open(name: &str, index: usize, mtu: Option<usize>, unpacker: Unpacker) -> Result<Port> {
    let device = create_tap(name).map_err(|error| match error.kind() {
        ErrorKind::PermissionDenied => anyhow!("creating `{name}` needs root or CAP_NET_ADMIN"),
        ErrorKind::ResourceBusy | ErrorKind::InvalidInput => {
            anyhow!(
                "cannot create `{name}`: the name is taken or not allowed; to use an existing \
                 interface, write iface:{name}"
            )
        }
        _ => anyhow!("cannot create `{name}` through /dev/net/tun: {error}"),
    })?;
    set_tap_offloads(&device, unpacker.keeps_large_frames())?;
    let interface = Interface::named(name)?;
    if let Some(mtu) = mtu {
        interface.set_mtu(mtu).with_context(|| format!("`{name}` refuses an MTU of {mtu}"))?;
    }
    if !interface.link_up() {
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
        mtu: interface.mtu()?,
        rx: vec![Box::new(rx)],
        tx: vec![Box::new(Tx(device.try_clone()?))],
        link: Arc::new(Device(device)),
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

    fn notification_fd(&self) -> Option<BorrowedFd<'_>> {
        Some(self.device.as_fd())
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

impl Link for Device {
    fn takes_tso(&self) -> bool {
        true
    }

    fn is_present(&self) -> bool {
        let mut poll_fds = [PollFd::new(&self.0, PollFlags::empty())];
        poll(&mut poll_fds, Some(&Timespec::default())).is_err()
            || !poll_fds[0].revents().contains(PollFlags::ERR)
    }
}

impl Drop for Device {
    /// A persistent device keeps its offloads, and its next user may not expect them.
    fn drop(&mut self) {
        let _ = set_tap_offloads(&self.0, false);
    }
}
