//! Detecting the layout of a routes file: its delimiter, its header, and what each column holds.

use std::collections::HashSet;

use anyhow::{Context, Result, bail, ensure};
use csv::ByteRecord;

use super::options::ReadOptions;
use super::{cell, text};
use crate::action::Action;
use crate::name::{Field, Match};
use crate::port::PortName;

const DELIMITERS: [u8; 5] = *b",;\t |";

/// The most columns in a header: enough for one column for each switch, and as many again for
/// notes.
const MAX_COLUMNS: usize = 2048;

/// The headings that other tables give to the column of actions.
const ACTION_WORDS: [&str; 8] =
    ["actions", "port", "ports", "interface", "out_port", "out port", "output", "dev"];

pub struct Layout {
    pub delimiter: u8,
    /// The line that the header is on, and its cells.
    pub header: Option<(u32, Vec<String>)>,
    pub fields: Match,
    /// The column of each field.
    pub names: Vec<usize>,
    /// The switches that have a column of actions, as in [`super::Routes::switches`].
    pub switches: Vec<PortName>,
    /// The columns that hold actions, in the order of `switches`.
    pub actions: Vec<usize>,
}

fn split(line: &[u8], delimiter: u8) -> Vec<String> {
    let mut record = ByteRecord::new();
    if line.contains(&b'"') {
        // This read cannot fail: the bytes are in memory, and any number of cells is allowed.
        let _ = cell::reader(line, delimiter).read_byte_record(&mut record);
    } else {
        // Creating a CSV reader takes far longer than splitting the line by hand.
        record.extend(line.strip_suffix(b"\n").unwrap_or(line).split(|&byte| byte == delimiter));
    }
    if delimiter == b' ' {
        cell::regroup(&mut record);
    }
    let cells = record.iter().take(MAX_COLUMNS + 1);
    cells.map(|cell| cell::clean(&text::decode(cell, &mut false)).into()).collect()
}

impl Layout {
    /// Detects the layout from `lines`, which are the file's first lines that are neither empty nor
    /// comments, each with its number. `declared` is the delimiter that a `sep=` line gives. An
    /// error comes with its line number.
    pub fn find(
        lines: &[(u32, Vec<u8>)],
        declared: Option<u8>,
        options: &ReadOptions,
    ) -> Result<Layout, (u32, anyhow::Error)> {
        let delimiters = declared.as_ref().map_or(&DELIMITERS[..], std::slice::from_ref);
        // A title can look like a header, so a header is accepted at once only if a route follows
        // it. Any other possible header is kept as a candidate.
        let mut candidates = Vec::new();
        for (at, (number, line)) in lines.iter().enumerate() {
            for &delimiter in delimiters {
                let cells = split(line, delimiter);
                let is_action = |cell: &String| cell.eq_ignore_ascii_case("action");
                if cells.len() > 1
                    && cells.iter().any(|cell| is_action(cell) || cell.parse::<Field>().is_ok())
                {
                    let confidence = (cells.iter().any(is_action), delimiter != b' ');
                    match Layout::of_header(delimiter, *number, cells, options) {
                        Ok(layout)
                            if lines.get(at + 1).is_some_and(|(_, next)| layout.is_route(next)) =>
                        {
                            return Ok(layout);
                        }
                        layout => {
                            candidates.push((confidence, layout.map_err(|error| (*number, error))))
                        }
                    }
                }
            }
            if delimiters
                .iter()
                .any(|&delimiter| Layout::headerless(delimiter, options).is_route(line))
            {
                break;
            }
        }
        if let Some((_, layout)) =
            candidates.into_iter().rev().max_by_key(|&(confidence, _)| confidence)
        {
            return layout;
        }
        let fits = |&&delimiter: &&u8| {
            lines.iter().any(|(_, line)| Layout::headerless(delimiter, options).is_route(line))
        };
        let occurs = |delimiter: &&u8| lines.iter().any(|(_, line)| line.contains(delimiter));
        let delimiter = delimiters.iter().find(fits).or(delimiters.iter().find(occurs));
        Ok(Layout::headerless(*delimiter.unwrap_or(&delimiters[0]), options))
    }

    /// The layout of a file with no header.
    fn headerless(delimiter: u8, options: &ReadOptions) -> Layout {
        let fields = options.fields.clone().unwrap_or_default();
        let count = fields.fields().len();
        Layout {
            delimiter,
            header: None,
            fields,
            names: (0..count).collect(),
            switches: Vec::new(),
            actions: vec![count],
        }
    }

