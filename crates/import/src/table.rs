//! The reader of MAC tables and neighbour tables as text, for any vendor.
//!
//! It tells headings, rows, labelled records and prose apart, and remembers what the lines above a
//! row have said about it.

use anyhow::{Context, Result, ensure};

use super::choices::suggest;
use super::dump::Dump;
use super::entry::{Cell, Entry};
use super::heading::{Heading, Titles};
use super::labels::{self, Records};
use super::open_row::OpenRow;
use super::paste::Line;
use super::row::Kind;
use super::tunnels;
use super::vocabulary::{self, Role, is_in};
use super::words::{self, Shape, Word};

/// The longest line of a table, in bytes. No real row comes near it.
const MAX_BYTES: usize = 4096;

const NOT_UNDERSTOOD: &str = "a line that is not understood";

#[derive(Default)]
pub struct Reader {
    heading: Option<Heading>,
    /// The titles on the line before, which may be the first line of a heading.
    above: Option<Titles>,
    /// The VLAN that a line above the rows has named.
    section: Option<Cell>,
    /// The kind of the first row under a heading that has a column of IP addresses.
    kind: Option<Kind>,
    row: Option<OpenRow>,
    records: Records,
}

impl Reader {
    pub fn read(&mut self, line: Line, dump: &mut Dump) -> Result<()> {
        let above = self.above.take();
        if !line.text.contains(char::is_alphanumeric) {
            return Ok(());
        }
        if line.text.len() > MAX_BYTES {
            self.end_row(dump)?;
            dump.leave_out(line.number, NOT_UNDERSTOOD);
            return Ok(());
        }
        let words = words::words(&line.text);
        let is_prose = self.is_prose(&words);
        if !is_prose
            && let Some(row) = &mut self.row
            && row.take(&line.text, &words, self.heading.as_ref())
        {
            return Ok(());
        }
        self.end_row(dump)?;

        let labelled = labels::read(&words, dump.choices);
        let has_labelled_address =
            labelled.iter().any(|cell| matches!(cell.role, Role::Mac | Role::Ip));
        if words.iter().any(Word::is_address) && !is_prose && !has_labelled_address {
            self.row = Some(OpenRow::new(line, words));
            return self.records.finish(dump);
        }
        dump.vni = tunnels::vni_in(&line.text).or(dump.vni);
        self.section = section_vlan(&words).or(self.section.take());
        if !labelled.is_empty() {
            return self.records.add(line.number, labelled, dump);
        }
        self.above = Titles::read(&line.text, &words, dump.choices);
        if let Some(heading) =
            self.above.as_ref().and_then(|titles| Heading::new(above, titles, dump.choices))
        {
            (self.heading, self.kind) = (Some(heading), None);
            return self.records.finish(dump);
        }
        if words::has(&words, Shape::Mac) {
            dump.leave_out(line.number, NOT_UNDERSTOOD);
        } else if self.heading.is_some() && !is_prose && is_like_a_row(&words) {
            dump.leave_out(line.number, "a row with no MAC");
        }
        Ok(())
    }

    /// Ends the table. The next one needs a heading of its own.
    pub fn finish(&mut self, dump: &mut Dump) -> Result<()> {
        self.end_row(dump)?;
        self.records.finish(dump)?;
        *self = Reader::default();
        Ok(())
    }

    /// Whether a line is a sentence, a legend or a labelled value, rather than a row. A row may end
    /// in a description, so only the words before its MAC can make it a sentence under a heading.
    fn is_prose(&self, words: &[Word]) -> bool {
        let is_label = |word: &Word| {
            let is_remark = word.text.starts_with('(');
            word.text.ends_with(':') && !word.is_address() && !is_remark || word.text.contains('=')
        };
        let mut start =
            words.iter().take_while(|word| word.shape != Shape::Mac || self.heading.is_none());
        words.iter().any(is_label)
            || start.any(|word| is_in("the is of for from entries show display", &word.text))
    }

    fn heading_has(&self, role: Role) -> bool {
        self.heading.as_ref().is_some_and(|heading| heading.has(&[role]))
    }

    fn end_row(&mut self, dump: &mut Dump) -> Result<()> {
        // An IP address with no MAC is a row only in a table of neighbours.
        let row = self.row.take().filter(|row| row.is_entry() || self.heading_has(Role::Ip));
        let Some(row) = row else { return Ok(()) };
        let number = row.number();
        let entry = self.entry(row, dump).with_context(|| format!("line {number}"))?;
        dump.add_entry(number, &entry)
    }

    fn entry(&mut self, row: OpenRow, dump: &Dump) -> Result<Entry> {
        let mut cells = row.into_cells(self.heading.as_ref(), dump.choices)?;
        let has_vlan = cells.iter().any(|cell| cell.role == Role::Vlan);
        if !(has_vlan || self.heading_has(Role::Vlan) || dump.choices.covers(Role::Vlan)) {
            cells.extend(self.section.clone());
        }
        let columns = self.heading.as_ref().map_or(&[][..], Heading::titled_columns);
        // Beside remote stations, a local one is an attached host and not the device itself.
        if columns.iter().any(|column| vocabulary::is_about_remote_stations(&column.title)) {
            cells.retain(|cell| cell.role != Role::State || !is_in("local", &cell.text));
        }
        let mut entry = Entry::new(cells);
        if let Some(at) = columns.iter().position(|column| column.role == Role::Ip) {
            // A MAC table may end with a column of IP addresses that is empty. Anywhere else, that
            // column makes a table of neighbours.
            if at + 1 < columns.len() || dump.choices.covers(Role::Ip) {
                entry.kind = Kind::Neighbours;
            }
            ensure!(
                *self.kind.get_or_insert(entry.kind) == entry.kind,
                "cannot tell a MAC table from a neighbour table, because only some rows have \
                 `{}`; say which with --column ip=none, or {}",
                columns[at].title,
                suggest("ip", &columns[at].title)
            );
        }
        Ok(entry)
    }
}

/// Whether a line with no address looks like a row: it starts with a number and names a port.
fn is_like_a_row(words: &[Word]) -> bool {
    let mut filled = words.iter().filter(|word| !matches!(word.shape, Shape::Blank | Shape::Flag));
    filled.next().is_some_and(|first| matches!(first.shape, Shape::Number | Shape::Port))
        && filled.any(|word| matches!(word.shape, Shape::Port | Shape::State))
}

/// Returns the VLAN that a line names for the rows below it, as `Vlan210`, `VLAN 210` and
/// `VLAN name : offices` do.
fn section_vlan(words: &[Word]) -> Option<Cell> {
    let cell = |vlan| Cell::new(Role::Vlan, "VLAN", if is_in("none", vlan) { "-" } else { vlan });
    if let [only] = words
        && only.is_vlan_name()
    {
        return Some(cell(only.text.trim_end_matches(':')));
    }
    if words.iter().any(|word| word.is_address() || is_in("total", &word.text)) {
        return None;
    }
    let pieces = words.iter().flat_map(|word| word.text.split_inclusive([':', '=']));
    let mut pieces =
        pieces.map(|piece| (piece.trim_end_matches([':', '=']), piece.ends_with([':', '='])));
    let (_, mut follows_colon) = pieces.find(|(text, _)| is_in("vlan vlan-id vlanid vid", text))?;
    for (text, has_colon) in pieces {
        if !text.is_empty() && !is_in("id name", text) {
            return (follows_colon || words::shape(text) == Shape::Number).then(|| cell(text));
        }
        follows_colon = has_colon;
    }
    None
}
