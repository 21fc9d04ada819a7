//! The words of a line: where each one stands, and what its spelling says that it could be.

use std::net::IpAddr;
use std::ops::Range;

use frame::Mac;

use super::vocabulary::{PORT_PREFIXES, STATES, is_in};

/// The characters that separate the cells of a table that was saved as CSV or drawn with borders.
const DELIMITERS: [char; 4] = ['|', ';', ',', '\t'];

const TAB_WIDTH: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shape {
    /// A MAC, or a word with the layout of one that has a wrong digit.
    Mac,
    Ip,
    Number,
    /// Digits with other characters, such as the time `0:08:16` or the port `1:5`.
    Digits,
    /// A word that is spelled like a port, and cannot be a number or a time.
    Port,
    /// The type or the state of an entry, such as `dynamic`.
    State,
    /// One letter, perhaps with a number as in `D-0`.
    Flag,
    /// A symbol, a remark in brackets, or a placeholder for an empty cell such as `-` or `N/A`.
    Blank,
    Name,
}

#[derive(Clone, Debug)]
pub struct Word {
    pub text: String,
    pub shape: Shape,
    /// The screen columns that the word takes up.
    pub place: Range<usize>,
    pub follows_comma: bool,
}

impl Word {
    /// Whether just one space or delimiter stands between this word and `next`.
    pub fn adjoins(&self, next: &Word) -> bool {
        self.place.end + 1 == next.place.start
    }

    /// Whether the word names a VLAN by its id, as `Vlan210` does.
    pub fn is_vlan_name(&self) -> bool {
        vlan_in_name(self.text.trim_end_matches(':')).is_some()
    }

    pub fn is_address(&self) -> bool {
        matches!(self.shape, Shape::Mac | Shape::Ip)
    }
}

pub fn has(words: &[Word], shape: Shape) -> bool {
    words.iter().any(|word| word.shape == shape)
}

pub fn overlap(x: &Range<usize>, y: &Range<usize>) -> bool {
    x.start < y.end && y.start < x.end
}

/// Whether a line has the runs of spaces that put its words in columns.
pub fn is_padded(line: &str) -> bool {
    line.trim().contains("  ") || line.trim().contains('\t')
}

/// Splits a line at spaces and delimiters. A port's name stays whole even if it has a space.
pub fn words(line: &str) -> Vec<Word> {
    let is_separator = |c: char| c == ' ' || c == '"' || c == '│' || DELIMITERS.contains(&c);
    let mut words: Vec<Word> = Vec::new();
    let (mut column, mut rest) = (0usize, line);
    while let Some(start) = rest.find(|c| !is_separator(c)) {
        let (gap, tail) = rest.split_at(start);
        let (text, tail) = tail.split_at(tail.find(is_separator).unwrap_or(tail.len()));
        let start = gap.chars().fold(column, |column, c| match c {
            '\t' => (column + 1).next_multiple_of(TAB_WIDTH),
            _ => column + 1,
        });
        (column, rest) = (start + text.chars().count(), tail);
        let word = match words.pop_if(|last| gap == " " && continues_port(&last.text, text)) {
            Some(last) => {
                let hyphen = if is_in("vpc", &last.text) { "-" } else { "" };
                Word {
                    text: last.text + hyphen + text,
                    shape: Shape::Port,
                    place: last.place.start..column,
                    ..last
                }
            }
            None => {
                let text = unwrap(text);
                let follows_comma = gap.contains(',');
                Word { text: text.into(), shape: shape(text), place: start..column, follows_comma }
            }
        };
        words.push(word);
    }
    words
}

/// Whether `next` is the rest of a port's name that begins with `start`, as in `Te 0/1`, `0/ 2/6`,
/// `0 /2 /6`, `vPC Peer-Link` and `Unit:1 Port:5`.
fn continues_port(start: &str, next: &str) -> bool {
    let is_digit = |c: char| c.is_ascii_digit();
    let is_slot = |text: &str| text.chars().all(|c| is_digit(c) || c == '/');
    let start = start.to_lowercase();
    let is_prefix =
        is_in(PORT_PREFIXES, &start) || start.ends_with("ethernet") || start.ends_with("port:");
    is_prefix && next.starts_with(is_digit) && !matches!(shape(next), Shape::Mac | Shape::Ip)
        || is_slot(next) && (start.ends_with('/') || is_slot(&start) && next.starts_with('/'))
        || start == "vpc" && next.to_lowercase().starts_with("peer")
        || start.starts_with("unit:") && next.starts_with("Port:")
}

