//! The reader of records that put a label before each value, as `MAC: …` and `mac-address=…` do.
//!
//! A record may take one line or several. It ends where one of its labels comes again, or where the
//! label comes with which the first record began.

use anyhow::Result;

use super::choices::Choices;
use super::dump::Dump;
use super::entry::{Cell, Entry};
use super::vocabulary::{self, Role};
use super::words::{self, Shape, Word};

/// Returns the values of a line that have known labels. A line that has an address with no label is
/// a row of a table, and gives none.
pub fn read(words: &[Word], choices: Choices) -> Vec<Cell> {
    let mut cells = Vec::new();
    // The words from `start` on are not part of an earlier label or value.
    let (mut start, mut at) = (0, 0);
    while let Some(word) = words.get(at) {
        let Some(label) = label_at(&words[start..], at - start) else {
            if word.is_address() && cells.iter().all(|cell: &Cell| cell.role.part().is_none()) {
                return Vec::new();
            }
            at += 1;
            continue;
        };
        let role = match vocabulary::exact_role(&label.title) {
            Some(Role::Address) if words::ip(label.value).is_some() => Role::Ip,
            Some(Role::Address) => Role::Mac,
            role => role.unwrap_or(Role::Unknown),
        };
        if start == 0 {
            let margin = words[..at].iter().filter(|_| word.text.contains('='));
            cells.extend(margin.map(|flags| Cell::new(Role::Margin, "", &flags.text)));
        }
        let role = choices.overrule(&label.title, role);
        cells.push(Cell::new(role, &label.title, label.value));
        at += label.words;
        while let Some(next) = words.get(at).filter(|next| continues_list(role, next, &words[at..]))
        {
            cells.push(Cell::of_word(role, &label.title, next.clone()));
            at += 1;
        }
        start = at;
    }
    cells.retain(|cell| !matches!(cell.role, Role::Unknown | Role::Unused));
    cells
}

fn continues_list(role: Role, next: &Word, rest: &[Word]) -> bool {
    Role::PORTS.contains(&role)
        && next.follows_comma
        && matches!(next.shape, Shape::Port | Shape::Number)
        && label_at(rest, 0).is_none()
}

struct Label<'a> {
    title: String,
    value: &'a str,
    /// The number of words from the one that ends the label to the end of the value.
    words: usize,
}

/// Returns the label that ends with the word at index `at`.
fn label_at(words: &[Word], at: usize) -> Option<Label<'_>> {
    let text = &words[at].text;
    let joined = text
        .split_once(':')
        .filter(|(key, _)| !words[at].is_address() && vocabulary::exact_role(key).is_some());
    let (key, value) =
        text.split_once('=').or(joined).or(text.strip_suffix(':').map(|key| (key, "")))?;
    // A label that ends in a colon may have several words, with one space between them.
    let is_joined = |&at: &usize| words[at].adjoins(&words[at + 1]) && !words[at + 1].follows_comma;
    let last = if key.is_empty() { at.checked_sub(1)? } else { at };
    let first = (0..last)
        .rev()
        .take_while(|at| !text.contains('=') && is_joined(at))
        .last()
        .unwrap_or(last);
    let title = words[first..at].iter().map(|word| &*word.text).chain([key]);
    let title = Vec::from_iter(title).join(" ").trim().to_string();

    let is_label = |at: usize| {
        words.get(at).is_some_and(|word| word.text.ends_with(':') && !word.is_address())
    };
    let is_next_value = !is_label(at + 1) && words.get(at + 2).is_none_or(|word| word.text != ":");
    Some(
        match words
            .get(at + 1)
            .filter(|next| value.is_empty() && is_next_value && !next.text.contains('='))
        {
            Some(next) => Label { title, value: &next.text, words: 2 },
            None => Label { title, value, words: 1 },
        },
    )
}

/// The record that is being read.
#[derive(Default)]
pub struct Records {
    /// The line on which the record has its first address.
    line: Option<u32>,
    cells: Vec<Cell>,
    /// The label with which the first record began, and its latest value.
    leader: Option<Cell>,
}

impl Records {
    /// Adds the cells of one line.
    pub fn add(&mut self, number: u32, cells: Vec<Cell>, dump: &mut Dump) -> Result<()> {
        let first = cells.iter().find(|cell| cell.role.part().is_some());
        let has_part = first.is_some();
        let leads =
            |first: &&Cell| self.leader.as_ref().is_none_or(|leader| leader.title == first.title);
        let leader = first.filter(leads).cloned();
        let repeats = |cell: &Cell| {
            cell.role != Role::Margin && self.cells.iter().any(|own| own.title == cell.title)
        };
        if leader.is_some() || cells.iter().any(repeats) {
            self.end_record(dump)?;
        }
        self.leader = leader.or(self.leader.take());
        let is_address = |cell: &Cell| {
            matches!(
                (cell.role, words::shape(&cell.text)),
                (Role::Mac, Shape::Mac) | (Role::Ip, Shape::Ip)
            )
        };
        self.line = self.line.or(cells.iter().any(is_address).then_some(number));
        self.cells.extend(cells.into_iter().filter(|cell| cell.role != Role::Margin || has_part));
        Ok(())
    }

    /// Ends the last record of a run of records.
    pub fn finish(&mut self, dump: &mut Dump) -> Result<()> {
        self.end_record(dump)?;
        self.leader = None;
        Ok(())
    }

    fn end_record(&mut self, dump: &mut Dump) -> Result<()> {
        let mut cells = std::mem::take(&mut self.cells);
        let Some(line) = self.line.take() else { return Ok(()) };
        // A VLAN or a port may be stated once, above all of its records.
        let is_missing = |leader: &&Cell| {
            !matches!(leader.role, Role::Mac | Role::Ip)
                && cells.iter().all(|cell| cell.role.part() != leader.role.part())
        };
        cells.extend(self.leader.as_ref().filter(is_missing).cloned());
        dump.add_entry(line, &Entry::new(cells))
    }
}
