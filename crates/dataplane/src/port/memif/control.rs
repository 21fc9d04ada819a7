//! The thread of a `memif:` port, which finds a peer, hands the connection to the queues, waits for
//! the peer to leave, and starts again.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result};
use model::port::PortName;
use othello::swap::Publisher;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

use super::handshake;
use super::message::Message;
use super::ring::Connection;
use super::settings::Settings;
use crate::port::queues::Link;

/// How often a client dials, and how often the memory of past connections is freed.
const PERIOD: Timespec = Timespec { tv_sec: 0, tv_nsec: 100_000_000 };

/// How long a peer may take over one step of the handshake.
const PATIENCE: Duration = Duration::from_secs(3);

/// A running thread. Dropping this ends the thread, and removes the socket that it listens on.
pub struct Control {
    /// Whether there is a peer. The flag guards no other data, so it is relaxed.
    is_up: Arc<AtomicBool>,
    /// The thread ends when this socket is closed.
    running: Option<(UnixStream, JoinHandle<()>)>,
    file: Option<PathBuf>,
}

struct Worker {
    port: PortName,
    settings: Settings,
    address: SocketAddrUnix,
    listener: Option<OwnedFd>,
    connections: Publisher<Connection>,
    is_up: Arc<AtomicBool>,
    stop: UnixStream,
}

struct Stopped;

fn new_socket() -> rustix::io::Result<OwnedFd> {
    let socket =
        net::socket_with(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?;
    set_socket_timeout(&socket, Timeout::Send, Some(PATIENCE)).map(|()| socket)
}

impl Control {
    /// Starts the thread. A server listens before this returns.
    pub fn start(
        port: &PortName,
        path: &str,
        settings: Settings,
        connections: Publisher<Connection>,
    ) -> Result<Control> {
        let address = match settings.is_abstract {
            true => SocketAddrUnix::new_abstract_name(path.as_bytes())?,
            false => SocketAddrUnix::new(path)?,
        };
        let listen = || {
            let socket = new_socket()?;
            net::bind(&socket, &address)?;
            net::listen(&socket, 4).map(|()| socket)
        };
        let listener = (!settings.is_client)
            .then(listen)
            .transpose()
            .with_context(|| format!("cannot listen at {path}"))?;
        let file = (listener.is_some() && !settings.is_abstract).then(|| path.into());
        let ((stopper, stop), is_up) = (UnixStream::pair()?, Arc::<AtomicBool>::default());
        let mut worker = Worker {
            port: port.clone(),
            settings,
            address,
            listener,
            connections,
            is_up: is_up.clone(),
            stop,
        };
        let thread =
            thread::Builder::new().name("memif".into()).spawn(move || drop(worker.run()))?;
        Ok(Control { is_up, running: Some((stopper, thread)), file })
    }
}

impl Link for Control {
    fn is_up(&self) -> bool {
        self.is_up.load(Relaxed)
    }
}

impl Drop for Control {
    fn drop(&mut self) {
        if let Some((stopper, thread)) = self.running.take() {
            drop(stopper);
            // A panic of the thread has already been reported.
            let _ = thread.join();
        }
        let _ = self.file.iter().try_for_each(std::fs::remove_file);
    }
}

impl Worker {
    fn run(&mut self) -> Result<(), Stopped> {
        let mut logged = String::new();
        loop {
            let peer = self.next_peer()?;
            match self.connect(&peer) {
                Ok(()) => {
                    logged.clear();
                    let left = self.await_departure(&peer);
                    self.is_up.store(false, Relaxed);
                    left?;
                }
                Err(error) => {
                    let reason = format!("{error:#}");
                    // The peer may have left.
                    let _ = Message::Disconnect(reason.clone()).send(&peer, None);
                    if logged != reason {
                        log::warn!("port {}: a memif peer did not connect: {reason}", self.port);
                        logged = reason;
                    }
                }
            }
            self.connections.publish(Connection::default());
            if self.settings.is_client {
                self.wait(&[])?;
            }
        }
    }

    /// Waits for one `PERIOD` at most. Returns the index of the first of `sockets` that is
    /// readable.
    fn wait(&self, sockets: &[BorrowedFd]) -> Result<Option<usize>, Stopped> {
        let all = [self.stop.as_fd()].into_iter().chain(sockets.iter().copied());
        let mut all: Vec<_> =
            all.map(|socket| PollFd::from_borrowed_fd(socket, PollFlags::IN)).collect();
        // After an interruption, no socket is marked as readable.
        let _ = poll(&mut all, Some(&PERIOD));
        match all.iter().position(|socket| !socket.revents().is_empty()) {
            Some(0) => Err(Stopped),
            ready => Ok(ready.map(|at| at - 1)),
        }
    }

    fn accept(&self) -> Option<OwnedFd> {
        let accepted = net::accept_with(self.listener.as_ref()?, SocketFlags::CLOEXEC);
        // The likely cause of a failure is a lack of descriptors, which does not pass at once.
        accepted.inspect_err(|_| drop(self.wait(&[]))).ok()
    }

    fn next_peer(&mut self) -> Result<OwnedFd, Stopped> {
        loop {
            self.connections.collect();
            let peer = match &self.listener {
                Some(listener) => self.wait(&[listener.as_fd()])?.and_then(|_| self.accept()),
                None => {
                    new_socket().ok().filter(|socket| net::connect(socket, &self.address).is_ok())
                }
            };
            match peer {
                Some(peer) => return Ok(peer),
                None if self.settings.is_client => drop(self.wait(&[])?),
                None => {}
            }
        }
    }

    fn connect(&mut self, peer: &OwnedFd) -> Result<()> {
        [Timeout::Recv, Timeout::Send]
            .into_iter()
            .try_for_each(|way| set_socket_timeout(peer, way, Some(PATIENCE)))?;
        if self.settings.is_client {
            self.connections.publish(handshake::as_client(peer, &self.settings)?);
        } else {
            self.connections.publish(handshake::as_server(peer, &self.settings)?);
            Message::Connected.send(peer, None)?;
        }
        self.is_up.store(true, Relaxed);
        Ok(())
    }

    /// Waits until the peer closes its socket or speaks, which it does only to say that it leaves.
    fn await_departure(&mut self, peer: &OwnedFd) -> Result<(), Stopped> {
        loop {
            self.connections.collect();
            let sockets: Vec<_> =
                [peer].into_iter().chain(&self.listener).map(AsFd::as_fd).collect();
            match self.wait(&sockets)? {
                Some(0) => return Ok(()),
                Some(_) => drop(self.accept().map(|other| {
                    Message::Disconnect("another client is connected".into()).send(&other, None)
                })),
                None => {}
            }
        }
    }
}
