//! The columns of a MAC table: what its headings mean, and which of a row's words belong to each.
//!
//! Rows can be misaligned with their headings, leave cells empty, and have spaces inside a cell. So
//! words are assigned to columns in order. Each word scores by how well its shape and its position
//! suit a column, and the assignment with the highest total wins.

use std::ops::Range;

use model::frame::Mac;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Mac,
    Vlan,
    Port,
    /// The type of an entry, such as `dynamic`.
    Kind,
    Age,
    Other,
}

#[derive(Clone)]
pub struct Word<'a> {
    pub text: &'a str,
    place: Range<usize>,
}

pub struct Column {
    pub role: Role,
    place: Range<usize>,
}

/// The most columns in a heading. No real table has this many.
const MAX_COLUMNS: usize = 32;

/// The prefixes of port names that some vendors follow with a space, as in `Te 0/1`.
const PORT_WORDS: [&str; 11] =
    ["fa", "gi", "te", "tf", "fo", "hu", "po", "eth", "ethernet", "gige", "port-channel"];

pub fn words(line: &str) -> Vec<Word<'_>> {
    let mut words: Vec<Word> = Vec::new();
    for text in line.split([' ', ',', ';', '|', '"']).filter(|text| !text.is_empty()) {
        let end = text.as_ptr().addr() - line.as_ptr().addr() + text.len();
        let is_start = |last: &mut Word| {
            let word = last.text.to_lowercase();
            (PORT_WORDS.contains(&&*word) || word.ends_with("ethernet"))
                && line[last.place.end..end - text.len()] == *" "
                && text.starts_with(|c: char| c.is_ascii_digit())
        };
        let start = words.pop_if(is_start).map_or(end - text.len(), |last| last.place.start);
        words.push(Word { text: &line[start..end], place: start..end });
    }
    words
}

fn overlap(x: &Range<usize>, y: &Range<usize>) -> bool {
    x.start < y.end && y.start < x.end
}

/// Whether a word has the layout of a MAC address, even if the address is invalid.
pub fn has_mac_shape(word: &str) -> bool {
    let has_groups = |separator, count: Range<usize>, width: Range<usize>| {
        let fits =
            |group: &str| width.contains(&group.len()) && group.chars().all(char::is_alphanumeric);
        count.contains(&word.split(separator).count()) && word.split(separator).all(fits)
    };
    let has_digit = word.contains(|c: char| c.is_ascii_digit());
    let is_mac = Mac::read(word).is_some() && word.len() >= 11;
    is_mac
        || has_digit
            && ['.', '-', ':'].into_iter().any(|separator| {
                has_groups(separator, 3..4, 3..6) || has_groups(separator, 5..8, 2..4)
            })
}

/// Whether a word is spelled like a port's name, and cannot be a plain number or a time.
pub fn has_port_shape(word: &str) -> bool {
    let has_digit = word.contains(|c: char| c.is_ascii_digit());
    has_digit
        && (word.starts_with(char::is_alphabetic)
            || word.contains('/') && !word.contains("/-")
            || word.contains("GE"))
}

fn role(heading: &str) -> Role {
    let words: Vec<_> =
        heading.split(|c: char| !c.is_alphanumeric()).map(str::to_lowercase).collect();
    let has = |any: &str| words.iter().any(|word| any.split(' ').any(|known| word == known));
    match () {
        () if has("type flags status state learn secure entry protocols") => Role::Kind,
        () if has("age aging ageing timer ttl") => Role::Age,
        () if has("ip ipv4 ipv6 remote") => Role::Other,
        () if has("mac macaddress address addr") => Role::Mac,
        () if has("vlan vlans vlanid vid bd") => Role::Vlan,
        () if has("port ports interface interfaces intf ifname from dest destination source") => {
            Role::Port
        }
        () => Role::Other,
    }
}

