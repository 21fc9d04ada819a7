//! Reading the bodies of requests. A routes file is streamed, and is parsed on a blocking thread so
//! that the thread that serves the sockets stays free.

use std::io::{self, Read};

use anyhow::{Context, anyhow};
use axum::body::{Body, HttpBody};
use axum::http::StatusCode;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use protocol::net::STALL_TIMEOUT;
use serde::de::DeserializeOwned;
use tokio::time::timeout;
use tokio_util::io::{StreamReader, SyncIoBridge};

use super::failure::Failure;

const MAX_JSON: usize = 16 << 20;
const MAX_FILE: usize = 8 << 30;

/// Refuses a body whose declared length is over `limit`, before any of the body is read.
fn check_size(body: &Body, limit: usize) -> Result<(), Failure> {
    match body.size_hint().lower() {
        size if size > limit as u64 => Err(Failure(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("the body has {size} bytes, and the limit is {limit}"),
        )),
        _ => Ok(()),
    }
}

/// Parses a body as JSON. The content type is ignored, because curl sends a form's type by default.
/// If the body does not parse, the error shows `example`.
pub async fn json<T: DeserializeOwned>(body: Body, example: &str) -> Result<T, Failure> {
    check_size(&body, MAX_JSON)?;
    let bytes = timeout(STALL_TIMEOUT, axum::body::to_bytes(body, MAX_JSON))
        .await
        .context("the body stalled")?;
    let bytes = bytes.map_err(|_| anyhow!("the body is cut short, or over {MAX_JSON} bytes"))?;
    let parsed = serde_json::from_slice(&bytes);
    Ok(parsed.with_context(|| format!("the body must be JSON like {example}"))?)
}

/// Passes `body` to `read` as it arrives. If the body is cut short, `read` gets an error and not an
/// end of file.
pub async fn receive<T: Send + 'static>(
    body: Body,
    read: impl FnOnce(&mut dyn Read) -> anyhow::Result<T> + Send + 'static,
) -> Result<T, Failure> {
    check_size(&body, MAX_FILE)?;
    let chunks = stream::unfold((body.into_data_stream(), 0), async |(mut chunks, before)| {
        let chunk = match timeout(STALL_TIMEOUT, chunks.next()).await {
            Ok(chunk) => chunk?.map_err(io::Error::other),
            Err(_) => Err(io::Error::other("the body stalled")),
        };
        let total = before + chunk.as_ref().map_or(0, Bytes::len);
        let chunk = if total > MAX_FILE {
            Err(io::Error::other(format!("the body is over {MAX_FILE} bytes")))
        } else {
            chunk
        };
        Some((chunk, (chunks, total)))
    });
    let mut input = SyncIoBridge::new(StreamReader::new(Box::pin(chunks.fuse())));
    let work = tokio::task::spawn_blocking(move || {
        // A client reads no response until it has sent its whole body, so after an error the rest
        // of the body is read and discarded.
        read(&mut input).inspect_err(|_| drop(io::copy(&mut input, &mut io::sink())))
    });
    Ok(work.await.map_err(Failure::internal)??)
}
