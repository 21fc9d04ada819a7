//! The handlers that show, follow and undo the changes of the history.

use std::io;
use std::sync::Arc;

use anyhow::anyhow;
use axum::Extension;
use axum::body::Body;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use futures_util::stream;
use model::name::Match;
use serde::Deserialize;
use utoipa::IntoParams;

use super::failure::Failure;
use super::json::Json;
use super::request::{Api, Name, Parameters, Result};
use crate::edit::Edit;
use crate::error::ChangeError;
use crate::handle::Controller;
use crate::history::{Entry, History, Line, Log};
use crate::outcome::Outcome;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct LogOptions {
    /// The most changes to list.
    limit: Option<usize>,
}

/// Lists the changes that the history has, from the newest
#[utoipa::path(get, path = "/v1/history", params(LogOptions), responses((status = OK, body = Log)))]
pub async fn log(
    Extension(api): Extension<Api>,
    Parameters(LogOptions { limit }): Parameters<LogOptions>,
) -> Json<Log> {
    let history = api.controller.history();
    let (oldest, latest) = (history.oldest(), history.latest());
    let entries = history.newest(limit.unwrap_or(usize::MAX));
    let entries = entries.iter().filter(|entry| entry.version <= latest);
    Json(Log { oldest, latest, changes: entries.map(|entry| entry.summary()).collect() })
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct ChangeOptions {
    /// Leaves out the routes and the defaults of other switches.
    switch: Option<String>,
}

/// Streams the items of one change
#[utoipa::path(get, path = "/v1/history/{version}", params(("version" = u64, Path), ChangeOptions), responses((status = OK, content((Line = "application/x-ndjson")))))]
pub async fn change(
    Extension(Api { controller, .. }): Extension<Api>,
    Name(version): Name<u64>,
    Parameters(ChangeOptions { switch }): Parameters<ChangeOptions>,
) -> Result<Response> {
    let entry = controller.history().first_after(version.saturating_sub(1))?;
    let Some(entry) = entry.filter(|entry| entry.version == version) else {
        let error = format!("no change that the history records has made version {version}");
        return Err(Failure(StatusCode::NOT_FOUND, error));
    };
    let feed = Feed::new(&controller, switch, version, version);
    Ok(Feed { unsent: Some((entry, 0)), ..feed }.into_response())
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct FeedOptions {
    /// The version that the client has.
    since: u64,
    /// Whether to go on with each new change.
    follow: Option<bool>,
    /// Leaves out the routes and the defaults of other switches.
    switch: Option<String>,
}

/// Streams the changes after a version
#[utoipa::path(get, path = "/v1/changes", params(FeedOptions), responses((status = OK, content((Line = "application/x-ndjson")))))]
pub async fn changes(
    Extension(Api { controller, is_standby, .. }): Extension<Api>,
    Parameters(FeedOptions { since, follow, switch }): Parameters<FeedOptions>,
) -> Result<Response> {
    let follows = follow.unwrap_or_default();
    let present = controller.version();
    if is_standby && (follows || since > present) {
        let error = "this controller does not lead, so it may lack the latest changes";
        return Err(ChangeError::unavailable(error).into());
    }
    if since > present {
        let error = format!("this state has only reached version {present}, and not {since}");
        return Err(Failure(StatusCode::GONE, error));
    }
    if switch.is_some() {
        controller.select(switch.as_deref())?;
    }
    controller.history().first_after(since)?;
    let last = if follows { u64::MAX } else { controller.history().latest() };
    Ok(Feed::new(&controller, switch, since, last).into_response())
}

/// One client's place in the history. It holds no more than the change that it is being sent.
struct Feed {
    history: History,
    fields: Match,
    switch: Option<String>,
    /// The versions of the last change that has been begun, and of the last that is wanted.
    begun: u64,
    last: u64,
    /// The change that has been begun, and its next page.
    unsent: Option<(Arc<Entry>, usize)>,
}

impl Feed {
    fn new(controller: &Controller, switch: Option<String>, begun: u64, last: u64) -> Feed {
        let history = controller.history().clone();
        Feed { history, fields: controller.fields().clone(), switch, begun, last, unsent: None }
    }

    /// Fails if the history has lost a change before it was sent, which cuts the response short.
    async fn next(&mut self) -> io::Result<Option<Line>> {
        if self.unsent.is_none() {
            if self.begun >= self.last || !self.history.wait_past(self.begun).await {
                return Ok(None);
            }
            let entry = self.history.first_after(self.begun).map_err(ChangeError::into_error);
            self.unsent = entry.map_err(io::Error::other)?.map(|entry| (entry, 0));
        }
        let Some((entry, page)) = self.unsent.take() else { return Ok(None) };
        let line = entry.line(page, &self.fields, self.switch.as_deref());
        self.begun = entry.version;
        self.unsent = line.more.then_some((entry, page + 1));
        Ok(Some(line))
    }
}

impl IntoResponse for Feed {
    fn into_response(self) -> Response {
        let lines = stream::try_unfold(self, async |mut feed| {
            // Other requests are served between the lines of a large change.
            tokio::task::yield_now().await;
            io::Result::Ok(feed.next().await?.map(|line| (Json(line).to_text(), feed)))
        });
        ([(CONTENT_TYPE, "application/x-ndjson")], Body::from_stream(lines)).into_response()
    }
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct RollbackOptions {
    /// Only report what would change.
    dry_run: Option<bool>,
}

/// Makes the routes, defaults, pools and services what they were at a version, as a new change
#[utoipa::path(post, path = "/v1/history/{version}/rollback", params(("version" = u64, Path), RollbackOptions), responses((status = OK, body = Outcome)))]
pub async fn roll_back(
    Extension(Api { controller, .. }): Extension<Api>,
    Name(version): Name<u64>,
    Parameters(RollbackOptions { dry_run }): Parameters<RollbackOptions>,
) -> Result<Outcome> {
    let present = controller.version();
    if version > present {
        return Err(anyhow!("there is no version {version} yet; this is version {present}").into());
    }
    controller.history().first_after(version)?;
    let edit = Edit::Rollback(controller.history().clone(), version);
    Ok(match dry_run {
        Some(true) => controller.dry_run(edit).await?,
        _ => controller.edit(edit).await?,
    })
}
