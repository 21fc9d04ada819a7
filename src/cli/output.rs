//! The output of the commands: results go to stdout, and logs and errors go to stderr.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};

use log::Level;
use model::text::is_invisible;

use super::progress;

/// Standard output, wrapped so that its errors say that they come from stdout.
pub struct Stdout;

#[derive(Debug, thiserror::Error)]
#[error("cannot write to stdout: {0}")]
struct StdoutError(io::Error);

fn label_error(error: io::Error) -> io::Error {
    io::Error::new(error.kind(), StdoutError(error))
}

impl Write for Stdout {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        io::stdout().write(bytes).map_err(label_error)
    }

    fn flush(&mut self) -> io::Result<()> {
        io::stdout().flush().map_err(label_error)
    }
}

/// Whether `error` only means that the reader of stdout has closed its end, as `head` does.
pub fn is_closed_stdout(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| {
        error.kind() == ErrorKind::BrokenPipe
            && error.get_ref().is_some_and(|inner| inner.is::<StdoutError>())
    })
}

/// Escapes invisible characters in `message`, and replaces each newline with `line_break`. Messages
/// quote text from files and peers, which must not control the terminal or forge a line of the log.
fn escape(message: impl Display, line_break: &str) -> String {
    let mut shown = String::new();
    for c in message.to_string().chars() {
        match c {
            '\n' => shown.push_str(line_break),
            c if is_invisible(c) => shown.extend(c.escape_default()),
            c => shown.push(c),
        }
    }
    shown
}

/// The cell for a value that may be unknown.
pub fn or_dash(value: Option<impl Display>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

/// Prints `rows` under `headings`, in aligned columns.
pub fn print_table<const N: usize>(
    headings: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> anyhow::Result<()> {
    let rows = rows.map(|row| row.map(|cell| escape(cell, " ")));
    let rows: Vec<_> = std::iter::once(headings.map(String::from)).chain(rows).collect();
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: [_; N] = std::array::from_fn(width);
    for row in &rows {
        let line: String =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        writeln!(Stdout, "{}", line.trim_end())?;
    }
    Ok(())
}

/// Prints the error that ended a command.
pub fn report(error: &anyhow::Error) {
    let _ = writeln!(io::stderr(), "error: {}", escape(format_args!("{error:#}"), "\n"));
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
        writeln!(out, "{}{grade}{}", progress::erasure(), escape(record.args(), "\n  "))
    });
    log.init();
}
