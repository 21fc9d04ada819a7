//! The heading of a table: where its columns stand, and what each one holds.

use std::ops::Range;

use super::choices::Choices;
use super::vocabulary::{self, PROSE, Role, is_in};
use super::words::{self, Word, overlap};

/// The most columns in a heading. No real table has this many.
const MAX_COLUMNS: usize = 32;

/// The most words in a heading that the vocabulary or the operator can name.
const MAX_PHRASE: usize = 5;

#[derive(Clone)]
pub struct Column {
    pub title: String,
    pub role: Role,
    /// The screen columns that the title takes up.
    pub place: Range<usize>,
}

/// One line of a heading, or two lines that have been stacked.
#[derive(Clone)]
pub struct Titles {
    columns: Vec<Column>,
    delimiter: Option<char>,
    is_padded: bool,
}

/// The heading that rows are read by.
pub struct Heading {
    /// The columns from left to right. The first and the last have no title, and take the words in
    /// the margins.
    pub columns: Vec<Column>,
    pub delimiter: Option<char>,
    /// Whether the places of the columns mean anything.
    pub is_padded: bool,
}

impl Titles {
    /// Reads a line as titles of columns, unless it is a sentence, a legend or a total.
    pub fn read(line: &str, words: &[Word], choices: Choices) -> Option<Titles> {
        let is_prose = |word: &Word| {
            let text = &word.text;
            is_in(PROSE, text)
                || text.ends_with(':')
                || text.starts_with(|c: char| c.is_ascii_digit())
                || is_in("- =", text)
        };
        if words.iter().any(is_prose) {
            return None;
        }
        let (delimiter, is_padded) = (words::delimiter(line), words::is_padded(line));
        let columns: Vec<_> = match delimiter {
            Some(delimiter) => {
                let column = |(at, cell): (usize, &str)| {
                    let role = phrases(&words::words(cell), choices).iter().find_map(known);
                    let role = whole_role(cell, choices).or(role).unwrap_or(Role::Unknown);
                    Column { title: cell.into(), role, place: at..at + 1 }
                };
                words::cells(line, delimiter).into_iter().enumerate().map(column).collect()
            }
            None => {
                // `MAC Type` is one title only if the MAC has another.
                let is_address = |word: &&Word| {
                    matches!(vocabulary::word_role(&word.text), Some(Role::Mac | Role::Address))
                };
                let is_apart = |left: &Word, right: &Word| {
                    is_address(&left)
                        && vocabulary::exact_role(&right.text) == Some(Role::State)
                        && words.iter().filter(is_address).count() == 1
                };
                let runs =
                    words.chunk_by(|left, right| left.adjoins(right) && !is_apart(left, right));
                let columns = runs.map(|run| phrases(run, choices));
                if is_padded {
                    columns.flat_map(|run| attach_unknown(run, choices)).collect()
                } else {
                    columns.flatten().collect()
                }
            }
        };
        let is_padded = is_padded && delimiter.is_none();
        (columns.len() <= MAX_COLUMNS).then_some(Titles { columns, delimiter, is_padded })
    }

    /// Returns these titles with the line `below` as their second line.
    fn stack(&self, below: &Titles, choices: Choices) -> Titles {
        let mut columns = self.columns.clone();
        let joined = |upper: &Column, lower: &Column| format!("{} {}", upper.title, lower.title);
        let has_places = self.is_padded || below.is_padded || self.delimiter.is_some();
        // Without places, each lower title goes under the next upper one that it makes sense with.
        let mut next = 0;
        for lower in &below.columns {
            let is_above = |upper: &Column| match has_places {
                true => overlap(&upper.place, &lower.place),
                false => whole_role(&joined(upper, lower), choices).is_some(),
            };
            let Some(at) = columns[next..].iter().position(is_above).map(|at| next + at) else {
                columns.extend(has_places.then(|| lower.clone()));
                continue;
            };
            let upper = &columns[at];
            let title = joined(upper, lower);
            let role = whole_role(&title, choices).or(known(upper)).unwrap_or(lower.role);
            columns[at] = Column { title, role, place: upper.place.clone() };
            next = if has_places { 0 } else { at + 1 };
        }
        columns.sort_by_key(|column| column.place.start);
        Titles { columns, is_padded: self.is_padded || below.is_padded, ..*self }
    }

    /// How much of a table these titles describe, or `None` if they cannot head one. It decides
    /// between reading two lines as one heading, and reading one of them alone.
    fn worth(&self) -> Option<usize> {
        let has = |roles: &[Role]| self.columns.iter().any(|column| roles.contains(&column.role));
        let has_mac = has(&[Role::Mac, Role::Address]);
        let others = [has(&[Role::Ip]), has(&[Role::Vlan]), has(&Role::PORTS)];
        let parts =
            others.into_iter().chain([has_mac, has(&[Role::Mac])]).filter(|&has| has).count();
        let is_tabular = self.is_padded || self.delimiter.is_some();
        let known = self.columns.iter().filter_map(known).count();
        let can_head =
            if is_tabular { parts > 0 && self.columns.len() > 1 } else { has_mac && known > 1 };
        can_head.then_some(parts)
    }

