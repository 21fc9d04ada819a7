//! The controller's HTTP API, and a client of it. docs/controller.md describes it.

mod client;
mod failure;
mod handlers;
mod transfer;

use std::time::Duration;

use anyhow::Result;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;

pub use client::Client;

use crate::controller::Controller;
use crate::net::Listener;

/// How long a client may be idle, or stall in the middle of a request.
const STALL: Duration = Duration::from_secs(60);

pub async fn serve(listener: Listener, controller: Controller) -> Result<()> {
    let service = TowerToHyperService::new(handlers::router(controller));
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(STALL);
    listener
        .serve(move |stream| {
            let connection = builder.serve_connection(TokioIo::new(stream), service.clone());
            async { connection.await.unwrap_or_else(|error| log::debug!("api socket: {error}")) }
        })
        .await
}
