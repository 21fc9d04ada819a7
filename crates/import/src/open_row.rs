//! A row of a table that may go on in the next line, and the ways in which it can.

use anyhow::Result;

use super::choices::Choices;
use super::entry::Cell;
use super::heading::Heading;
use super::paste::Line;
use super::vocabulary::{Role, is_in};
use super::words::{Shape, Word, has, ip};
use super::{cells, ports};

pub struct OpenRow {
    line: Line,
    words: Vec<Word>,
    /// The ports that further lines have added to the row's list.
    more_ports: Vec<Word>,
    /// The same for the far ends of a tunnel.
    more_ends: Vec<Word>,
}

impl OpenRow {
    pub fn new(line: Line, words: Vec<Word>) -> OpenRow {
        OpenRow { line, words, more_ports: Vec::new(), more_ends: Vec::new() }
    }

    /// The number of the row's first line.
    pub fn number(&self) -> u32 {
        self.line.number
    }

    /// Whether the row has a MAC, or says that it lacks one.
    pub fn is_entry(&self) -> bool {
        self.words.iter().any(|word| word.shape == Shape::Mac || is_in("incomplete", &word.text))
    }

    /// Takes the next `line` and its `words` into this row, and returns true, if they belong to it.
    pub fn take(&mut self, line: &str, words: &[Word], heading: Option<&Heading>) -> bool {
        let Some(first) = words.first() else { return false };
        if heading.is_some_and(|heading| matches!(heading.delimiter, Some(',' | ';'))) {
            return false;
        }
        if self.has_far_end_above(words) {
            self.more_ends.push(first.clone());
            return true;
        }
        let is_rest = if words.iter().any(Word::is_address) {
            self.is_pushed_down(words)
        } else if let Some(port) = self.port_cut_before(first) {
            port.text += &first.text;
            return true;
        } else if self.has_list_going_on(words, heading) {
            self.more_ports
                .extend(words.iter().map(|port| Word { follows_comma: true, ..port.clone() }));
            return true;
        } else {
            self.stops_short_of_port(words, heading)
        };
        if is_rest {
            self.line.text = format!("{} {line}", self.line.text);
            self.words.extend_from_slice(words);
        }
        is_rest
    }

    pub fn into_cells(self, heading: Option<&Heading>, choices: Choices) -> Result<Vec<Cell>> {
        let mut cells = cells::read(&self.line.text, self.words, heading, choices)?;
        let last = cells.iter().rfind(|cell| Role::PORTS.contains(&cell.role));
        let (role, title) =
            last.map_or((Role::Port, String::new()), |last| (last.role, last.title.clone()));
        cells.extend(self.more_ports.into_iter().map(|port| Cell::of_word(role, &title, port)));
        if let Some(first) = cells.iter().rfind(|cell| ip(&cell.text).is_some()).cloned() {
            let more = self.more_ends.into_iter();
            cells.extend(more.map(|end| Cell::of_word(Role::Unused, &first.title, end)));
        }
        Ok(cells)
    }

    /// Whether `words` are just one more far end of a station, under one that this row has.
    fn has_far_end_above(&self, words: &[Word]) -> bool {
        let [only @ Word { shape: Shape::Ip, .. }] = words else { return false };
        let mut after_mac = self.words.iter().skip_while(|word| word.shape != Shape::Mac);
        after_mac.any(|word| word.shape == Shape::Ip && word.place.start == only.place.start)
    }

    /// Whether a long IP address has pushed the rest of its row down, to the line with `words`.
    fn is_pushed_down(&self, words: &[Word]) -> bool {
        let is_indented = words[0].place.start > self.words[0].place.start;
        !self.is_entry() && !has(words, Shape::Ip) && (is_indented || self.words.len() == 1)
    }

    /// Returns the port whose name was too long for its column, if `next` is the rest of that name.
    /// Under a neighbour's port, a number is such a rest too, because a neighbour has no list.
    fn port_cut_before(&mut self, next: &Word) -> Option<&mut Word> {
        let is_rest = next.text.starts_with(['.', '/'])
            || has(&self.words, Shape::Ip) && next.text.starts_with(|c: char| c.is_ascii_digit());
        let is_above = |word: &&mut Word| {
            word.shape == Shape::Port && word.place.start.abs_diff(next.place.start) <= 1
        };
        self.words.iter_mut().find(is_above).filter(|_| is_rest && next.place.start > 0)
    }

    /// Whether `words` go on with this row's list of ports.
    fn has_list_going_on(&self, words: &[Word], heading: Option<&Heading>) -> bool {
        let Some(mac) = self.words.iter().find(|word| word.shape == Shape::Mac) else {
            return false;
        };
        let has_commas = self.line.text.trim_end().ends_with(',')
            || self.words.last().into_iter().chain(words).any(|word| word.follows_comma);
        // A list that wraps stays in its column, unless the paste has lost its spacing.
        let column_before =
            heading.and_then(|heading| heading.columns.get(heading.position(&Role::PORTS)? - 1));
        let start = column_before.map_or(0, |column| column.place.end).max(mac.place.end);
        let is_in_column = words[0].place.start >= start;
        words.iter().all(|word| match word.shape {
            Shape::Port if word.is_vlan_name() => is_in_column,
            Shape::Name if !ports::is_own(&word.text) => is_in_column && has_commas,
            Shape::Port | Shape::Name => is_in_column || has_commas,
            Shape::Number | Shape::Digits => is_in_column && has_commas,
            _ => false,
        })
    }

    /// Whether this row ends before the column of ports, and `words` have its other cells.
    fn stops_short_of_port(&self, words: &[Word], heading: Option<&Heading>) -> bool {
        let column =
            heading.and_then(|heading| heading.columns.get(heading.position(&Role::PORTS)?));
        column
            .zip(self.words.last())
            .is_some_and(|(column, last)| last.place.end <= column.place.start)
            && (words[0].place.start > self.words[0].place.start || words.len() == 1)
            && !has(&self.words, Shape::Port)
            && has(words, Shape::Port)
    }
}
