//! Shows the progress of long work on stderr, if that is a terminal.

use std::io::{IsTerminal, Read};
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};
use model::routes::{ReadOptions, Routes, text};

/// How many indicators are on the terminal. The count publishes no other data, so every access is
/// relaxed.
static SHOWN: AtomicUsize = AtomicUsize::new(0);

/// A line that shows progress until it is dropped.
pub struct Indicator(pub ProgressBar);

impl Indicator {
    fn new(bar: ProgressBar, template: &str) -> Indicator {
        bar.set_style(ProgressStyle::with_template(template).expect("the template is sound"));
        if !bar.is_hidden() {
            SHOWN.fetch_add(1, Relaxed);
            bar.enable_steady_tick(Duration::from_millis(250));
        }
        Indicator(bar)
    }

    /// Counts the bytes that are taken from `file`.
    pub fn of_file(file: &Path) -> Indicator {
        match file.metadata().ok().filter(|file| file.is_file()) {
            Some(file) => Indicator::new(
                ProgressBar::new(file.len()),
                "{wide_bar} {bytes}/{total_bytes} {msg}",
            ),
            // The user may be typing or pasting the input.
            None if file == Path::new("-") && std::io::stdin().is_terminal() => {
                Indicator(ProgressBar::hidden())
            }
            None => Indicator::new(ProgressBar::no_length(), "{bytes} {msg}"),
        }
    }
}

impl Drop for Indicator {
    fn drop(&mut self) {
        SHOWN.fetch_sub(usize::from(!self.0.is_hidden()), Relaxed);
        self.0.finish_and_clear();
    }
}

/// What a line of the log must start with, so that it does not run on from an indicator.
pub fn erasure() -> &'static str {
    if SHOWN.load(Relaxed) > 0 { "\r\x1b[2K" } else { "" }
}

/// Does `work`, and meanwhile shows `what` and the time that has passed.
pub fn during<T>(what: &'static str, work: impl FnOnce() -> T) -> T {
    let _shown = Indicator::new(ProgressBar::new_spinner().with_message(what), "{msg}: {elapsed}");
    work()
}

/// Opens a file, or stdin for `-`, and passes it to `read` with the name that messages give it.
pub fn reading<T>(path: &Path, read: impl FnOnce(&mut dyn Read, &str) -> Result<T>) -> Result<T> {
    let ((input, source), shown) = (text::open(path)?, Indicator::of_file(path));
    shown.0.set_message("read");
    read(&mut shown.0.wrap_read(input), &source)
}

pub fn read_routes(path: &Path, options: &ReadOptions) -> Result<Routes> {
    reading(path, |input, source| Routes::read(input, source, options))
}