    fn into_heading(self, choices: Choices) -> Heading {
        let Titles { mut columns, delimiter, is_padded } = self;
        let count = |columns: &[Column], roles: &[Role]| {
            columns.iter().filter(|column| roles.contains(&column.role)).count()
        };
        // Beside a column of ports, a destination is an address, and a source is something else.
        let has_port = count(&columns, &[Role::Port, Role::Interface]) > 0;
        for Column { title, role, .. } in &mut columns {
            if has_port && *role == Role::Source {
                *role = if is_in("destination", title) { Role::Address } else { Role::Unused };
            }
        }
        let address = if count(&columns, &[Role::Mac]) > 0 { Role::Ip } else { Role::Mac };
        for Column { title, role, .. } in &mut columns {
            *role = choices.overrule(title, if *role == Role::Address { address } else { *role });
        }
        let margin = |role| Column { title: String::new(), role, place: 0..0 };
        columns.insert(0, margin(Role::Margin));
        columns.push(margin(Role::State));
        Heading { columns, delimiter, is_padded }
    }
}

impl Heading {
    /// Reads `titles` as a heading, alone or with the titles on the line `above`.
    pub fn new(above: Option<Titles>, titles: &Titles, choices: Choices) -> Option<Heading> {
        let stacked = above.as_ref().map(|above| above.stack(titles, choices));
        // Of readings that are worth the same, the last in this list is taken.
        let readings = [above, Some(titles.clone()), stacked].into_iter().flatten();
        let best = readings.max_by_key(Titles::worth).filter(|best| best.worth().is_some());
        best.map(|best| best.into_heading(choices))
    }

    /// The columns without the margins.
    pub fn titled_columns(&self) -> &[Column] {
        &self.columns[1..self.columns.len() - 1]
    }

    /// The index of the first column that has one of `roles`.
    pub fn position(&self, roles: &[Role]) -> Option<usize> {
        self.columns.iter().position(|column| roles.contains(&column.role))
    }

    pub fn has(&self, roles: &[Role]) -> bool {
        self.position(roles).is_some()
    }

    /// Lists the titles for a message.
    pub fn titles(&self) -> String {
        let titled = self.columns.iter().filter(|column| !column.title.is_empty());
        Vec::from_iter(titled.map(|column| format!("`{}`", column.title))).join(", ")
    }
}

fn known(column: &Column) -> Option<Role> {
    (column.role != Role::Unknown).then_some(column.role)
}

/// Returns the role of a title that the operator or the vocabulary knows as a whole.
fn whole_role(title: &str, choices: Choices) -> Option<Role> {
    let is_unused = vocabulary::is_about_another_thing(title);
    choices.role_of(title).or(is_unused.then_some(Role::Unused)).or(vocabulary::exact_role(title))
}

/// Splits a run of words into the longest titles that are known. Each other word stands alone.
fn phrases(mut run: &[Word], choices: Choices) -> Vec<Column> {
    let title = |words: &[Word]| Vec::from_iter(words.iter().map(|word| &*word.text)).join(" ");
    let mut columns = Vec::new();
    while let [first, ..] = run {
        let phrase = |len: usize| {
            let title = title(&run[..len]);
            let role = choices.role_of(&title).or(vocabulary::exact_role(&title));
            // A unit or alternatives may follow the last word, as in `Next Hop(s)`.
            let stem = title.split(['(', '/']).next().filter(|stem| stem.split(' ').count() == len);
            Some((len, role.or(vocabulary::exact_role(stem.unwrap_or_default()))?))
        };
        let alone = || match &*first.text {
            "#" => Role::Margin,
            text => {
                whole_role(text, choices).or(vocabulary::word_role(text)).unwrap_or(Role::Unknown)
            }
        };
        let (len, role) =
            (2..=run.len().min(MAX_PHRASE)).rev().find_map(phrase).unwrap_or((1, alone()));
        let place = first.place.start..run[len - 1].place.end;
        columns.push(Column { title: title(&run[..len]), role, place });
        run = &run[len..];
    }
    columns
}

/// Joins each unknown word of a run to its neighbour, so that `Egress Port` is one column.
fn attach_unknown(run: Vec<Column>, choices: Choices) -> Vec<Column> {
    let mut columns: Vec<Column> = Vec::new();
    for mut column in run {
        let joins = |last: &mut Column| {
            known(last).and(known(&column)).is_none()
                || vocabulary::is_about_another_thing(&last.title)
        };
        if let Some(last) = columns.pop_if(joins) {
            let title = format!("{} {}", last.title, column.title);
            let role = whole_role(&title, choices).or(known(&last)).unwrap_or(column.role);
            column = Column { title, role, place: last.place.start..column.place.end };
        }
        columns.push(column);
    }
    columns
}
