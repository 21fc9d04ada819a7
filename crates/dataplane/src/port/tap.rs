//! `tap:` ports. DPDK's own driver stops at an MTU of 1,500, and takes a device that moved to another
//! network namespace for one whose link is down.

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
    /// Holds any frame, so that one over the MTU is seen for what it is and not cut to fit.
    buffer: Vec<u8>,
}

struct Tx(File);

/// Its link counts as up for as long as it exists, wherever it has moved to.
struct Device(File);

pub fn open(name: &str, index: usize, mtu: Option<usize>, pool: &Arc<Pool>) -> Result<Port> {
    let device = create_tap(name).map_err(|error| match error.kind() {
        ErrorKind::PermissionDenied => anyhow!("creating `{name}` takes root or CAP_NET_ADMIN"),
        ErrorKind::ResourceBusy | ErrorKind::InvalidInput => {
            anyhow!("cannot create `{name}`: the name is taken or not allowed; iface:{name} uses an interface that exists")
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
            // The mbuf comes first, so that a frame stays with the kernel while there is none.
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
        let mut asked = [PollFd::new(&self.0, PollFlags::empty())];
        poll(&mut asked, Some(&Timespec::default())).is_err()
            || !asked[0].revents().contains(PollFlags::ERR)
    }
}
