//! The first step of every request, which finds the controller that can serve it. A standby serves
//! reads from its copy of the state, and refuses changes.

use std::sync::Arc;

use anyhow::{Context, ensure};
use axum::extract::{Request, State};
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use percent_encoding::percent_decode_str;

use super::body::Body;
use super::etag;
use super::failure::Failure;
use super::http::Requester;
use super::request::{Admission, Api, Result};
use crate::role::Role;
use crate::terms::{IdempotencyKey, Terms};

pub const IDEMPOTENCY_KEY: &str = "idempotency-key";
const MAX_KEY: usize = 128;

/// The header of an answer from a standby's copy of the state. It says why the leader did not
/// answer.
pub const STALE: &str = "concise-stale";

fn key(header: &HeaderValue, request: &Request, body: &Body) -> anyhow::Result<IdempotencyKey> {
    ensure!(
        (1..=MAX_KEY).contains(&header.len()),
        "an Idempotency-Key has 1 to {MAX_KEY} characters"
    );
    let name = header.to_str().context("an Idempotency-Key is ASCII text")?.into();
    // The name of a file is only for messages, so a retry may give another.
    let query = request.uri().query().unwrap_or_default().split('&');
    let mut parts =
        Vec::from_iter(query.filter(|own| !own.is_empty() && !own.starts_with("source=")));
    parts.sort_unstable();
    for part in [request.method().as_str(), request.uri().path()].into_iter().chain(parts) {
        body.digest.add(&Vec::from_iter(percent_decode_str(part).chain([0])));
    }
    Ok(IdempotencyKey { name, digest: body.digest.clone() })
}

fn terms(request: &Request, body: &Body) -> anyhow::Result<Terms> {
    if request.method().is_safe() {
        return Ok(Terms::default());
    }
    let header = request.headers().get(IDEMPOTENCY_KEY);
    Ok(Terms {
        who: request.extensions().get::<Arc<Requester>>().map(|requester| requester.name()),
        key: header.map(|header| key(header, request, body)).transpose()?,
        precondition: etag::precondition(request.headers())?,
        max_remove: None,
    })
}

fn unavailable(why: String) -> Failure {
    Failure(StatusCode::SERVICE_UNAVAILABLE, why)
}

pub async fn gate(
    State((role, admission)): State<(Role, Option<Admission>)>,
    body: Body,
    mut request: Request,
    next: Next,
) -> Result<Response> {
    let (mut controller, stale) = match (role.leading(), role) {
        (None, Role::Member(member)) => {
            let why_not = member.status().why_not();
            if !request.method().is_safe() {
                return Err(unavailable(why_not));
            }
            let reader = tokio::task::spawn_blocking(move || member.reader())
                .await
                .map_err(Failure::internal)?;
            (reader.map_err(|error| unavailable(format!("{error:#}")))?, Some(why_not))
        }
        (Some(controller), _) | (_, Role::Alone(controller)) => (controller, None),
    };
    controller.terms = terms(&request, &body)?;
    let api = Api { controller: controller.clone(), admission, is_standby: stale.is_some() };
    request.extensions_mut().insert(api);
    let mut response = next.run(request).await;
    // What a request names may be gone by the time that it is repeated.
    let is_refused = [StatusCode::BAD_REQUEST, StatusCode::NOT_FOUND, StatusCode::GONE]
        .contains(&response.status());
    if is_refused && controller.terms.key.as_ref().is_some_and(|key| !key.digest.is_sealed()) {
        body.discard().await;
        if let Some(first) = controller.repeat().await {
            response = first?.into_response();
        }
    }
    if let Some(why) = stale {
        let value = why.replace(|letter: char| !letter.is_ascii_graphic(), " ").try_into();
        response.headers_mut().insert(STALE, value.map_err(Failure::internal)?);
    }
    Ok(response)
}
