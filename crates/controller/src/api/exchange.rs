//! One request to one controller's API, and what its answer means.

use anyhow::{Context, Result, anyhow};
use axum::body::Body;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::client::conn::http1;
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use protocol::net::{self, Addr, Security};
use serde::de::DeserializeOwned;

use super::failure::{ErrorBody, NO_SUCH_PATH};
use crate::error::{Cause, ChangeError};

/// Sends `request`, and returns the response whatever its status. The request is in doubt if the
/// controller took it and its answer never came.
pub async fn send(
    addr: &Addr,
    security: &Security,
    request: Request<Body>,
) -> Result<Response<Incoming>, ChangeError> {
    let stream = net::connect(addr, security).await;
    let stream = stream
        .context("no controller answers (--api names its address; a forwarder has one with --routes, --learn, --address or --api)")
        .map_err(|error| ChangeError::Refused(Cause::Unavailable, error))?;
    let explain = |error: hyper::Error| {
        if error.is_parse() {
            return anyhow!(error).context(format!(
                "{addr} does not answer in plain HTTP; it may want TLS, or be a --control socket"
            )).into();
        }
        // Only a failure to set TLS up is reworded, and then the controller has read nothing.
        let words = error.to_string();
        match net::explain(error.into()) {
            error if error.to_string() == words => ChangeError::InDoubt(error),
            refusal => refusal.context(addr.to_string()).into(),
        }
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
) -> Result<Response<Incoming>, ChangeError> {
    let status = response.status();
    if status.is_success() {
        return Ok(response);
    }
    let error = match json(response.into_body()).await {
        Ok(ErrorBody { error }) if is_unknown_request(&error) => {
            anyhow!("the controller is too old for this command or for a flag of it; upgrade it")
        }
        Ok(ErrorBody { error }) => anyhow!(error),
        Err(_) => anyhow!("{addr} answered {status}"),
    };
    Err(match status {
        StatusCode::SERVICE_UNAVAILABLE => ChangeError::Refused(Cause::Unavailable, error),
        StatusCode::GATEWAY_TIMEOUT => ChangeError::InDoubt(error),
        _ => ChangeError::Refused(Cause::Failed, error),
    })
}

/// Released controllers give no code for this, so their errors are known by their wording.
fn is_unknown_request(error: &str) -> bool {
    error == NO_SUCH_PATH
        || error.starts_with("Failed to deserialize query string")
            && error.contains("unknown field")
}

pub async fn json<T: DeserializeOwned>(body: Incoming) -> Result<T> {
    serde_json::from_slice(&body.collect().await?.to_bytes())
        .context("the response is not a controller's JSON; check the address in --api")
}
