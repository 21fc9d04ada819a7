//! Entity tags, and the headers that compare them.
//!
//! A tag is the version of the history's last change. Learned routes make no history, so the tag of
//! an answer that may hold some also has the version of the RIB, after a plus sign.

use anyhow::{Context, Result, ensure};
use axum::http::header::{ETAG, IF_MATCH, IF_NONE_MATCH};
use axum::http::{HeaderMap, HeaderName, StatusCode};
use axum::response::{IntoResponse, Response};

use crate::terms::{Precondition, Versions};

/// The most tags in one header. Each may need a search of the history.
const MAX_TAGS: usize = 16;

pub fn tag(recorded: u64, learned: Option<u64>) -> String {
    match learned {
        Some(version) => format!("\"{recorded}+{version}\""),
        None => format!("\"{recorded}\""),
    }
}

/// The tags of a header, without their quotes. A client that leaves those out is understood too.
fn tags(headers: &HeaderMap, name: &HeaderName) -> Result<Vec<String>> {
    let mut tags = Vec::new();
    for value in headers.get_all(name) {
        let text = value.to_str().ok().with_context(|| format!("{name} is not ASCII text"))?;
        let bare = |tag: &str| tag.trim().trim_start_matches("W/").trim_matches('"').to_owned();
        tags.extend(text.split(',').map(bare));
    }
    ensure!(tags.len() <= MAX_TAGS, "{name} has at most {MAX_TAGS} tags");
    Ok(tags)
}

fn versions(headers: &HeaderMap, name: &HeaderName) -> Result<Option<Versions>> {
    let tags = tags(headers, name)?;
    if tags.iter().any(|tag| tag == "*") {
        return Ok(Some(Versions::Any));
    }
    let versions = tags.iter().filter_map(|tag| tag.split('+').next()?.parse().ok());
    Ok((!tags.is_empty()).then(|| Versions::These(versions.collect())))
}

/// What the headers of a change require of the whole state, if anything.
pub fn precondition(headers: &HeaderMap) -> Result<Option<Precondition>> {
    let if_match = versions(headers, &IF_MATCH)?;
    let if_none_match = versions(headers, &IF_NONE_MATCH)?;
    let is_given = if_match.is_some() || if_none_match.is_some();
    Ok(is_given.then_some(Precondition { if_match, if_none_match, route: None, switch: None }))
}

/// The status with which a read is answered in place of the body that has `tag`, if there is one.
pub fn shortcut(headers: &HeaderMap, tag: &str) -> Result<Option<StatusCode>> {
    let is_among =
        |tags: &[String]| tags.iter().any(|own| own == "*" || own == tag.trim_matches('"'));
    let required = tags(headers, &IF_MATCH)?;
    if !required.is_empty() && !is_among(&required) {
        return Ok(Some(StatusCode::PRECONDITION_FAILED));
    }
    Ok(is_among(&tags(headers, &IF_NONE_MATCH)?).then_some(StatusCode::NOT_MODIFIED))
}

pub fn tagged(tag: String, response: impl IntoResponse) -> Response {
    ([(ETAG, tag)], response).into_response()
}

/// The answer for a status from [`shortcut`].
pub fn without_body(tag: String, status: StatusCode) -> Response {
    if status == StatusCode::NOT_MODIFIED {
        return tagged(tag, status);
    }
    let error = format!("If-Match fails, because the tag is now {tag}");
    tagged(tag, super::failure::Failure(status, error))
}
