use std::net::TcpListener as StdTcpListener;
use std::os::unix::net::UnixListener as StdUnixListener;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, UnixListener};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use super::addr::Addr;
use super::runtime_folder::make_runtime_folder;
use super::service::Service;
use super::stream::{HANDSHAKE, Stream};
use super::tls::{Security, explain};
use super::unix;

/// Clients served at once by one socket.
pub(super) const MAX_CLIENTS: usize = 1024;

/// Clients beyond those that are being told so. Any more are only disconnected.
const MAX_TURNED_AWAY: usize = 64;

/// Lets the process have as many descriptors as it may, so that clients leave some for its files.
pub fn allow_many_clients() {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    // If that fails, fewer clients are served.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}

enum Socket {
    Unix(StdUnixListener, Unlink),
    Tcp(StdTcpListener, Security),
}

/// Removes a socket's file when it is dropped.
struct Unlink(PathBuf);

impl Drop for Unlink {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.0);
    }
}

/// A socket that is bound, so that any trouble shows at once, and is served later.
pub struct Listener {
    socket: Socket,
    service: Service,
}

impl Listener {
    /// Listens at `addr`, or else at the first free default path. Those are a convenience, so it goes
    /// without if none can be had.
    pub fn open(
        service: Service,
        addr: Option<&Addr>,
        security: &Security,
    ) -> Result<Option<Listener>> {
        let Some(addr) = addr else {
            let free = || {
                service
                    .default_paths()
                    .find_map(|path| Self::bind(service, &Addr::Unix(path), security).ok())
            };
            let listener =
                make_runtime_folder().and_then(|()| free().context("no default path is free"));
            return Ok(listener
                .inspect_err(|error| {
                    log::warn!("there is no {service} socket: {error:#}; --{service} names one")
                })
                .ok());
        };
        Self::at(service, addr, security).map(Some)
    }

    pub fn at(service: Service, addr: &Addr, security: &Security) -> Result<Listener> {
        Self::bind(service, addr, security)
            .with_context(|| format!("--{service}: cannot listen at {addr}"))
    }

    pub fn bind(service: Service, addr: &Addr, security: &Security) -> Result<Listener> {
        let socket = match addr {
            Addr::Unix(path) => {
                Socket::Unix(unix::listen(path)?, Unlink(std::path::absolute(path)?))
            }
            Addr::Tcp { host, port } => {
                Socket::Tcp(StdTcpListener::bind((&**host, *port))?, security.clone())
            }
        };
        match &socket {
            Socket::Unix(..) => log::info!("{service} socket: {addr}"),
            Socket::Tcp(socket, _) => log::info!("{service} socket: {}", socket.local_addr()?),
        }
        Ok(Listener { socket, service })
    }

    /// Runs `handle` for each client, each in a task of its own, for as long as it is polled. A client
    /// too many gets the bytes in which `refusal` puts the reason.
    pub async fn serve<F>(
        self,
        handle: impl Fn(Stream) -> F + Clone + Send + 'static,
        refusal: fn(&str) -> Vec<u8>,
    ) -> Result<()>
    where
        F: Future<Output = ()> + Send,
    {
        let (service, socket, mut is_crowded) = (self.service, self.socket.start()?, false);
        let [places, exits] = [MAX_CLIENTS, MAX_TURNED_AWAY].map(Semaphore::new).map(Arc::new);
        let crowded = format!("the {service} socket has {MAX_CLIENTS} clients, and takes no more");
        loop {
            let (stream, security) = match socket.accept().await {
                Ok(accepted) => accepted,
                Err(error) => {
                    // Most likely there are no descriptors left, until some client leaves.
                    log::warn!("{service} socket: {error}");
                    sleep(Duration::from_secs(1)).await;
                    continue;
                }
            };
            let Ok(place) = places.clone().try_acquire_owned() else {
                if !std::mem::replace(&mut is_crowded, true) {
                    log::warn!("{crowded}");
                }
                if let Ok(exit) = exits.clone().try_acquire_owned() {
                    let told = timeout(
                        HANDSHAKE,
                        refuse_extra_client(stream, security, refusal(&crowded)),
                    );
                    tokio::spawn(async move { drop((told.await, exit)) });
                }
                continue;
            };
            is_crowded &= places.available_permits() < MAX_CLIENTS / 2;
            let handle = handle.clone();
            tokio::spawn(async move {
                match secure(stream, security).await {
                    Ok(stream) => handle(stream).await,
                    Err(error) => {
                        log::warn!("{service} socket: a client failed TLS: {:#}", explain(error))
                    }
                }
                drop(place);
            });
        }
    }
}

/// A client listens once it has spoken, and loses the answer if what it said is left unread.
async fn refuse_extra_client(stream: Stream, security: Security, refusal: Vec<u8>) -> Result<()> {
    let mut stream = secure(stream, security).await?;
    stream.read_u8().await?;
    stream.write_all(&refusal).await?;
    stream.shutdown().await?;
    tokio::io::copy(&mut stream, &mut tokio::io::sink()).await?;
    Ok(())
}

enum Started {
    Unix(UnixListener, #[expect(dead_code, reason = "held to be dropped")] Unlink),
    Tcp(TcpListener, Security),
}

impl Socket {
    fn start(self) -> std::io::Result<Started> {
        Ok(match self {
            Socket::Unix(socket, unlink) => {
                socket.set_nonblocking(true)?;
                Started::Unix(UnixListener::from_std(socket)?, unlink)
            }
            Socket::Tcp(socket, security) => {
                socket.set_nonblocking(true)?;
                Started::Tcp(TcpListener::from_std(socket)?, security)
            }
        })
    }
}

impl Started {
    async fn accept(&self) -> std::io::Result<(Stream, Security)> {
        match self {
            Started::Unix(socket, _) => {
                Ok((Box::new(socket.accept().await?.0), Security::default()))
            }
            Started::Tcp(socket, security) => {
                let (stream, _) = socket.accept().await?;
                stream.set_nodelay(true)?;
                Ok((Box::new(stream), security.clone()))
            }
        }
    }
}

async fn secure(stream: Stream, security: Security) -> Result<Stream> {
    let Security(Some((acceptor, _))) = security else { return Ok(stream) };
    Ok(Box::new(
        timeout(HANDSHAKE, acceptor.accept(stream))
            .await
            .map_err(|_| anyhow!("it took too long"))??,
    ))
}
