//! Routes as the API lists them, in JSON or CSV. A listing is streamed, and is formatted on a
//! blocking thread so that the thread that serves the sockets stays free.

use std::collections::BTreeMap;
use std::io::{self, BufWriter, Write};

use axum::body::Body;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::stream;
use model::action::Action;
use model::routes::Writer;
use protocol::net::STALL_TIMEOUT;
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use utoipa::ToSchema;

use crate::fleet::SwitchId;
use crate::handle::Controller;
use crate::rib::Listing;

const CHUNK: usize = 64 << 10;

#[derive(Clone, Copy, Default, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    #[default]
    Json,
    Csv,
}

#[derive(Serialize, ToSchema)]
pub struct Route {
    /// The action that all the switches share, or null if they differ.
    action: Option<String>,
    learned: bool,
    name: String,
    /// The action on each switch that has one.
    switches: BTreeMap<String, String>,
}

impl Route {
    /// Returns `None` if no switch has a route for the name.
    pub fn new<'a>(
        name: String,
        actions: impl Iterator<Item = (&'a str, Option<&'a Action>)> + Clone,
    ) -> Option<Route> {
        let learned = actions.clone().filter_map(|(_, action)| action).all(Action::is_learned);
        let actions = actions.map(|(switch, action)| (switch, action.map(Action::shown)));
        let first = actions.clone().find_map(|(_, action)| action)?;
        let action =
            actions.clone().all(|(_, action)| action.as_ref() == Some(&first)).then_some(first);
        let switches =
            actions.filter_map(|(switch, action)| Some((switch.into(), action?))).collect();
        Some(Route { action, learned, name, switches })
    }
}

/// Which routes a listing has. Each field that is `None` selects them all.
pub struct Selection {
    pub switch: Option<SwitchId>,
    pub learned: Option<bool>,
    pub action: Option<Action>,
    pub after: Option<Vec<u8>>,
    pub limit: Option<usize>,
}

/// Streams the selected routes. They are sorted by the bytes of their names, and learned routes come
/// after all others.
pub fn stream(
    controller: Controller,
    (listing, permit): (Listing, OwnedSemaphorePermit),
    format: Format,
    selection: Selection,
) -> Response {
    let (sender, mut chunks) = mpsc::channel(4);
    tokio::task::spawn_blocking(move || {
        let out = BufWriter::with_capacity(CHUNK, ChunkWriter(sender.clone(), Handle::current()));
        // `None` marks the end of a complete listing. Without that mark the response ends in an
        // error, so the client can tell that the listing was cut short.
        if write_listing(out, &controller, &listing, format, selection).is_ok() {
            let _ = Handle::current().block_on(sender.send_timeout(None, STALL_TIMEOUT));
        }
        drop((listing, permit));
    });
    let next = move |context: &mut std::task::Context| {
        chunks
            .poll_recv(context)
            .map(|chunk| chunk.ok_or(io::Error::from(io::ErrorKind::TimedOut)).transpose())
    };
    let kind = match format {
        Format::Json => "application/json",
        Format::Csv => "text/csv; charset=utf-8",
    };
    ([(CONTENT_TYPE, kind)], Body::from_stream(stream::poll_fn(next))).into_response()
}

fn write_listing(
    mut out: impl Write,
    controller: &Controller,
    listing: &Listing,
    format: Format,
    Selection { switch: only, learned, action: wanted, after, limit }: Selection,
) -> io::Result<()> {
    let selected =
        listing.switches().filter(|(_, switch)| only.is_none_or(|only| only == switch.id));
    let (columns, names): (Vec<_>, Vec<_>) =
        selected.map(|(at, switch)| (at, switch.name().as_str())).unzip();
    let (fields, switches) = (controller.fields(), columns.iter().copied());
    let action = |row, column| listing.action(row, column);
    let is_learned = |row| {
        switches.clone().filter_map(|switch| action(row, switch)).map(Action::is_learned).min()
    };
    let mut rows: Vec<_> =
        listing.rows.iter().filter_map(|row| Some((is_learned(row)?, row))).collect();
    rows.retain(|&(is_learned, _)| learned.is_none_or(|wanted| wanted == is_learned));
    let actions = |row| switches.clone().map(move |switch| action(row, switch));
    if let Some(wanted) = wanted {
        let is_wanted = |action: &Action| match action.bare() {
            Action::Learned(hop) => matches!(&wanted, Action::Send(own) if own == hop),
            action => *action == wanted,
        };
        rows.retain(|&(_, row)| actions(row).flatten().any(is_wanted));
    }
    if let Some(after) = after {
        rows.retain(|(_, row)| *row.name() > *after);
    }
    if let Some(limit) = limit.filter(|&limit| limit < rows.len()) {
        rows.select_nth_unstable_by_key(limit, |&(_, row)| row.name());
        rows.truncate(limit);
    }
    rows.sort_unstable_by_key(|&(is_learned, row)| (is_learned, row.name()));
    match format {
        Format::Csv => {
            let mut writer =
                Writer::new(&mut out, fields, if names.len() <= 1 { &["action"] } else { &names })?;
            // Learned routes are written as comments unless the client asked for them, because
            // loading the listing would otherwise make them static.
            let split = rows.partition_point(|&(is_learned, _)| !is_learned || learned.is_some());
            let cells = |(is_learned, row)| -> Vec<_> {
                let cell = |action: Option<&Action>| {
                    action.filter(|action| action.is_learned() == is_learned).map(Action::shown)
                };
                actions(row).map(cell).map(Option::unwrap_or_default).collect()
            };
            for &row in &rows[..split] {
                writer.row(
                    row.1.name(),
                    &cells(row).iter().map(String::as_str).collect::<Vec<_>>(),
                )?;
            }
            writer.finish()?;
            for &row in &rows[split..] {
                writeln!(
                    out,
                    "# learned: {},{}",
                    fields.print(row.1.name()),
                    cells(row).join(",")
                )?;
            }
        }
        Format::Json => {
            out.write_all(b"[")?;
            for (at, (_, row)) in rows.into_iter().enumerate() {
                out.write_all(if at == 0 { b"\n" } else { b",\n" })?;
                serde_json::to_writer(
                    &mut out,
                    &Route::new(fields.print(row.name()), names.iter().copied().zip(actions(row))),
                )?;
            }
            out.write_all(b"\n]\n")?;
        }
    }
    out.flush()
}

/// Sends each write to the response's body, and fails if the client stalls.
struct ChunkWriter(mpsc::Sender<Option<Bytes>>, Handle);

impl Write for ChunkWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let sent = self
            .1
            .block_on(self.0.send_timeout(Some(Bytes::copy_from_slice(bytes)), STALL_TIMEOUT));
        sent.map(|()| bytes.len()).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
