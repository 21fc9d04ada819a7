//! The lines of a dump, without what a terminal, a pager or a session logger added to them.

use std::io::{self, BufRead, BufReader, Read};

use anyhow::Result;
use encoding_rs::Encoding;
use model::routes::text;
use model::text::is_invisible;

use super::vocabulary::is_in;

/// The pagers' prompts that do not have the form `--More--`, and the hints that follow that form.
const PAGER_TEXTS: [&str; 7] = [
    ", next page: Space, next line: Enter, quit: Control-C",
    ", next page: Space, next line: Return key, quit: Control-c",
    " or (q)uit",
    "More: <space>,  Quit: q or CTRL+Z, One line: <return>",
    "Press any key to continue (Q to quit)",
    "-- [Q quit|D dump|down]",
    "-- [Q quit|D dump|C-z pause]",
];

const DAYS_AND_MONTHS: &str = "mon tue wed thu fri sat sun jan feb mar apr may jun jul aug sep \
    oct nov dec";

pub struct Line {
    pub number: u32,
    pub text: String,
}

/// Returns the lines of `input` that are not blank, as a terminal would show them.
pub fn lines(
    input: impl Read,
    encoding: Option<&'static Encoding>,
) -> Result<impl Iterator<Item = io::Result<Line>>> {
    let input = FoldedJson { input: BufReader::new(input), state: Folding::default() };
    let lines = text::lines(input, encoding)?.split(b'\n').zip(1..).map(|(bytes, number)| {
        Ok(Line { number, text: clean(&text::decode(&bytes?, &mut false)) })
    });
    Ok(lines.filter(|line| !line.as_ref().is_ok_and(|line| line.text.trim().is_empty())))
}

fn clean(line: &str) -> String {
    // A timestamp comes off first, so that a pager which erases its prompt cannot erase half of it.
    // A timestamp in colour can be recognised only afterwards.
    let shown = match after_timestamp(line) {
        Some(rest) => as_shown(rest),
        None => {
            let shown = as_shown(line);
            after_timestamp(&shown).map(String::from).unwrap_or(shown)
        }
    };
    without_pager(shown)
}

/// Carries out backspaces and the escape sequences that erase, and drops the others.
fn as_shown(line: &str) -> String {
    let (mut shown, mut chars) = (String::with_capacity(line.len()), line.chars());
    while let Some(c) = chars.next() {
        match c {
            '\x1b' => match chars.next() {
                Some('[') => {
                    let rest = chars.as_str();
                    let command = chars.find(|c| ('@'..='~').contains(c));
                    let digits = rest.split(|c: char| !c.is_ascii_digit()).next();
                    match (command, digits.and_then(|digits| digits.parse().ok()).unwrap_or(1)) {
                        (Some('D'), count) => {
                            (0..shown.len().min(count)).for_each(|_| _ = shown.pop())
                        }
                        (Some('G'), 0 | 1) | (Some('K'), 2) => shown.clear(),
                        _ => {}
                    }
                }
                // A window's title runs up to a bell, or up to an escape and a backslash.
                Some(']') => _ = chars.find(|c| matches!(c, '\x07' | '\\')),
                Some('(' | ')') => _ = chars.next(),
                _ => {}
            },
            '\x08' => _ = shown.pop(),
            '\t' => shown.push(c),
            _ if is_invisible(c) => {}
            _ if c.is_whitespace() => shown.push(' '),
            _ => shown.push(c),
        }
    }
    shown
}

/// Returns what follows a logger's timestamp, if the line starts with one.
fn after_timestamp(line: &str) -> Option<&str> {
    // In brackets, anything may stand beside the time.
    let bracketed = line.strip_prefix('[').and_then(|rest| rest.split_once(']'));
    let rest = match bracketed {
        Some((stamp, rest)) if !stamp.contains('"') && stamp.split(' ').any(is_time) => rest,
        _ => {
            let is_date = |word: &&str| {
                is_in(DAYS_AND_MONTHS, word)
                    || word.len() <= 10
                        && word.chars().all(|c| c.is_ascii_digit() || "-/.".contains(c))
                        && word.matches('.').count() < 3
            };
            // A row can start with a number and a time, but a timestamp cannot.
            let date: Vec<_> = line.split(' ').take(4).take_while(is_date).collect();
            if date.first().is_some_and(|first| first.is_empty() || first.parse::<u16>().is_ok()) {
                return None;
            }
            let rest = line.get(date.iter().map(|word| word.len() + 1).sum()..)?;
            let time = rest.split([' ', '\t']).next().filter(|time| is_time(time))?;
            let rest = &rest[time.len()..];
            [" AM", " PM", " UTC"].iter().find_map(|end| rest.strip_prefix(end)).unwrap_or(rest)
        }
    };
    let separators = [" - ", " | ", " > ", " : ", ": ", " ", "\t"];
    Some(separators.iter().find_map(|separator| rest.strip_prefix(separator)).unwrap_or(rest))
}

