//! Opens a `memif:` port. Its queues use whichever connection its thread has last published.

use std::sync::Arc;

use anyhow::Result;
use dpdk::{Mbuf, Pool};
use frame::OVERHEAD;
use model::port::PortName;
use othello::swap::{Publisher, Reader};

use super::control::{Control, Role};
use super::listener::Listeners;
use super::ring::Connection;
use super::settings::Settings;
use crate::port::access::{Access, socket_path};
use crate::port::queues::{Port, Receive, Transmit};
use crate::port::spec::Socket;

pub fn open(
    name: &PortName,
    socket: &Socket,
    queues: Option<u16>,
    mtu: Option<usize>,
    pool: &Arc<Pool>,
    listeners: &mut Listeners,
) -> Result<Port> {
    let (settings, access) = (Settings::of(socket, queues.unwrap_or(1))?, Access::of(socket)?);
    // DPDK 22.11 mishandles a frame that spans several buffers, so that later frames are joined
    // together. The MTU is therefore limited to one buffer.
    let (wanted, most) = (mtu.unwrap_or(1500), usize::from(settings.buffer_size) - OVERHEAD);
    if wanted > most {
        log::warn!(
            "port {name} has an MTU of {most}; to raise it, set bsize={} at both ends",
            wanted + OVERHEAD
        );
    }
    let connections = Publisher::new(Connection::default());
    let mac = settings.mac;
    let queue =
        |index| Box::new(Queue { connection: connections.reader(), index, pool: pool.clone() });
    let indexes = 0..usize::from(settings.queues);
    let (rx, tx) = indexes
        .map(|index| (queue(index) as Box<dyn Receive>, queue(index) as Box<dyn Transmit>))
        .unzip();
    let path = socket_path(socket)?;
    let role = if settings.is_client {
        Role::Client(settings.address(&path)?)
    } else {
        Role::Server(listeners.share(&path, &settings, access)?)
    };
    let control = Control::start(name.clone(), role, settings, connections)?;
    Ok(Port { mac, mtu: wanted.min(most), rx, tx, link: Arc::new(control) })
}

struct Queue {
    /// A connection without rings stands for no peer.
    connection: Reader<Connection>,
    index: usize,
    pool: Arc<Pool>,
}

impl Queue {
    /// Moves on to the latest connection, which lets the thread unmap an earlier one.
    #[inline]
    fn refresh(&mut self) {
        self.connection.read(|_| ());
    }
}

impl Receive for Queue {
    fn receive(&mut self, frames: &mut Vec<Mbuf>) -> Result<()> {
        self.refresh();
        self.connection.held().receive(self.index, &self.pool, frames);
        Ok(())
    }
}

impl Transmit for Queue {
    fn transmit(&mut self, frames: &mut Vec<Mbuf>) -> Result<()> {
        self.refresh();
        match self.connection.held().transmit(self.index, frames).unwrap_or(0) {
            sent if sent == frames.len() => dpdk::free(frames),
            sent => drop(frames.drain(..sent)),
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        self.refresh();
        Ok(())
    }
}
