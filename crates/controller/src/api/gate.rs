//! The first step of every request, which finds the controller that can serve it. A standby serves
//! reads from its copy of the state, and refuses changes.

use std::io;

use anyhow::{Context, ensure};
use axum::extract::{Request, State};
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::Next;
use axum::response::Response;

use super::body;
use super::failure::Failure;
use super::request::{Admission, Api, Result};
use crate::edit::IdempotencyKey;
use crate::role::Role;

pub const IDEMPOTENCY_KEY: &str = "idempotency-key";
const MAX_KEY: usize = 128;

/// The header of an answer from a standby's copy of the state. It says why the leader did not
/// answer.
pub const STALE: &str = "concise-stale";

fn key(header: &HeaderValue) -> anyhow::Result<IdempotencyKey> {
    ensure!(
        (1..=MAX_KEY).contains(&header.len()),
        "an Idempotency-Key has 1 to {MAX_KEY} characters"
    );
    Ok(header.to_str().context("an Idempotency-Key is ASCII text")?.into())
}

fn unavailable(why: String) -> Failure {
    Failure(StatusCode::SERVICE_UNAVAILABLE, why)
}

pub async fn gate(
    State((role, admission)): State<(Role, Option<Admission>)>,
    mut request: Request,
    next: Next,
) -> Result<Response> {
    let (controller, stale) = match (role.leading(), role) {
        (None, Role::Member(member)) => {
            let why_not = member.status().why_not();
            if !request.method().is_safe() {
                // A client reads no answer until it has sent its whole body.
                body::receive(request.into_body(), |body| Ok(io::copy(body, &mut io::sink())?))
                    .await?;
                return Err(unavailable(why_not));
            }
            let reader = tokio::task::spawn_blocking(move || member.reader())
                .await
                .map_err(Failure::internal)?;
            (reader.map_err(|error| unavailable(format!("{error:#}")))?, Some(why_not))
        }
        (Some(controller), _) | (_, Role::Alone(controller)) => (controller, None),
    };
    // Only a cluster keeps receipts, so any other controller ignores the header.
    let header = request.headers().get(IDEMPOTENCY_KEY).filter(|_| controller.epoch().is_some());
    let controller = controller.with_key(header.map(key).transpose()?);
    request.extensions_mut().insert(Api { controller, admission });
    let mut response = next.run(request).await;
    if let Some(why) = stale {
        let value = why.replace(|letter: char| !letter.is_ascii_graphic(), " ").try_into();
        response.headers_mut().insert(STALE, value.map_err(Failure::internal)?);
    }
    Ok(response)
}
