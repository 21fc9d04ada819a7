//! Sending a routes file to a controller, with its progress shown.

use std::io::{Cursor, Read};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use axum::body::Body;
use bytes::Bytes;
use futures_util::stream;
use indicatif::{HumanBytes, ProgressBar, ProgressStyle};
use model::routes::text;
use tokio::sync::mpsc;

/// A file that is to be sent. Dropping this takes its progress off the terminal.
pub struct Upload<'a> {
    file: &'a Path,
    pub source: String,
    /// The input, until the first attempt takes it.
    opened: Option<Box<dyn Read + Send>>,
    /// The contents of a pipe that may have to be sent again.
    saved: Option<Bytes>,
    bar: ProgressBar,
}

impl Upload<'_> {
    pub fn open(file: &Path, may_repeat: bool) -> Result<Upload<'_>> {
        let (mut input, source) = text::open(file)?;
        let mut saved = None;
        if may_repeat && (file == Path::new("-") || !file.is_file()) {
            let mut bytes = Vec::new();
            input.read_to_end(&mut bytes).with_context(|| format!("cannot read {source}"))?;
            saved = Some(bytes.into());
        }
        Ok(Upload { file, source, opened: Some(input), saved, bar: ProgressBar::hidden() })
    }

    /// The body for one attempt.
    pub fn body(&mut self) -> Result<Body> {
        let input = match (self.saved.clone(), self.opened.take()) {
            (Some(saved), _) => Box::new(Cursor::new(saved)),
            (_, Some(opened)) => opened,
            _ => text::open(self.file)?.0,
        };
        let progress = Progress::new(self.file, &self.source);
        std::mem::replace(&mut self.bar, progress.bar.clone()).finish_and_clear();
        Ok(stream(input, progress))
    }
}

impl Drop for Upload<'_> {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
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
    fn new(file: &Path, source: &str) -> Progress {
        let size = file.metadata().ok().filter(|file| file.is_file()).map(|file| file.len());
        let template =
            if size.is_some() { "{wide_bar} {bytes}/{total_bytes} {msg}" } else { "{bytes} {msg}" };
        let bar = size.map_or_else(ProgressBar::no_length, ProgressBar::new);
        bar.set_style(ProgressStyle::with_template(template).expect("the template is sound"));
        Progress { bar, source: source.into(), logged: Instant::now() }
    }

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
