//! The thread of a `memif:` port, which finds a peer, hands the connection to the queues, waits for
//! the peer to leave, and starts again.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Result, anyhow};
use model::port::PortName;
use othello::swap::Publisher;
use rustix::net::{self, SocketAddrUnix};

use super::handshake;
use super::listener::Share;
use super::message::Message;
use super::ring::Connection;
use super::settings::{Secret, Settings};
use super::thread::{Stop, Stopped, Thread};
use crate::port::queues::Link;

pub struct Control {
    /// Whether there is a peer. The flag guards no other data, so it is relaxed.
    is_up: Arc<AtomicBool>,
    _thread: Thread,
}

/// Where a port's peers come from.
pub enum Role {
    Server(Share),
    Client(SocketAddrUnix),
}

struct Worker {
    port: PortName,
    settings: Settings,
    role: Role,
    connections: Publisher<Connection>,
    is_up: Arc<AtomicBool>,
    stop: Stop,
}

struct Peer {
    socket: OwnedFd,
    /// The secret that the peer has given, if it is a client.
    secret: Option<Secret>,
}

impl Control {
    pub fn start(
        port: PortName,
        role: Role,
        settings: Settings,
        connections: Publisher<Connection>,
    ) -> Result<Control> {
        let is_up = Arc::<AtomicBool>::default();
        let shown = is_up.clone();
        let run = move |stop| Worker { port, settings, role, connections, is_up, stop }.run();
        Ok(Control { is_up: shown, _thread: Thread::spawn(run)? })
    }
}

impl Link for Control {
    fn is_up(&self) -> bool {
        self.is_up.load(Relaxed)
    }
}

impl Share {
    fn take_client(&self) -> Option<Peer> {
        match Message::receive(&self.arrivals) {
            Ok((Message::Init { secret, .. }, Some(socket))) => {
                Some(Peer { socket, secret: Some(secret) })
            }
            _ => None,
        }
    }
}

impl Worker {
    fn run(mut self) -> Result<(), Stopped> {
        let mut logged = String::new();
        loop {
            let peer = self.next_peer()?;
            match self.connect(&peer) {
                Ok(()) => {
                    logged.clear();
                    let left = self.await_departure(&peer.socket);
                    self.is_up.store(false, Relaxed);
                    left?;
                }
                Err(error) => {
                    let reason = handshake::refuse(&peer.socket, &error);
                    if logged != reason {
                        log::warn!("port {}: a memif peer did not connect: {reason}", self.port);
                        logged = reason;
                    }
                }
            }
            self.connections.publish(Connection::default());
            if self.settings.is_client {
                self.stop.wait(&[])?;
            }
        }
    }

    fn next_peer(&mut self) -> Result<Peer, Stopped> {
        loop {
            self.connections.collect();
            match &self.role {
                Role::Server(share) => {
                    let has_client = self.stop.wait(&[share.arrivals.as_fd()])?.is_some();
                    if has_client && let Some(peer) = share.take_client() {
                        return Ok(peer);
                    }
                }
                Role::Client(address) => match handshake::new_socket() {
                    Ok(socket) if net::connect(&socket, address).is_ok() => {
                        return Ok(Peer { socket, secret: None });
                    }
                    _ => drop(self.stop.wait(&[])?),
                },
            }
        }
    }

    fn connect(&mut self, Peer { socket, secret }: &Peer) -> Result<()> {
        if let Some(secret) = secret {
            self.connections.publish(handshake::as_server(socket, &self.settings, secret)?);
            Message::Connected.send(socket, None)?;
        } else {
            self.connections.publish(handshake::as_client(socket, &self.settings)?);
        }
        self.is_up.store(true, Relaxed);
        Ok(())
    }

    /// Waits until the peer closes its socket or speaks, which it does only to say that it leaves.
    fn await_departure(&mut self, peer: &OwnedFd) -> Result<(), Stopped> {
        let share = if let Role::Server(share) = &self.role { Some(share) } else { None };
        let mut sockets = vec![peer.as_fd()];
        sockets.extend(share.map(|share| share.arrivals.as_fd()));
        loop {
            self.connections.collect();
            match self.stop.wait(&sockets)? {
                Some(0) => return Ok(()),
                Some(_) => {
                    if let Some(other) = share.and_then(Share::take_client) {
                        handshake::refuse(&other.socket, &anyhow!("another client is connected"));
                    }
                }
                None => {}
            }
        }
    }
}
