//! The client of the HTTP API, which `concise route`, `switch` and `status` use.

use anyhow::{Context, Result, bail};
use axum::body::Body;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::client::conn::http1;
use hyper::{Method, Request};
use hyper_util::rt::TokioIo;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use protocol::net::{self, Addr, Security};
use serde::de::DeserializeOwned;

use super::failure::ErrorBody;

pub struct Client {
    pub addr: Addr,
    pub security: Security,
    /// The query parameters that are sent with every request.
    pub query: Vec<(&'static str, String)>,
}

impl Client {
    /// Whether a request with this method changes anything.
    pub fn would_change(&self, method: &Method) -> bool {
        method != Method::GET && self.query.iter().all(|(key, _)| *key != "dry_run")
    }

    /// Sends a request for the path under `/v1` that has these `segments`. Returns the body of a
    /// successful response, and turns any other response into an error.
    pub async fn request(&self, method: Method, segments: &[&str], body: Body) -> Result<Incoming> {
        let escape = |text: &str| utf8_percent_encode(text, NON_ALPHANUMERIC).to_string();
        let path: Vec<_> = segments.iter().map(|segment| escape(segment)).collect();
        let doubt = if self.would_change(&method) {
            ", so a change may or may not have been made"
        } else {
            ""
        };
        let query: Vec<_> =
            self.query.iter().map(|(key, value)| format!("{key}={}", escape(value))).collect();
        let request = Request::builder().method(method).uri(format!(
            "/v1/{}?{}",
            path.join("/"),
            query.join("&")
        ));

        let stream = net::connect(&self.addr, &self.security).await;
        let stream = stream.context("no controller answers (--api names its address)")?;
        let explain = |error: hyper::Error| match net::explain(error.into()) {
            error if error.is::<hyper::Error>() => {
                error.context(format!("no answer came from {}{doubt}", self.addr))
            }
            refusal => refusal.context(self.addr.to_string()),
        };
        let (mut sender, connection) =
            http1::handshake(TokioIo::new(stream)).await.map_err(explain)?;
        let connection = tokio::spawn(connection);
        let response =
            match sender.send_request(request.header("host", "concise").body(body)?).await {
                // If the connection ended before the request was sent, the connection's task holds
                // the cause.
                Err(error) if error.is_canceled() => Err(connection.await?.err().unwrap_or(error)),
                response => response,
            };
        let response = response.map_err(explain)?;
        if response.status().is_success() {
            return Ok(response.into_body());
        }
        let status = response.status();
        match Self::json(response.into_body()).await {
            Ok(ErrorBody { error }) => bail!(error),
            Err(_) => bail!("{} answered {status}", self.addr),
        }
    }

    pub async fn json<T: DeserializeOwned>(body: Incoming) -> Result<T> {
        serde_json::from_slice(&body.collect().await?.to_bytes())
            .context("the response is not a controller's JSON; check the address in --api")
    }
}
