//! One request to one controller's API, and what its answer means.

use anyhow::{Context, Error, Result, anyhow};
use axum::body::Body;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::client::conn::http1;
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use protocol::net::{self, Addr, Security};
use serde::de::DeserializeOwned;

use super::failure::ErrorBody;

pub enum Failed {
    /// The request was not carried out, but it may be later or by another controller.
    Unavailable(Error),
    /// The controller took the request, and its answer never came.
    Unanswered(Error),
    /// The controller says that it cannot tell whether the request was carried out.
    Uncertain(Error),
    Refused(Error),
}

/// Sends `request`, and returns the response whatever its status.
pub async fn send(
    addr: &Addr,
    security: &Security,
    request: Request<Body>,
) -> Result<Response<Incoming>, Failed> {
    let stream = net::connect(addr, security).await;
    let stream = stream
        .context("no controller answers (--api names its address; a forwarder has one with --routes, --learn or --api)")
        .map_err(Failed::Unavailable)?;
    let explain = |error: hyper::Error| match net::explain(error.into()) {
        error if error.downcast_ref().is_some_and(hyper::Error::is_parse) => {
            Failed::Refused(error.context(format!(
                "{addr} does not answer in plain HTTP; it may want TLS, or be a --control socket"
            )))
        }
        error if error.is::<hyper::Error>() => Failed::Unanswered(error),
        refusal => Failed::Refused(refusal.context(addr.to_string())),
    };
    let (mut sender, connection) = http1::handshake(TokioIo::new(stream)).await.map_err(explain)?;
    let connection = tokio::spawn(connection);
    match sender.send_request(request).await {
        // If the connection ended before the request was sent, the connection's task holds the
        // cause.
        Err(error) if error.is_canceled() => {
            Err(connection.await.ok().and_then(Result::err).unwrap_or(error))
        }
        response => response,
    }
    .map_err(explain)
}

/// Passes a successful response on, and reads the cause from any other.
pub async fn check(
    addr: &Addr,
    response: Response<Incoming>,
) -> Result<Response<Incoming>, Failed> {
    let status = response.status();
    if status.is_success() {
        return Ok(response);
    }
    let error = match json(response.into_body()).await {
        Ok(ErrorBody { error }) => anyhow!(error),
        Err(_) => anyhow!("{addr} answered {status}"),
    };
    Err(match status {
        StatusCode::SERVICE_UNAVAILABLE => Failed::Unavailable(error),
        StatusCode::GATEWAY_TIMEOUT => Failed::Uncertain(error),
        _ => Failed::Refused(error),
    })
}

pub async fn json<T: DeserializeOwned>(body: Incoming) -> Result<T> {
    serde_json::from_slice(&body.collect().await?.to_bytes())
        .context("the response is not a controller's JSON; check the address in --api")
}
