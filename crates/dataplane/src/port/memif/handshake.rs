//! The exchange that sets a memif connection up. The client makes the memory, and describes it.

use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rustix::event::{EventfdFlags, eventfd};
use rustix::fs::{MemfdFlags, OFlags, fcntl_setfl, memfd_create};
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{self, AddressFamily, SocketFlags, SocketType};

use super::message::{MAX_REGIONS, Message};
use super::ring::{Connection, MAX_LOG2_SLOTS, Ring};
use super::settings::{Secret, Settings};
use crate::port::linux::SharedMemory;

/// How long a peer may take over one step.
pub const PATIENCE: Duration = Duration::from_secs(3);

const OUT_OF_TURN: &str = "the peer sent a message out of turn";

fn receive(socket: &OwnedFd) -> Result<(Message, Option<OwnedFd>)> {
    match Message::receive(socket)? {
        (Message::Disconnect(reason), _) => bail!("the peer says: {reason}"),
        received => Ok(received),
    }
}

/// Makes a socket that never waits for longer than [`PATIENCE`].
pub fn new_socket() -> Result<OwnedFd> {
    let socket =
        net::socket_with(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?;
    limit_waits(&socket)?;
    Ok(socket)
}

fn limit_waits(socket: &OwnedFd) -> Result<()> {
    set_socket_timeout(socket, Timeout::Recv, Some(PATIENCE))?;
    Ok(set_socket_timeout(socket, Timeout::Send, Some(PATIENCE))?)
}

/// Tells the peer why it is not connected, and returns that reason.
pub fn refuse(socket: &OwnedFd, error: &anyhow::Error) -> String {
    let reason = format!("{error:#}");
    // The peer may have left.
    let _ = Message::Disconnect(reason.clone()).send(socket, None);
    reason
}

/// A server's first step.
pub fn greet(socket: &OwnedFd, queues: u16) -> Result<()> {
    limit_waits(socket)?;
    Message::Hello { last_ring: queues - 1, log2_slots: MAX_LOG2_SLOTS }.send(socket, None)
}

/// A server's second step, which gives the id that the client asks for, and its secret.
pub fn receive_init(socket: &OwnedFd) -> Result<(u32, Secret)> {
    let (Message::Init { id, secret }, _) = receive(socket)? else { bail!(OUT_OF_TURN) };
    Ok((id, secret))
}

/// A server's other steps. The client does not use the rings before it is sent `Connected`.
pub fn as_server(socket: &OwnedFd, settings: &Settings, secret: &Secret) -> Result<Connection> {
    let text = |secret: &[u8]| secret.split(|&byte| byte == 0).next().map(<[u8]>::to_vec);
    ensure!(
        settings.secret[0] == 0 || text(secret) == text(&settings.secret),
        "the client's secret is wrong"
    );
    let mut connection = Connection::default();
    loop {
        Message::Ack.send(socket, None)?;
        match receive(socket)? {
            (Message::AddRegion { index, size }, Some(file)) => {
                ensure!(
                    usize::from(index) == connection.regions.len()
                        && connection.regions.len() < MAX_REGIONS,
                    OUT_OF_TURN
                );
                connection.regions.push(SharedMemory::map(&file.into(), size)?);
            }
            (
                Message::AddRing { to_server, index, region, offset, log2_slots },
                Some(interrupt),
            ) => {
                let rings = if to_server { &mut connection.rx } else { &mut connection.tx };
                ensure!(
                    usize::from(index) == rings.len() && index < settings.queues,
                    "the client has too many queues"
                );
                fcntl_setfl(&interrupt, OFlags::NONBLOCK)?;
                rings.push(Ring::new(region, offset, log2_slots, interrupt.into()));
            }
            (Message::Connect, _) => break,
            _ => bail!(OUT_OF_TURN),
        }
    }
    connection.prepare().context("the client's rings are damaged")?;
    Ok(connection)
}

pub fn as_client(socket: &OwnedFd, settings: &Settings) -> Result<Connection> {
    let (Message::Hello { last_ring, log2_slots }, _) = receive(socket)? else {
        bail!(OUT_OF_TURN)
    };
    let (queues, log2_slots) =
        (settings.queues.min(last_ring.saturating_add(1)), log2_slots.min(settings.log2_slots));

    // The one region holds every ring, and then every ring's buffers.
    let (ring_bytes, buffer_bytes) = (
        Ring::bytes(log2_slots).next_multiple_of(64),
        usize::from(settings.buffer_size) << log2_slots,
    );
    let rings = 2 * usize::from(queues);
    let size = u32::try_from(rings * (ring_bytes + buffer_bytes))
        .ok()
        .context("the rings would take over 4 GB")?;
    let file = File::from(memfd_create("memif", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?);
    file.set_len(size.into())?;
    let regions = vec![SharedMemory::map(&file, size.into())?];
    let mut connection = Connection {
        regions,
        own_buffer_size: Some(settings.buffer_size.into()),
        ..Connection::default()
    };

    let ask = |message: Message, passed: Option<BorrowedFd>| {
        message.send(socket, passed)?;
        ensure!(matches!(receive(socket)?.0, Message::Ack | Message::Connected), OUT_OF_TURN);
        Ok(())
    };
    ask(Message::Init { id: settings.id, secret: settings.secret }, None)?;
    ask(Message::AddRegion { index: 0, size: size.into() }, Some(file.as_fd()))?;
    let both_ways = [true, false]
        .into_iter()
        .flat_map(|to_server| (0..queues).map(move |index| (to_server, index)));
    for (at, (to_server, index)) in both_ways.enumerate() {
        let (offset, interrupt) =
            ((at * ring_bytes) as u32, eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?);
        let ring = Ring::new(0, offset, log2_slots, interrupt.into());
        connection
            .format(&ring, (rings * ring_bytes + at * buffer_bytes) as u32)
            .expect("the ring lies in the region");
        ask(
            Message::AddRing { to_server, index, region: 0, offset, log2_slots },
            Some(ring.interrupt.as_fd()),
        )?;
        if to_server { &mut connection.tx } else { &mut connection.rx }.push(ring);
    }
    ask(Message::Connect, None)?;
    // DPDK's server clears both counters as it connects, so the buffers are offered only now.
    connection.prepare().context("the server has damaged the rings")?;
    Ok(connection)
}
