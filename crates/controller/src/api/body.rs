//! The bodies of requests. A routes file is streamed, and is parsed on a blocking thread so that the
//! thread that serves the sockets stays free.

use std::io::{self, Read};
use std::sync::Arc;

use anyhow::Context;
use axum::body::{BodyDataStream, HttpBody};
use axum::extract::{FromRequestParts, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::middleware::Next;
use axum::response::Response;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use protocol::net::STALL_TIMEOUT;
use serde::de::DeserializeOwned;
use tokio::sync::Mutex;
use tokio::time::timeout;
use tokio_util::io::{StreamReader, SyncIoBridge};

use super::failure::Failure;
use crate::terms::Digest;

const MAX_JSON: usize = 16 << 20;
const MAX_FILE: usize = 8 << 30;

/// A request's body. It outlasts a handler that has refused the request without reading it.
#[derive(Clone)]
pub struct Body {
    /// The length that the request declares, or else 0.
    declared: u64,
    /// What is left to read, with the number of bytes before it.
    rest: Arc<Mutex<Option<(BodyDataStream, usize)>>>,
    pub digest: Digest,
}

impl<S: Sync> FromRequestParts<S> for Body {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Failure> {
        Ok(parts.extensions.get::<Body>().expect("`keep` has run").clone())
    }
}

/// The layer around every request. Many clients read no response until they have sent their whole
/// body, so before any answer the rest of the body is read and discarded.
pub async fn keep(mut request: Request, next: Next) -> Response {
    let chunks = std::mem::take(request.body_mut());
    let body = Body {
        declared: chunks.size_hint().lower(),
        rest: Arc::new(Mutex::new(Some((chunks.into_data_stream(), 0)))),
        digest: Digest::default(),
    };
    request.extensions_mut().insert(body.clone());
    let response = next.run(request).await;
    body.discard().await;
    response
}

impl Body {
    /// After an error there are no more chunks.
    async fn next(&self) -> Option<io::Result<Bytes>> {
        let mut rest = self.rest.lock().await;
        let (mut chunks, before) = rest.take()?;
        let chunk = match timeout(STALL_TIMEOUT, chunks.next()).await {
            Ok(chunk) => chunk?.map_err(io::Error::other),
            Err(_) => Err(io::Error::other("the body stalled")),
        };
        Some(chunk.and_then(|chunk| {
            let total = before + chunk.len();
            if total > MAX_FILE {
                return Err(io::Error::other(format!("the body is over {MAX_FILE} bytes")));
            }
            self.digest.add(&chunk);
            *rest = Some((chunks, total));
            Ok(chunk)
        }))
    }

    pub async fn discard(&self) {
        while self.next().await.is_some() {}
    }

    async fn abandon(&self) {
        self.rest.lock().await.take();
    }

    /// Refuses a body that declares more than `limit` bytes, and then reads none of it.
    async fn check_size(&self, limit: usize) -> Result<(), Failure> {
        let size = self.declared;
        if size <= limit as u64 {
            return Ok(());
        }
        self.abandon().await;
        let error = format!("the body has {size} bytes, and the limit is {limit}");
        Err(Failure(StatusCode::PAYLOAD_TOO_LARGE, error))
    }

    async fn whole(&self) -> anyhow::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        while let Some(chunk) = self.next().await {
            bytes.extend(chunk.context("the body is cut short")?);
            anyhow::ensure!(bytes.len() <= MAX_JSON, "the body is over {MAX_JSON} bytes");
        }
        Ok(bytes)
    }

    /// Parses the body as JSON. The content type is ignored, because curl sends a form's type by
    /// default. If the body does not parse, the error shows `example`.
    pub async fn json<T: DeserializeOwned>(self, example: &str) -> Result<T, Failure> {
        self.check_size(MAX_JSON).await?;
        let bytes = timeout(STALL_TIMEOUT, self.whole()).await;
        self.abandon().await;
        let bytes = bytes.context("the body stalled")??;
        let parsed = serde_json::from_slice(&bytes);
        Ok(parsed.with_context(|| format!("the body must be JSON like {example}"))?)
    }

    /// Passes the body to `read` as it arrives. If the body is cut short, `read` gets an error and
    /// not an end of file.
    pub async fn receive<T: Send + 'static>(
        self,
        read: impl FnOnce(&mut dyn Read) -> anyhow::Result<T> + Send + 'static,
    ) -> Result<T, Failure> {
        self.check_size(MAX_FILE).await?;
        let chunks = stream::unfold(self, async |body| Some((body.next().await?, body)));
        let mut input = SyncIoBridge::new(StreamReader::new(Box::pin(chunks.fuse())));
        let work = tokio::task::spawn_blocking(move || read(&mut input));
        Ok(work.await.map_err(Failure::internal)??)
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::{Instant, sleep};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn json_that_trickles_in_is_given_up() {
        let spaces = stream::iter(0..100).then(async |_| {
            sleep(STALL_TIMEOUT / 3).await;
            io::Result::Ok(" ")
        });
        let chunks = axum::body::Body::from_stream(spaces).into_data_stream();
        let rest = Arc::new(Mutex::new(Some((chunks, 0))));
        let start = Instant::now();
        let parsed = Body { declared: 0, rest, digest: Digest::default() }.json::<()>("").await;
        assert!(matches!(parsed, Err(Failure(_, error)) if error.contains("stalled")));
        assert!(start.elapsed() < 2 * STALL_TIMEOUT);
    }
}
