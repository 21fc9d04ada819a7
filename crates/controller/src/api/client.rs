//! The client of the HTTP API, which `concise route`, `switch` and `status` use. Given several
//! controllers, it finds their leader and follows a failover.

use std::time::{Duration, Instant};

use anyhow::{Error, Result, anyhow};
use axum::body::Body;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use hyper::body::Incoming;
use hyper::{Method, Request, Response};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use protocol::net::{Addr, Security};
use serde::de::DeserializeOwned;
use tokio::time::{sleep, timeout};

use super::exchange;
use super::gate::{IDEMPOTENCY_KEY, STALE};
use super::health::Health;
use crate::error::{Cause, ChangeError};

/// How long a change waits for a leader to be elected. That leader may then take any time to build
/// its tables.
const PATIENCE: Duration = Duration::from_secs(30);

/// A controller that takes longer than this to report its health is passed over.
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
const PROBE_PERIOD: Duration = Duration::from_millis(100);

pub struct Client {
    /// The controllers to ask, of which there is at least one.
    pub addrs: Vec<Addr>,
    pub security: Security,
    /// The query parameters that are sent with every request.
    pub query: Vec<(&'static str, String)>,
    /// The idempotency key of the one change that this client makes.
    pub key: String,
    /// Whether the user gave the key, so that an earlier command may have made the change.
    pub is_key_given: bool,
}

/// Why no controller takes changes.
struct Leaderless<'a> {
    error: Error,
    standby: Option<&'a Addr>,
    /// Whether some standby can use etcd, so that there will soon be a leader.
    is_brief: bool,
    /// Whether some controller has been elected, and is building its tables.
    is_building: bool,
}

impl Client {
    /// Whether a request with this method changes anything.
    pub fn would_change(&self, method: &Method) -> bool {
        method != Method::GET && self.query.iter().all(|(key, _)| *key != "dry_run")
    }

    /// Whether a request may be sent more than once.
    pub fn may_retry(&self) -> bool {
        self.addrs.len() > 1
    }

    /// Sends a request for the path under `/v1` that has these `segments`, with a body from `body`.
    /// Returns the body of a successful response, and turns any other response into an error.
    pub async fn request(
        &self,
        method: Method,
        segments: &[&str],
        mut body: impl FnMut() -> Result<Body>,
    ) -> Result<Incoming, ChangeError> {
        let changes = self.would_change(&method);
        let mut is_in_doubt = false;
        let mut deadline = None;
        let error = loop {
            let (error, is_brief) = match self.choose(&method).await {
                Err(Leaderless { error, is_building: true, .. }) => {
                    deadline = None;
                    (error, true)
                }
                Err(Leaderless { error, is_brief, .. }) => (error, is_brief),
                Ok(addr) => {
                    let request = match body().and_then(|body| self.build(&method, segments, body))
                    {
                        Ok(request) => request,
                        Err(error) => break error,
                    };
                    match self.attempt(addr, request).await {
                        Ok(response) => return Ok(response.into_body()),
                        Err(ChangeError::Refused(Cause::Unavailable, error)) => (error, true),
                        Err(ChangeError::Refused(_, error)) => break error,
                        Err(ChangeError::InDoubt(error)) => {
                            is_in_doubt |= changes;
                            (error, true)
                        }
                    }
                }
            };
            let patience = daemon::failpoint::shorten(PATIENCE);
            let is_late = Instant::now() > *deadline.get_or_insert(Instant::now() + patience);
            if !self.may_retry() || is_late || !is_brief && !is_in_doubt {
                is_in_doubt |= changes && self.is_key_given;
                break error;
            }
            sleep(PROBE_PERIOD).await;
        };
        if !is_in_doubt {
            return Err(error.into());
        }
        Err(ChangeError::InDoubt(error.context(format!(
            "it is not known whether the change was made; to make it once, repeat the command \
             with --idempotency-key {}",
            self.key
        ))))
    }

