//! One probe of one server.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use axum::body::Body;
use hyper::Request;
use hyper::client::conn::http1;
use hyper::http::uri::PathAndQuery;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::check::Probe;

/// Fails with the cause if the server at `address` does not pass within `patience`.
pub async fn run(probe: &Probe, address: IpAddr, patience: Duration) -> Result<()> {
    let attempt = async {
        let (Probe::Tcp(port) | Probe::Http(port, _)) = probe;
        let stream = TcpStream::connect((address, *port)).await?;
        match probe {
            Probe::Tcp(_) => Ok(()),
            Probe::Http(_, path) => get(stream, path).await,
        }
    };
    timeout(patience, attempt).await.ok().context("it does not answer in time")?
}

async fn get(stream: TcpStream, path: &PathAndQuery) -> Result<()> {
    let request = Request::get(path.as_str())
        .header("host", stream.peer_addr()?.to_string())
        .header("user-agent", "concise")
        .header("connection", "close")
        .body(Body::empty())?;
    let (mut sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
    // The connection's end is no answer by itself. The request learns of any failure.
    let serve = async {
        let _ = connection.await;
        std::future::pending().await
    };
    let status = tokio::select! {
        response = sender.send_request(request) => response?.status(),
        never = serve => never,
    };
    ensure!(status.is_success() || status.is_redirection(), "it answers {status}");
    Ok(())
}