/// Reads one or two lines as a heading. Returns its columns if they include a MAC and a port.
pub fn heading(lines: &[&str]) -> Option<Vec<Column>> {
    let mut cells: Vec<(String, Range<usize>)> = Vec::new();
    for line in lines {
        let mut own: Vec<(String, Range<usize>)> = Vec::new();
        for Word { text, place } in words(line) {
            // A single space continues a column's heading, unless the words on both sides of it are
            // each a heading of their own.
            let continues = |(last, before): &&mut (String, Range<usize>)| {
                let parts = role(last) != Role::Other
                    && role(text) != Role::Other
                    && !text.to_lowercase().starts_with("addr");
                line[before.end..place.start] == *" "
                    && (!parts || last.eq_ignore_ascii_case("destination"))
            };
            match own.last_mut().filter(continues) {
                Some(last) => *last = (format!("{} {text}", last.0), last.1.start..place.end),
                None => own.push((text.into(), place)),
            }
        }
        for (text, place) in own {
            match cells.iter_mut().find(|cell| overlap(&cell.1, &place)) {
                Some(cell) => {
                    *cell = (
                        format!("{} {text}", cell.0),
                        cell.1.start.min(place.start)..cell.1.end.max(place.end),
                    )
                }
                None => cells.push((text, place)),
            }
        }
    }
    if cells.len() > MAX_COLUMNS {
        return None;
    }
    cells.sort_by_key(|(_, place)| place.start);
    let mut columns = vec![Column { role: Role::Other, place: 0..0 }];
    for (text, place) in cells {
        let is_taken = |role| {
            matches!(role, Role::Mac | Role::Vlan | Role::Port)
                && columns.iter().any(|column| column.role == role)
        };
        columns.push(Column {
            role: Some(role(&text)).filter(|&role| !is_taken(role)).unwrap_or(Role::Other),
            place,
        });
    }
    [Role::Mac, Role::Port]
        .iter()
        .all(|role| columns.iter().any(|column| column.role == *role))
        .then_some(columns)
}

/// Returns the columns in the order that most vendors use, for rows that come without a heading.
pub fn usual() -> Vec<Column> {
    [Role::Other, Role::Vlan, Role::Mac, Role::Other, Role::Port, Role::Other]
        .map(|role| Column { role, place: 0..0 })
        .into()
}

/// Scores how well the shape of `word` suits a column with `role`.
fn suits(word: &str, role: Role) -> i32 {
    let is_number = word.parse::<u32>().is_ok();
    let is_kind = ["dynamic", "static", "learned", "learnt", "yes", "no"]
        .iter()
        .any(|kind| kind.eq_ignore_ascii_case(word));
    let is_flag = word.len() == 1 && !is_number;
    match role {
        Role::Mac if has_mac_shape(word) => 100,
        Role::Mac => -100,
        Role::Vlan if is_number => {
            if word.parse().is_ok_and(|id: u32| id < 4096) {
                6
            } else {
                -6
            }
        }
        Role::Vlan | Role::Port if is_kind => -10,
        Role::Vlan | Role::Port if is_flag && word != "-" => -4,
        Role::Vlan => 2,
        Role::Port if has_port_shape(word) => 8,
        Role::Port if word == "-" => -2,
        Role::Port => 3,
        Role::Kind | Role::Age if has_port_shape(word) => -3,
        Role::Kind => {
            if is_number {
                -4
            } else {
                3
            }
        }
        Role::Age if word.starts_with(|c: char| c.is_ascii_digit() || c == '-') => 3,
        Role::Age | Role::Other => 0,
    }
}

/// Returns the role of each of `words`.
pub fn assign(words: &[Word], columns: &[Column]) -> Vec<Role> {
    const UNDER_HEADING: i32 = 4;
    const SHARED: i32 = -3;
    const EMPTY: i32 = -2;
    // For each column, `best` holds the best assignment of the words so far that puts the last word
    // in that column. The first column is for symbols in the margin, and may stay empty.
    let mut best: Vec<(i32, Vec<Role>)> = vec![(0, Vec::new())];
    let skipped = |from: usize, to: usize| EMPTY * (to - from).saturating_sub(1) as i32;
    for (index, word) in words.iter().enumerate() {
        // A list of ports does not change from names to numbers, so a number after a port's name
        // probably starts another column.
        let is_new_kind =
            index > 0 && has_port_shape(words[index - 1].text) && !has_port_shape(word.text);
        let place = |(at, column): (usize, &Column)| {
            let shared = if column.role == Role::Port && is_new_kind { 4 * SHARED } else { SHARED };
            let score_from = |from: usize| {
                best[from].0 + if from == at && at > 0 { shared } else { skipped(from, at) }
            };
            let from = (0..=at.min(best.len() - 1))
                .max_by_key(|&from| score_from(from))
                .expect("there is a first column");
            let score = score_from(from)
                + suits(word.text, column.role)
                + UNDER_HEADING * i32::from(overlap(&word.place, &column.place));
            (score, [&best[from].1[..], &[column.role]].concat())
        };
        best = columns.iter().enumerate().map(place).collect();
    }
    let ends = best.into_iter().enumerate();
    ends.max_by_key(|(at, (score, _))| score + skipped(*at, columns.len()))
        .expect("there is a first column")
        .1
        .1
}
