//! `concise route log` and `watch`: print the changes of a controller's history.

use std::io::Write;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use axum::body::Body;
use bytes::BytesMut;
use controller::ChangeError;
use controller::api::Client;
use controller::history::{Item, Kind, Line, Log, Summary};
use http_body_util::BodyExt;
use hyper::Method;
use hyper::body::Incoming;
use tokio::time::{sleep, timeout};

use super::api;
use super::output::{Stdout, print_table};

/// After this long without a line, a watch asks again, since another controller may lead by now.
const SILENCE: Duration = Duration::from_secs(5);
const RETRY_PAUSE: Duration = Duration::from_millis(200);

pub async fn list(mut client: Client, limit: Option<usize>) -> Result<()> {
    client.query.extend(limit.map(|limit| ("limit", limit.to_string())));
    let Log { oldest, changes, .. } = api::get(&client, &["history"]).await?;
    log::info!("the history goes back to version {oldest}");
    let row = |Summary { version, time, who, added, changed, removed }| {
        let [version, added, changed, removed] =
            [version, added, changed, removed].map(|number| number.to_string());
        [version, time, added, changed, removed, who]
    };
    let heads = ["version", "time", "added", "changed", "removed", "who"];
    print_table(heads, changes.into_iter().map(row))
}

pub async fn show(client: &Client, version: u64) -> Result<(), ChangeError> {
    let path = ["history", &version.to_string()];
    let mut lines = Lines::new(client.request(Method::GET, &path, || Ok(Body::empty())).await?);
    let mut is_first = true;
    while let Some((line, _)) = lines.next().await? {
        print(&line, std::mem::take(&mut is_first))?;
    }
    Ok(())
}

/// Prints changes until it fails. A stream that ends is asked for again from where it ended.
pub async fn watch(mut client: Client, since: Option<u64>, json: bool) -> Result<(), ChangeError> {
    let of_user = std::mem::replace(&mut client.query, vec![("limit", "0".into())]);
    let mut since = match since {
        Some(since) => since,
        None => api::get::<Log>(&client, &["history"]).await?.latest,
    };
    log::info!("watching for changes after version {since}");
    // How many lines of the next change have been printed.
    let mut printed = 0;
    loop {
        client.query.clone_from(&of_user);
        client.query.extend([("since", since.to_string()), ("follow", "true".into())]);
        let body = client.request(Method::GET, &["changes"], || Ok(Body::empty())).await?;
        let mut lines = Lines::new(body);
        let mut received = 0;
        while let Ok(Ok(Some((line, text)))) = timeout(SILENCE, lines.next()).await {
            received += 1;
            if received > printed {
                printed = received;
                if json {
                    Stdout.write_all(&text)?
                } else {
                    print(&line, received == 1)?
                }
                Stdout.flush()?;
            }
            if !line.more {
                since = line.summary.version;
                printed = 0;
                received = 0;
            }
        }
        sleep(RETRY_PAUSE).await;
    }
}

fn print(Line { summary, items, .. }: &Line, is_first: bool) -> Result<()> {
    let mut text = Vec::new();
    if is_first {
        let Summary { version, time, who, added, changed, removed } = summary;
        let counts = format!("{added} added, {changed} changed, {removed} removed");
        writeln!(text, "version {version} at {time} by {who}: {counts}")?;
    }
    for Item { kind, switch, name, before, after } in items {
        let verb = match (before, after) {
            (None, _) => "add",
            (_, None) => "remove",
            _ => "change",
        };
        let (kind, none) = match kind {
            Kind::Route => ("", "no route"),
            Kind::Default => ("default ", "none"),
            Kind::Member => ("member ", "none"),
            Kind::Check => ("check of ", "none"),
            Kind::Service => ("service ", "none"),
            Kind::Switch => ("switch ", "none"),
        };
        let place = switch.as_ref().map(|switch| format!(" on {switch}")).unwrap_or_default();
        let [before, after] = [before, after].map(|text| text.as_deref().unwrap_or(none));
        writeln!(text, "{verb:6} {kind}{name}{place}: {before} -> {after}")?;
    }
    Ok(Stdout.write_all(&text)?)
}

/// The lines of a stream of changes.
struct Lines {
    body: Incoming,
    unread: BytesMut,
}

impl Lines {
    fn new(body: Incoming) -> Lines {
        Lines { body, unread: BytesMut::new() }
    }

    /// The next line, and its text.
    async fn next(&mut self) -> Result<Option<(Line, BytesMut)>> {
        let mut searched = 0;
        loop {
            if let Some(at) = self.unread[searched..].iter().position(|&byte| byte == b'\n') {
                let text = self.unread.split_to(searched + at + 1);
                return Ok(Some((serde_json::from_slice(&text)?, text)));
            }
            searched = self.unread.len();
            let Some(frame) = self.body.frame().await else {
                return if searched == 0 { Ok(None) } else { Err(anyhow!("a line is cut short")) };
            };
            let frame = frame.context("the controller's changes are cut short")?;
            self.unread.extend_from_slice(&frame.into_data().unwrap_or_default());
        }
    }
}
