//! Listening sockets: binding them, accepting clients, and refusing the clients over the limit.

use std::io::ErrorKind;
use std::net::TcpListener as StdTcpListener;
use std::os::unix::net::UnixListener as StdUnixListener;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, UnixListener};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use super::addr::Addr;
use super::handshakes::Handshakes;
use super::peer::Peer;
use super::runtime_folder::make_runtime_folder;
use super::service::Service;
use super::stream::{HANDSHAKE_TIMEOUT, Stream};
use super::tls::{Security, Tls, explain};
use super::unix;

/// The most clients that one socket serves at once.
pub(super) const MAX_CLIENTS: usize = 1024;

/// The most clients over the limit that are being sent a refusal at once. Any further client is
/// disconnected without one.
const MAX_REFUSING: usize = 64;

/// Raises the limit on open descriptors to its maximum, so that many clients still leave the
/// process enough descriptors for its files.
pub fn allow_many_clients() {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    // If the limit cannot be raised, fewer clients are served.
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

/// A bound socket. Binding is separate from serving, so that a bad address is reported at once.
pub struct Listener {
    socket: Socket,
    service: Service,
}

impl Listener {
    /// Listens at `addr`, or without one at the first free default path. The default paths are only
    /// a convenience, so if none is usable this logs a warning and returns `None`.
    pub fn open(
        service: Service,
        addr: Option<&Addr>,
        security: &Security,
    ) -> Result<Option<Listener>> {
        let Some(addr) = addr else {
            let bind_default = || {
                service
                    .default_paths()
                    .find_map(|path| Self::bind(service, &Addr::Unix(path), security).ok())
            };
            let listener = make_runtime_folder()
                .and_then(|()| bind_default().context("no default path is free"));
            return Ok(listener
                .inspect_err(|error| {
                    log::warn!("there is no {service} socket: {error:#}; give one with --{service}")
                })
                .ok());
        };
        Self::at(service, addr, security).map(Some)
    }

    /// Listens at `addr`. An error names the flag that gave the address.
    pub fn at(service: Service, addr: &Addr, security: &Security) -> Result<Listener> {
        Self::bind(service, addr, security)
            .with_context(|| format!("--{service}: cannot listen at {addr}"))
    }

    /// Checks that [`at`](Self::at) could listen at `addr`, and leaves nothing behind. Returns
    /// whether another process listens there.
    pub fn check(addr: &Addr) -> Result<bool> {
        match addr {
            Addr::Unix(path) => unix::check(path),
            Addr::Tcp { host, port } => match StdTcpListener::bind((&**host, *port)) {
                Err(error) if error.kind() == ErrorKind::AddrInUse => Ok(true),
                bound => bound.map(|_| false).map_err(Into::into),
            },
        }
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

    /// Where this socket is, in words that make sense on another host.
    pub fn describe(&self) -> Result<String> {
        let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
        Ok(match &self.socket {
            Socket::Unix(_, Unlink(path)) => format!("{} on {host}", path.display()),
            Socket::Tcp(socket, _) => match socket.local_addr()? {
                any if any.ip().is_unspecified() => format!("{host}:{}", any.port()),
                addr => addr.to_string(),
            },
        })
    }

    /// Runs `handle` in a task of its own for each client, for as long as this future is polled. A
    /// client over the limit is sent the bytes that `refusal` makes from the reason.
    pub async fn serve<F>(
        self,
        handle: impl Fn(Stream) -> F + Clone + Send + 'static,
        refusal: fn(&str) -> Vec<u8>,
    ) -> Result<()>
    where
        F: Future<Output = ()> + Send,
    {
        self.serve_peers(move |stream, _| handle(stream), refusal).await
    }

    /// The same for a `handle` that is also told who the client is.
    pub async fn serve_peers<F>(
        self,
        handle: impl Fn(Stream, Peer) -> F + Clone + Send + 'static,
        refusal: fn(&str) -> Vec<u8>,
    ) -> Result<()>
    where
        F: Future<Output = ()> + Send,
    {
        let (service, socket, mut has_logged_full) =
            (self.service, self.socket.into_async()?, false);
        let [client_permits, refusal_permits] =
            [MAX_CLIENTS, MAX_REFUSING].map(Semaphore::new).map(Arc::new);
        let full_message =
            format!("the {service} socket has {MAX_CLIENTS} clients, and takes no more");
        let mut handshakes = Handshakes::default();
        loop {
            let accepted = tokio::select! {
                biased;
                Some(finished) = handshakes.next() => finished.map_err(|error| {
                    log::warn!("{service} socket: a client failed TLS: {:#}", explain(error))
                }).ok(),
                accepted = socket.accept() => match accepted {
                    Ok((client, None)) => Some(client),
                    Ok((client, Some(tls))) => {
                        handshakes.start(tls.acceptor, client);
                        None
                    }
                    Err(error) => {
                        // The likely cause is a lack of descriptors, which lasts until a client
                        // leaves.
                        log::warn!("{service} socket: {error}");
                        sleep(Duration::from_secs(1)).await;
                        None
                    }
                },
            };
            let Some((stream, peer)) = accepted else { continue };
            let Ok(permit) = client_permits.clone().try_acquire_owned() else {
                if !std::mem::replace(&mut has_logged_full, true) {
                    log::warn!("{full_message}");
                }
                if let Ok(permit) = refusal_permits.clone().try_acquire_owned() {
                    let refusing = timeout(
                        HANDSHAKE_TIMEOUT,
                        refuse_extra_client(stream, refusal(&full_message)),
                    );
                    tokio::spawn(async move { drop((refusing.await, permit)) });
                }
                continue;
            };
            has_logged_full &= client_permits.available_permits() < MAX_CLIENTS / 2;
            let handle = handle.clone();
            tokio::spawn(async move {
                handle(stream, peer).await;
                drop(permit);
            });
        }
    }
}

/// Sends `refusal` to a client over the limit. A client reads only after it has written, so this
/// waits for its first byte. The rest of its input is drained, because closing a socket with unread
/// input makes the client lose the refusal.
async fn refuse_extra_client(mut stream: Stream, refusal: Vec<u8>) -> Result<()> {
    stream.read_u8().await?;
    stream.write_all(&refusal).await?;
    stream.shutdown().await?;
    tokio::io::copy(&mut stream, &mut tokio::io::sink()).await?;
    Ok(())
}

enum AsyncSocket {
    Unix(UnixListener, #[expect(dead_code, reason = "held to be dropped")] Unlink),
    Tcp(TcpListener, Security),
}

impl Socket {
    fn into_async(self) -> std::io::Result<AsyncSocket> {
        Ok(match self {
            Socket::Unix(socket, unlink) => {
                socket.set_nonblocking(true)?;
                AsyncSocket::Unix(UnixListener::from_std(socket)?, unlink)
            }
            Socket::Tcp(socket, security) => {
                socket.set_nonblocking(true)?;
                AsyncSocket::Tcp(TcpListener::from_std(socket)?, security)
            }
        })
    }
}

impl AsyncSocket {
    async fn accept(&self) -> std::io::Result<((Stream, Peer), Option<Tls>)> {
        match self {
            AsyncSocket::Unix(socket, _) => {
                let (stream, _) = socket.accept().await?;
                let user = Peer::User(stream.peer_cred()?.uid());
                Ok(((Box::new(stream), user), None))
            }
            AsyncSocket::Tcp(socket, security) => {
                let (stream, address) = socket.accept().await?;
                stream.set_nodelay(true)?;
                Ok(((Box::new(stream), Peer::Host(address.ip().to_canonical())), security.tls()))
            }
        }
    }
}