    fn build(&self, method: &Method, segments: &[&str], body: Body) -> Result<Request<Body>> {
        let escape = |text: &str| utf8_percent_encode(text, NON_ALPHANUMERIC).to_string();
        let path: Vec<_> = segments.iter().map(|segment| escape(segment)).collect();
        let query: Vec<_> =
            self.query.iter().map(|(key, value)| format!("{key}={}", escape(value))).collect();
        let uri = format!("/v1/{}?{}", path.join("/"), query.join("&"));
        let head = Request::builder().method(method).uri(uri).header("host", "concise");
        Ok(head.header(IDEMPOTENCY_KEY, &self.key).body(body)?)
    }

    /// The controller to ask: the leader, or for a read any standby if there is no leader.
    async fn choose(&self, method: &Method) -> Result<&Addr, Leaderless<'_>> {
        match &self.addrs[..] {
            [only] => Ok(only),
            all => self
                .find_leader(all.iter())
                .await
                .or_else(|none| none.standby.filter(|_| method.is_safe()).ok_or(none)),
        }
    }

    /// Sends a request to `addr`. The wait ends early if another controller becomes the leader,
    /// since this one may be frozen or cut off.
    async fn attempt(
        &self,
        addr: &Addr,
        request: Request<Body>,
    ) -> Result<Response<Incoming>, ChangeError> {
        let is_only_attempt = !self.may_retry() && self.would_change(request.method());
        let unanswered = |error: Error| {
            let silence = format!("no answer came from {addr}");
            // With one controller, the released exit status is that of a refusal.
            if is_only_attempt {
                return error
                    .context(silence + ", so a change may or may not have been made")
                    .into();
            }
            ChangeError::InDoubt(error.context(silence))
        };
        let answered = async {
            let response = match exchange::send(addr, &self.security, request).await {
                Err(ChangeError::InDoubt(error)) => return Err(unanswered(error)),
                response => response?,
            };
            // An error may be stale too, as when a standby has yet to learn of a route.
            if let Some(why) = response.headers().get(STALE) {
                log::warn!("this answer may be stale: {}", String::from_utf8_lossy(why.as_bytes()));
            }
            exchange::check(addr, response).await
        };
        let replaced = async {
            loop {
                sleep(5 * PROBE_PERIOD).await;
                let others = self.addrs.iter().filter(|other| *other != addr);
                // Two addresses may lead to one controller, which then answers at both.
                if let Ok(leader) = self.find_leader(others).await
                    && self.find_leader([addr].into_iter()).await.is_err()
                {
                    return leader;
                }
            }
        };
        tokio::select! {
            biased;
            answer = answered => answer,
            leader = replaced => Err(unanswered(anyhow!("{leader} has become the leader"))),
        }
    }

    async fn find_leader<'a>(
        &self,
        addrs: impl Iterator<Item = &'a Addr>,
    ) -> Result<&'a Addr, Leaderless<'a>> {
        let probe = async |addr| (addr, timeout(PROBE_TIMEOUT, self.health(addr)).await);
        let mut probes = FuturesUnordered::from_iter(addrs.map(probe));
        let mut causes = Vec::new();
        let mut standby = None;
        let mut is_brief = false;
        let mut is_building = false;
        while let Some((addr, health)) = probes.next().await {
            let cause = match health {
                Ok(Ok(Health { error: None, .. })) => return Ok(addr),
                Ok(Ok(Health { error: Some(error), cluster })) => {
                    standby.get_or_insert(addr);
                    is_building |= cluster.as_ref().is_some_and(|cluster| cluster.building);
                    is_brief |= cluster.is_some_and(|cluster| cluster.error.is_none());
                    error
                }
                Ok(Err(error)) => error.root_cause().to_string(),
                Err(_) => "no answer in time".into(),
            };
            causes.push(format!("\n{addr}: {cause}"));
        }
        causes.sort();
        Err(Leaderless {
            error: anyhow!("no controller of --api leads:{}", causes.concat()),
            standby,
            is_brief,
            is_building,
        })
    }

    async fn health(&self, addr: &Addr) -> Result<Health> {
        let request = Request::get("/v1/health").header("host", "concise").body(Body::empty())?;
        let response = exchange::send(addr, &self.security, request).await;
        exchange::json(response.map_err(ChangeError::into_error)?.into_body()).await
    }

    pub async fn json<T: DeserializeOwned>(body: Incoming) -> Result<T> {
        exchange::json(body).await
    }
}