/// Removes the brackets around a word, or an asterisk that touches it. Round brackets stay unless
/// they hold an address or a state, because they mark a remark.
fn unwrap(text: &str) -> &str {
    let inside = |[open, close]: [char; 2]| text.strip_prefix(open)?.strip_suffix(close);
    let is_value = |word: &&str| matches!(shape(word), Shape::Mac | Shape::Ip | Shape::State);
    let bare = inside(['(', ')']).filter(is_value).or(inside(['[', ']'])).or(inside(['<', '>']));
    Some(bare.unwrap_or(text).trim_matches('*')).filter(|bare| !bare.is_empty()).unwrap_or(text)
}

pub fn shape(word: &str) -> Shape {
    let starts_with_letter = word.starts_with(char::is_alphabetic);
    let has_digit = word.contains(|c: char| c.is_ascii_digit());
    match word.as_bytes() {
        _ if is_blank(word) => Shape::Blank,
        _ if word.split('/').next().and_then(ip).is_some() => Shape::Ip,
        _ if has_mac_layout(word) => Shape::Mac,
        bytes if bytes.iter().all(u8::is_ascii_digit) => Shape::Number,
        [_] | [b'A'..=b'Z', b'-' | b'/', b'0'..=b'9', ..] => Shape::Flag,
        _ if !has_digit && is_in(STATES, word) => Shape::State,
        _ if !has_digit => Shape::Name,
        _ if starts_with_letter || word.contains("GE") => Shape::Port,
        _ if word.contains('/') && !word.contains("/-") => Shape::Port,
        _ => Shape::Digits,
    }
}

pub fn is_blank(word: &str) -> bool {
    !word.contains(char::is_alphanumeric)
        || is_in("n/a na", word)
        || word.starts_with('(') && word.ends_with(')')
}

/// Returns the id in a VLAN's name such as `Vlan210` or `v210`.
pub fn vlan_in_name(name: &str) -> Option<u16> {
    let (start, id) = name.split_at(name.find(|c: char| c.is_ascii_digit())?);
    id.parse().ok().filter(|_| is_in("vlan vl v", start.trim_end_matches(['-', '_'])))
}

/// Parses an IP address, which may be followed by its zone as in `fe80::1%eth0`.
pub fn ip(word: &str) -> Option<IpAddr> {
    word.split('%').next()?.parse().ok()
}

fn has_mac_layout(word: &str) -> bool {
    if word.len() < 11 {
        return false;
    }
    let has_groups = |separator, count: Range<usize>, width: Range<usize>| {
        let fits =
            |group: &str| width.contains(&group.len()) && group.chars().all(char::is_alphanumeric);
        word.split(separator).all(fits) && count.contains(&word.split(separator).count())
    };
    Mac::read(word).is_some()
        || word.contains(|c: char| c.is_ascii_digit())
            && ['.', '-', ':'].into_iter().any(|separator| {
                has_groups(separator, 3..4, 3..6) || has_groups(separator, 5..8, 2..4)
            })
}

/// Returns the character that separates the cells of a line, if spaces do not. Tabs that are mixed
/// with padding only line the columns up.
pub fn delimiter(line: &str) -> Option<char> {
    let is_padding = ["  ", " \t", "\t ", "\t\t"].iter().any(|run| line.trim().contains(run));
    DELIMITERS.into_iter().find(|&c| line.trim().contains(c) && !(c == '\t' && is_padding))
}

/// Splits a line at each `delimiter` that is not between quotes.
pub fn cells(line: &str, delimiter: char) -> Vec<&str> {
    let mut is_quoted = false;
    let ends_cell = |c| {
        is_quoted ^= c == '"';
        c == delimiter && !is_quoted
    };
    line.split(ends_cell).map(|cell| cell.trim_matches([' ', '"'])).collect()
}
