//! A socket that `memif:` ports listen on. Its thread greets each client, and passes it to the port
//! whose id it asks for.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

use super::handshake::{self, PATIENCE};
use super::message::Message;
use super::settings::Settings;
use super::thread::{Stop, Stopped, Thread};
use crate::port::access::{self, Access};

/// The most clients that may have been greeted without having answered.
const MAX_GREETED: usize = 64;

/// The sockets that are open.
#[derive(Default)]
pub struct Listeners(Vec<Weak<Listener>>);

/// For each id, the socket through which its port's thread gets the clients.
type Doors = Mutex<BTreeMap<u32, OwnedFd>>;

struct Listener {
    address: SocketAddrUnix,
    access: Access,
    doors: Arc<Doors>,
    file: Option<PathBuf>,
    _thread: Thread,
}

/// One port's share of a socket. The socket is closed and removed with the last share.
pub struct Share {
    listener: Arc<Listener>,
    id: u32,
    /// Gives the `Init` of each client that asks for the id, with that client's socket.
    pub arrivals: OwnedFd,
}

fn lock(doors: &Doors) -> MutexGuard<'_, BTreeMap<u32, OwnedFd>> {
    doors.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Listeners {
    pub(super) fn share(
        &mut self,
        path: &str,
        settings: &Settings,
        access: Access,
    ) -> Result<Share> {
        let address = settings.address(path)?;
        self.0.retain(|listener| listener.strong_count() > 0);
        let open = self.0.iter().filter_map(Weak::upgrade).find(|open| open.address == address);
        let listener = match open {
            Some(listener) => listener,
            None => {
                let listener = Arc::new(Listener::open(path, settings, access)?);
                self.0.push(Arc::downgrade(&listener));
                listener
            }
        };
        ensure!(listener.access == access, "the ports of {path} need the same group= and mode=");
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let (door, arrivals) =
            net::socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, flags, None)?;
        lock(&listener.doors).insert(settings.id, door);
        Ok(Share { listener, id: settings.id, arrivals })
    }
}

impl Listener {
    fn open(path: &str, settings: &Settings, access: Access) -> Result<Listener> {
        let address = settings.address(path)?;
        let file = (!settings.is_abstract).then(|| Path::new(path));
        if let Some(file) = file {
            access::make_way(file)?;
        }
        let socket = handshake::new_socket()?;
        let listening = net::bind(&socket, &address).and_then(|()| net::listen(&socket, 64));
        listening.with_context(|| format!("cannot listen at {path}"))?;
        let doors = Arc::<Doors>::default();
        let greeter = Greeter {
            socket,
            path: path.into(),
            queues: settings.queues,
            doors: doors.clone(),
            greeted: Vec::new(),
            logged: String::new(),
        };
        let thread = Thread::spawn(move |stop| greeter.run(stop))?;
        let listener =
            Listener { address, access, doors, file: file.map(Path::to_owned), _thread: thread };
        if let Some(file) = file {
            access.apply(file)?;
        }
        Ok(listener)
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Some(file) = &self.file {
            let _ = std::fs::remove_file(file);
        }
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        lock(&self.listener.doors).remove(&self.id);
    }
}

struct Greeter {
    socket: OwnedFd,
    path: String,
    /// All ports of a process have the same number of queues.
    queues: u16,
    doors: Arc<Doors>,
    /// The clients that have yet to ask for an id, each with the time of its greeting.
    greeted: Vec<(OwnedFd, Instant)>,
    /// The last refusal, which a client that dials again and again would repeat.
    logged: String,
}

impl Greeter {
    fn run(mut self, stop: Stop) -> Result<(), Stopped> {
        loop {
            let clients = self.greeted.iter().map(|(client, _)| client.as_fd());
            match stop.wait(&Vec::from_iter(clients.chain([self.socket.as_fd()])))? {
                Some(at) if at < self.greeted.len() => self.pass_on(at),
                Some(_) => match net::accept_with(&self.socket, SocketFlags::CLOEXEC) {
                    Ok(client) => self.greet(client),
                    // The likely cause is a lack of descriptors, which does not pass at once.
                    Err(_) => drop(stop.wait(&[])?),
                },
                None => {}
            }
            self.greeted.retain(|(_, since)| since.elapsed() < PATIENCE);
        }
    }

    fn greet(&mut self, client: OwnedFd) {
        if self.greeted.len() < MAX_GREETED && handshake::greet(&client, self.queues).is_ok() {
            self.greeted.push((client, Instant::now()));
        }
    }

    fn pass_on(&mut self, at: usize) {
        let (client, _) = self.greeted.swap_remove(at);
        if let Err(error) = self.find_port(&client) {
            let reason = handshake::refuse(&client, &error);
            if self.logged != reason {
                log::warn!("{}: a memif peer did not connect: {reason}", self.path);
                self.logged = reason;
            }
        }
    }

    fn find_port(&self, client: &OwnedFd) -> Result<()> {
        let (id, secret) = handshake::receive_init(client)?;
        let doors = lock(&self.doors);
        let Some(door) = doors.get(&id) else {
            let ids = Vec::from_iter(doors.keys().map(u32::to_string)).join(", ");
            bail!("the client asks for id {id}, and the server has id {ids}");
        };
        Message::Init { id, secret }.send(door, Some(client.as_fd()))
    }
}