/// Whether a word is a time of day with seconds. It may have a date before it, as in ISO 8601, and
/// a fraction or a zone after it.
fn is_time(word: &str) -> bool {
    let time = word.rsplit(['T', '_']).next().unwrap_or(word).trim_end_matches([':', 'Z']);
    let mut parts = time.split(['.', ',', '+', '-']).next().unwrap_or(time).split(':');
    let is_digits = |part: &str, most| {
        (1..=most).contains(&part.len()) && part.bytes().all(|byte| byte.is_ascii_digit())
    };
    // Some loggers put a colon before the milliseconds.
    parts.by_ref().take(3).filter(|part| is_digits(part, 2)).count() == 3
        && parts.next().is_none_or(|millis| millis.len() == 3 && is_digits(millis, 3))
        && parts.next().is_none()
}

/// Removes a pager's prompt from the start of a line, with the spaces that were to erase it.
fn without_pager(line: String) -> String {
    let start = line.trim_start();
    let after_more = after_more(start).unwrap_or(start);
    let rest = PAGER_TEXTS.iter().find_map(|text| after_more.strip_prefix(text));
    let rest = rest.unwrap_or(after_more);
    if rest.len() == start.len() {
        return line;
    }
    let rest = rest.replace("^H", "");
    let (prompt, spaces) = (start.len() - after_more.len(), rest.len() - rest.trim_start().len());
    rest[if spaces > prompt { prompt + 1 } else { spaces.min(1) }..].into()
}

/// Returns what follows a prompt such as `--More--`, `<--- More --->` or `---(more 45%)---`.
fn after_more(line: &str) -> Option<&str> {
    let inside = line.trim_start_matches('<').strip_prefix("--")?;
    let dashes = inside.len() - inside.trim_start_matches('-').len() + 2;
    let (word, rest) = inside.trim_start_matches(['-', ' ', '(']).split_at_checked(4)?;
    let rest = rest.trim_start_matches(|c: char| c.is_ascii_digit() || " %)".contains(c));
    let rest = rest.strip_prefix(&"-".repeat(dashes)).filter(|_| is_in("more", word))?;
    let percentage = rest.strip_prefix('(').and_then(|rest| rest.split_once("%)"));
    Some(percentage.map_or(rest.trim_start_matches('>'), |(_, rest)| rest))
}

/// Whether a line is a device's or a shell's prompt, with or without a command.
pub fn is_prompt(line: &str) -> bool {
    let line = line.trim_start();
    let Some(at) = line.find(['#', '>', '$']) else { return false };
    let (name, command) = (&line[..at], &line[at + 1..]);
    let is_name = name.starts_with(|c: char| c.is_alphabetic() || "<[(*".contains(c))
        && !name.contains(['=', '"', ',', ';', '|', '\t'])
        && name.split_whitespace().count() <= 2;
    let command = command.strip_prefix(' ').unwrap_or(command).trim_end();
    let is_command = command.is_empty()
        || command.starts_with(|c: char| c.is_lowercase() || c == '/') && !command.contains("  ");
    (is_name || line.starts_with('$')) && is_command
}

/// Whether a line is a message of a device's log, such as `%SYS-5-CONFIG_I: Configured`.
pub fn is_log_message(line: &str) -> bool {
    let is_tag = |tag: &str| tag.ends_with(':') && tag.matches('-').count() >= 2;
    line.split('%').skip(1).any(|rest| rest.split(' ').next().is_some_and(is_tag))
}

/// A reader that breaks a long line of JSON between its objects. Programs print a whole table as
/// one line, which would otherwise exceed the limit on the length of a line.
struct FoldedJson<R> {
    input: R,
    state: Folding,
}

#[derive(Default)]
struct Folding {
    /// The number of bytes since the last line end.
    column: usize,
    /// The last byte that was not zero. Zeros are the other halves of UTF-16's characters.
    previous: u8,
    is_utf16: bool,
    in_string: bool,
    is_escaped: bool,
    /// The bytes of a line end that have yet to be returned.
    line_end: &'static [u8],
}

impl Folding {
    /// Takes note of the next byte, and returns whether the line should end after it.
    fn breaks_after(&mut self, byte: u8) -> bool {
        self.column += 1;
        self.is_utf16 |= byte == 0;
        if byte == 0 {
            return false;
        }
        let is_between_objects = !self.in_string && [self.previous, byte] == *b"},";
        self.in_string ^= byte == b'"' && !self.is_escaped;
        self.is_escaped = byte == b'\\' && !self.is_escaped;
        self.previous = byte;
        let breaks = is_between_objects && self.column > text::MAX_LINE / 4;
        if breaks || byte == b'\n' {
            (self.column, self.in_string) = (0, false);
        }
        breaks
    }
}

impl<R: BufRead> Read for FoldedJson<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if !self.state.line_end.is_empty() {
            return self.state.line_end.read(buffer);
        }
        let available = self.input.fill_buf()?;
        let mut len = available.len().min(buffer.len());
        if let Some(comma) = available[..len].iter().position(|&byte| self.state.breaks_after(byte))
        {
            // After the byte of a comma, these two bytes add a line end in either order of UTF-16.
            self.state.line_end = if self.state.is_utf16 { b"\0\n" } else { b"\n" };
            len = comma + 1;
        }
        buffer[..len].copy_from_slice(&available[..len]);
        self.input.consume(len);
        Ok(len)
    }
}
