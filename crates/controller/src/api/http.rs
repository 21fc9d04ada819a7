//! The HTTP/1 server, which serves the API and the metrics.

use std::sync::{Arc, OnceLock};

use anyhow::Result;
use axum::Router;
use hyper::Request;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use protocol::net::{Listener, Peer, STALL_TIMEOUT};

use super::json::Json;

/// The client of one connection. Each of its requests has this among its extensions.
pub struct Requester {
    peer: Peer,
    name: OnceLock<Arc<str>>,
}

impl Requester {
    /// The client as the history names it. That may read a file, so it is done only once.
    pub fn name(&self) -> Arc<str> {
        self.name.get_or_init(|| self.peer.to_string().into()).clone()
    }
}

pub async fn serve_http(listener: Listener, router: Router) -> Result<()> {
    let service = TowerToHyperService::new(router);
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(STALL_TIMEOUT);
    let serve_client = move |stream, peer: Peer| {
        let service = service.clone();
        let requester = Arc::new(Requester { peer, name: OnceLock::new() });
        let service = service_fn(move |mut request: Request<_>| {
            request.extensions_mut().insert(requester.clone());
            service.call(request)
        });
        let connection = builder.serve_connection(TokioIo::new(stream), service);
        async { connection.await.unwrap_or_else(|error| log::debug!("HTTP: {error}")) }
    };
    listener.serve_peers(serve_client, unavailable).await
}

/// The whole response for a client that is over the limit on connections.
fn unavailable(why: &str) -> Vec<u8> {
    let body = Json(serde_json::json!({ "error": why })).to_text();
    let head = "HTTP/1.1 503 Service Unavailable\r\ncontent-type: application/json";
    format!("{head}\r\nconnection: close\r\ncontent-length: {}\r\n\r\n{body}", body.len()).into()
}
