//! The writer of routes files.

use std::io::{self, Write};

use super::cell;
use crate::name::Match;

/// Writes a routes file that reads back the same, and that no spreadsheet takes for formulas.
pub struct Writer<W: Write> {
    csv: csv::Writer<W>,
    fields: Match,
}

impl<W: Write> Writer<W> {
    /// Starts a file by writing its header. `columns` are the headings of the columns of actions.
    pub fn new(out: W, fields: &Match, columns: &[&str]) -> io::Result<Self> {
        let mut writer = Writer { csv: csv::Writer::from_writer(out), fields: fields.clone() };
        writer.cells(fields.fields().iter().map(ToString::to_string), columns)?;
        Ok(writer)
    }

    pub fn row(&mut self, name: &[u8], actions: &[&str]) -> io::Result<()> {
        let cells: Vec<_> = self.fields.cells(name).collect();
        self.cells(
            cells
                .into_iter()
                .map(|text| if cell::needs_apostrophe(&text) { format!("'{text}") } else { text }),
            actions,
        )
    }

    fn cells(&mut self, name: impl Iterator<Item = String>, actions: &[&str]) -> io::Result<()> {
        let written = name
            .into_iter()
            .try_for_each(|cell| self.csv.write_field(cell))
            .and_then(|()| self.csv.write_record(actions));
        written.map_err(|error| match error.into_kind() {
            csv::ErrorKind::Io(error) => error,
            other => io::Error::other(format!("{other:?}")),
        })
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.csv.flush()
    }
}
