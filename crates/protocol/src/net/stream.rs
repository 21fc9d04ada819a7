//! A connection over any kind of socket, and the timeouts of connections.

use std::time::Duration;

use anyhow::{Context, Result};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsConnector;

use super::addr::Addr;
use super::tls::{ForeignTls, Security, explain};

/// The timeout for an exchange that needs no real work from the peer, such as a handshake.
pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// How long an HTTP or OpenFlow client may be idle, or stall in the middle of a request.
pub const STALL_TIMEOUT: Duration = Duration::from_secs(60);

pub trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

pub type Stream = Box<dyn Io>;

/// Turns one end of a socket pair within this process into an asynchronous stream.
pub fn adopt(stream: std::os::unix::net::UnixStream) -> Result<Stream> {
    stream.set_nonblocking(true)?;
    Ok(Box::new(UnixStream::from_std(stream)?))
}

pub async fn connect(addr: &Addr, security: &Security) -> Result<Stream> {
    let connected = dial(addr, security.tls().map(|tls| tls.connector)).await;
    connected.map_err(explain).with_context(|| format!("cannot connect to {addr}"))
}

/// Connects to a server that is not Concise's.
pub async fn connect_foreign(addr: &Addr, tls: Option<&ForeignTls>) -> Result<Stream> {
    dial(addr, tls.map(ForeignTls::connector).transpose()?).await
}

async fn dial(addr: &Addr, tls: Option<TlsConnector>) -> Result<Stream> {
    let connect = async {
        let (host, port) = match addr {
            Addr::Unix(path) => return Ok(Box::new(UnixStream::connect(path).await?) as Stream),
            Addr::Tcp { host, port } => (host, *port),
        };
        let stream = TcpStream::connect((&**host, port)).await?;
        stream.set_nodelay(true)?;
        anyhow::Ok(match tls {
            Some(tls) => Box::new(tls.connect(host.clone().try_into()?, stream).await?) as Stream,
            None => Box::new(stream),
        })
    };
    tokio::time::timeout(HANDSHAKE_TIMEOUT, connect).await.ok().context("the attempt timed out")?
}
