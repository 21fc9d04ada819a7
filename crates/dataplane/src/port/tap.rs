//! `tap:` ports, which create a TAP device.
//!
//! DPDK's TAP driver allows no MTU above 1,500. That driver also reports the link as down once the
//! device has moved to another network namespace.

use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use dpdk::{BURST, MAX_FRAME, Mbuf, Pool};
use model::frame::{Frame, Mac, OVERHEAD};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::linux::{Interface, create_tap};
use super::queues::{Link, Port, Receive, Transmit};

struct Rx {
    device: File,
    pool: Arc<Pool>,
    /// A buffer that holds the largest possible frame. A frame over the MTU thus keeps its true
    /// length, and is not silently truncated.
    buffer: Vec<u8>,
}

struct Tx(File);

/// The TAP device. Its link counts as up for as long as the device exists, in any namespace.
struct Device(File);

pub fn open(name: &str, index: usize, mtu: Option<usize>, pool: &Arc<Pool>) -> Result<Port> {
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
    let interface = Interface::named(name)?;
    if let Some(mtu) = mtu {
        interface.set_mtu(mtu).with_context(|| format!("`{name}` refuses an MTU of {mtu}"))?;
    }
    if !interface.link_up() {
        interface.set_up().with_context(|| format!("cannot bring `{name}` up"))?;
    }
    let rx = Rx {
        device: device.try_clone()?,
        pool: pool.clone(),
        buffer: vec![0; MAX_FRAME + OVERHEAD],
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
        for _ in 0..BURST {
            // The mbuf is allocated first, so that a frame stays in the kernel if the pool is
            // empty.
            let Some(frame) = self.pool.push(frames) else { break };
            match self.device.read(&mut self.buffer) {
                Ok(len) => frame.fill(&self.buffer[..len]),
                Err(_) => {
                    frames.pop();
                    break;
                }
            }
        }
        Ok(())
    }
}

impl Transmit for Tx {
    fn transmit(&mut self, frames: &mut Vec<Mbuf>) -> Result<()> {
        let sent = frames.iter().take_while(|frame| self.0.write(frame.bytes()).is_ok()).count();
        frames.drain(..sent);
        Ok(())
    }
}

impl Link for Device {
    fn is_present(&self) -> bool {
        let mut poll_fds = [PollFd::new(&self.0, PollFlags::empty())];
        poll(&mut poll_fds, Some(&Timespec::default())).is_err()
            || !poll_fds[0].revents().contains(PollFlags::ERR)
    }
}
