//! What the commands print: results on stdout, and all else on stderr.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};

use log::Level;
use model::text::is_unseen;

/// Standard output, whose errors say whose they are.
pub struct Stdout;

#[derive(Debug, thiserror::Error)]
#[error("cannot write to stdout: {0}")]
struct Unwritten(io::Error);

fn name_it(error: io::Error) -> io::Error {
    io::Error::new(error.kind(), Unwritten(error))
}

impl Write for Stdout {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        io::stdout().write(bytes).map_err(name_it)
    }

    fn flush(&mut self) -> io::Result<()> {
        io::stdout().flush().map_err(name_it)
    }
}

/// Whether `error` only means that whoever reads our output has had enough, as `head` does.
pub fn is_unread(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| {
        error.kind() == ErrorKind::BrokenPipe
            && error.get_ref().is_some_and(|inner| inner.is::<Unwritten>())
    })
}

/// Messages quote files and peers, whose text must neither work a terminal nor pass for a line of ours.
fn inert(message: impl Display, line_break: &str) -> String {
    let mut shown = String::new();
    for c in message.to_string().chars() {
        match c {
            '\n' => shown.push_str(line_break),
            c if is_unseen(c) => shown.extend(c.escape_default()),
            c => shown.push(c),
        }
    }
    shown
}

/// The last word of a command that failed.
pub fn report(error: &anyhow::Error) {
    let _ = writeln!(io::stderr(), "error: {}", inert(format_args!("{error:#}"), "\n"));
}

pub fn start_log() {
    let levels = env_logger::Env::default().default_filter_or("warn,concise=info");
    let mut log = env_logger::Builder::from_env(levels);
    log.format(|out, record| {
        let grade = match record.level() {
            Level::Error => "error: ",
            Level::Warn => "warning: ",
            _ => "",
        };
        writeln!(out, "{grade}{}", inert(record.args(), "\n  "))
    });
    log.init();
}
