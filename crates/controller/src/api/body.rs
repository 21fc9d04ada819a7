//! The bodies of requests. A file is streamed, and read away from the thread that serves the sockets.

use std::io::{self, Read};

use anyhow::{Context, anyhow};
use axum::body::{Body, HttpBody};
use axum::http::StatusCode;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use protocol::net::STALL;
use serde::de::DeserializeOwned;
use tokio::time::timeout;
use tokio_util::io::{StreamReader, SyncIoBridge};

use super::failure::Failure;

const MAX_JSON: usize = 16 << 20;
const MAX_FILE: usize = 8 << 30;

/// Refuses, before any of it comes, a body that says that it is too large.
fn check_size(body: &Body, most: usize) -> Result<(), Failure> {
    match body.size_hint().lower() {
        size if size > most as u64 => Err(Failure(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("the body has {size} bytes, and the most is {most}"),
        )),
        _ => Ok(()),
    }
}

/// A body in JSON, whatever type it claims: curl claims another unless it is told.
pub async fn json<T: DeserializeOwned>(body: Body, example: &str) -> Result<T, Failure> {
    check_size(&body, MAX_JSON)?;
    let bytes =
        timeout(STALL, axum::body::to_bytes(body, MAX_JSON)).await.context("the body stalled")?;
    let bytes = bytes.map_err(|_| anyhow!("the body is cut short, or over {MAX_JSON} bytes"))?;
    let parsed = serde_json::from_slice(&bytes);
    Ok(parsed.with_context(|| format!("the body must be JSON like {example}"))?)
}

/// Gives `body` to `read` as it arrives. One that is cut short ends in an error, never quietly.
pub async fn receive<T: Send + 'static>(
    body: Body,
    read: impl FnOnce(&mut dyn Read) -> anyhow::Result<T> + Send + 'static,
) -> Result<T, Failure> {
    check_size(&body, MAX_FILE)?;
    let chunks = stream::unfold((body.into_data_stream(), 0), async |(mut chunks, before)| {
        let chunk = match timeout(STALL, chunks.next()).await {
            Ok(chunk) => chunk?.map_err(io::Error::other),
            Err(_) => Err(io::Error::other("it stalled")),
        };
        let total = before + chunk.as_ref().map_or(0, Bytes::len);
        let chunk = if total > MAX_FILE {
            Err(io::Error::other(format!("it is over {MAX_FILE} bytes")))
        } else {
            chunk
        };
        Some((chunk, (chunks, total)))
    });
    let mut input = SyncIoBridge::new(StreamReader::new(Box::pin(chunks.fuse())));
    let work = tokio::task::spawn_blocking(move || {
        // A client hears nothing until it has sent everything, so it must be let finish.
        read(&mut input).inspect_err(|_| drop(io::copy(&mut input, &mut io::sink())))
    });
    Ok(work.await.map_err(Failure::internal)??)
}