    fn of_header(
        delimiter: u8,
        line: u32,
        mut cells: Vec<String>,
        options: &ReadOptions,
    ) -> Result<Layout> {
        while cells.last().is_some_and(String::is_empty) {
            cells.pop();
        }
        ensure!(cells.len() <= MAX_COLUMNS, "a header has at most {MAX_COLUMNS} columns");
        let column = |word: &str| {
            let exact = cells.iter().position(|cell| cell == word);
            exact.or(cells.iter().position(|cell| cell.eq_ignore_ascii_case(word)))
        };
        let named = options
            .switches
            .iter()
            .filter_map(|switch| Some((switch.clone(), column(switch.as_str())?)));
        let (switches, mut actions): (Vec<_>, Vec<_>) = named.unzip();
        if actions.is_empty() {
            actions.extend(column("action").or(ACTION_WORDS.into_iter().find_map(column)));
        }

        let found = field_columns(&cells, &actions)?;
        let fields = match &options.fields {
            Some(fields) => fields.clone(),
            None if found.is_empty() => {
                bail!("the header names no field, such as eth_dst or ip_dst")
            }
            None => Match::new(found.iter().map(|&(field, _)| field).collect())?,
        };
        let column_of = |field: &Field| {
            let own = found.iter().find(|(found, _)| found == field).map(|&(_, column)| column);
            own.or(cells.iter().position(|cell| cell.parse::<Field>().ok() == Some(*field)))
                .with_context(|| {
                    format!("the header has no column for `{field}`; the match is {fields}")
                })
        };
        let names: Vec<_> = fields.fields().iter().map(column_of).collect::<Result<_>>()?;
        if let Some((field, _)) =
            found.iter().find(|(_, column)| options.exact && !names.contains(column))
        {
            bail!("the header has `{field}`, but the match is {fields}; take the column out");
        }

        if actions.is_empty() {
            let is_other = |&column: &usize| {
                !cells[column].is_empty() && found.iter().all(|found| found.1 != column)
            };
            actions = (0..cells.len()).filter(is_other).collect();
            let others =
                actions.iter().map(|&column| cells[column].as_str()).collect::<Vec<_>>().join(", ");
            let wanted =
                options.switches.iter().map(PortName::as_str).collect::<Vec<_>>().join(", ");
            ensure!(
                wanted.is_empty(),
                "the header has no column `action`, and none for a switch ({wanted})"
            );
            ensure!(!actions.is_empty(), "the header has no column `action`");
            ensure!(
                actions.len() == 1,
                "the header has no column `action`; rename one of {others} to `action`, or pick \
                 it with --switch"
            );
        }
        for &column in &actions {
            ensure!(
                cells.iter().filter(|cell| **cell == cells[column]).count() == 1,
                "the header has `{}` twice",
                cells[column]
            );
        }
        Ok(Layout { delimiter, header: Some((line, cells)), fields, names, switches, actions })
    }

    /// Whether `line` is a route in this layout.
    pub fn is_route(&self, line: &[u8]) -> bool {
        let cells = split(line, self.delimiter);
        let cell = |&column: &usize| cells.get(column).map_or("", String::as_str);
        self.fields.parse_cells(self.names.iter().map(cell), &mut Vec::new()).is_ok()
            && self.actions.iter().any(|column| cell(column).parse::<Action>().is_ok())
    }

    /// Whether `column` belongs to a switch. An empty cell in such a column means that the switch
    /// has no route for the row's name.
    pub fn may_be_empty(&self, column: usize) -> bool {
        let is_action = |word: &str| {
            ACTION_WORDS.iter().chain(&["action"]).any(|known| known.eq_ignore_ascii_case(word))
        };
        self.header.as_ref().is_some_and(|(_, cells)| !is_action(&cells[column]))
    }

    /// The heading of the first column that is read, and that a row of `cells` cells lacks.
    pub fn first_missing(&self, cells: usize) -> Option<&str> {
        let missing = self.names.iter().chain(&self.actions).filter(|&&column| column >= cells);
        Some(&self.header.as_ref()?.1[*missing.min()?])
    }

    /// The number of columns that a row may have.
    pub fn width(&self) -> usize {
        self.header.as_ref().map_or(self.names.len() + 1, |(_, cells)| cells.len())
    }

    /// The headings of the columns that are not read.
    pub fn ignored(&self) -> Vec<&str> {
        let cells = self.header.iter().flat_map(|(_, cells)| cells).enumerate();
        let unused = cells.filter(|(column, cell)| {
            !cell.is_empty() && !self.names.contains(column) && !self.actions.contains(column)
        });
        unused.map(|(_, cell)| cell.as_str()).collect()
    }
}

/// The fields that a header names, each with its column. An alias (`mac`, `ip`, `name`) could as
/// well head a column of notes, so a column with a canonical spelling takes precedence over it.
fn field_columns(cells: &[String], actions: &[usize]) -> Result<Vec<(Field, usize)>> {
    let columns = (0..cells.len()).filter(|column| !actions.contains(column));
    let all: Vec<(Field, usize)> =
        columns.filter_map(|column| Some((cells[column].parse().ok()?, column))).collect();
    let is_canonical = |&(field, column): &(Field, usize)| field.is_canonical(&cells[column]);
    let canonical: HashSet<_> =
        all.iter().filter(|found| is_canonical(found)).map(|found| found.0).collect();
    let has_canonical_name =
        canonical.iter().any(|field| !matches!(field, Field::Vlan | Field::InPort | Field::Text));
    let has_other_than_text = all.iter().any(|found| found.0 != Field::Text);
    let is_note = |found: &(Field, usize)| match found.0 {
        Field::Text if has_other_than_text => true,
        _ if is_canonical(found) => false,
        field => {
            canonical.contains(&field)
                || has_canonical_name && actions.iter().any(|&action| action < found.1)
        }
    };
    let found: Vec<_> = all.iter().copied().filter(|found| !is_note(found)).collect();
    for (at, (field, _)) in found.iter().enumerate() {
        ensure!(
            found[..at].iter().all(|earlier| earlier.0 != *field),
            "the header has two columns for `{field}`"
        );
    }
    Ok(found)
}
