//! Sending a routes file to a controller, with its progress shown.

use std::io::{Cursor, Read};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use axum::body::Body;
use bytes::Bytes;
use futures_util::stream;
use indicatif::{HumanBytes, ProgressBar};
use model::routes::text;
use tokio::sync::mpsc;

use super::progress::Indicator;

/// The most bytes that are kept of a pipe, to be sent again to another controller.
const MAX_SAVED: u64 = 64 << 20;

/// A file that is to be sent. Dropping this takes its progress off the terminal.
pub struct Upload<'a> {
    file: &'a Path,
    pub source: String,
    /// The input, until the first attempt takes it.
    opened: Option<Box<dyn Read + Send>>,
    /// The contents of a pipe that may have to be sent again.
    saved: Option<Bytes>,
    shown: Indicator,
}

impl Upload<'_> {
    pub fn open(file: &Path, may_repeat: bool) -> Result<Upload<'_>> {
        let (mut input, source) = text::open(file)?;
        let mut saved = None;
        if may_repeat && (file == Path::new("-") || !file.is_file()) {
            let mut bytes = Vec::new();
            let read = input.by_ref().take(MAX_SAVED + 1).read_to_end(&mut bytes);
            ensure!(
                read.with_context(|| format!("cannot read {source}"))? as u64 <= MAX_SAVED,
                "{source} is over {MAX_SAVED} bytes, which is too much to keep for a failover; \
                 save it to a file, and load that"
            );
            saved = Some(bytes.into());
        }
        Ok(Upload { file, source, opened: Some(input), saved, shown: Indicator::of_file(file) })
    }

    /// The body for one attempt.
    pub fn body(&mut self) -> Result<Body> {
        let input = match (self.saved.clone(), self.opened.take()) {
            (Some(saved), _) => Box::new(Cursor::new(saved)),
            (_, Some(opened)) => opened,
            _ => text::open(self.file)?.0,
        };
        let bar = self.shown.0.clone();
        bar.reset();
        Ok(stream(input, Progress { bar, source: self.source.clone(), logged: Instant::now() }))
    }
}

/// Streams `input` as a request body. A read error aborts the request, so that nothing is loaded.
fn stream(mut input: Box<dyn Read + Send>, mut progress: Progress) -> Body {
    let (sender, mut chunks) = mpsc::channel(4);
    std::thread::spawn(move || {
        loop {
            let mut chunk = Vec::new();
            let read = input.by_ref().take(256 << 10).read_to_end(&mut chunk);
            progress.advance(chunk.len());
            let more = matches!(read, Ok(1..));
            if sender.blocking_send(read.map(|_| chunk)).is_err() || !more {
                break;
            }
        }
    });
    Body::from_stream(stream::poll_fn(move |context| chunks.poll_recv(context)))
}

/// The progress of an upload, shown as a bar on a terminal and otherwise as a log line each second.
struct Progress {
    bar: ProgressBar,
    source: String,
    logged: Instant,
}

impl Progress {
    /// Counts `bytes` more as sent. A count of zero marks the end of the input.
    fn advance(&mut self, bytes: usize) {
        self.bar.inc(bytes as u64);
        let state = if bytes == 0 { "sent; waiting for the controller" } else { "sent" };
        self.bar.set_message(state);
        if self.bar.is_hidden() && (bytes == 0 || self.logged.elapsed() > Duration::from_secs(1)) {
            log::info!("{}: {} {state}", self.source, HumanBytes(self.bar.position()));
            self.logged = Instant::now();
        }
    }
}
