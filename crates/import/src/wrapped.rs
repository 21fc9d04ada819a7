//! Joins the lines of a record that a terminal or a web page has wrapped.
//!
//! This is for the records that explain themselves: flows, and the rows of `bridge fdb`,
//! `ip neigh` and `arp -a`. It is also for any row that ends at the margin of a usual terminal.
//! `open_row` deals with the other rows of a table.

use std::io;
use std::iter::Peekable;

use model::routes::text::MAX_LINE;

use super::paste::{self, Line};
use super::vocabulary::{LINUX_WORDS, PROSE, is_in};
use super::words::{self, Shape, Word};

/// The keys with which a flow starts.
const FLOW_STARTS: &str = "cookie duration table priority n_packets in_port";

/// A terminal that cuts a word in two is at least this wide.
const LEAST_WIDTH: usize = 60;

const USUAL_WIDTHS: [usize; 2] = [80, 132];

/// Returns the whole of the record that starts with `line`, and takes its rest from `lines`.
pub fn record(
    mut line: Line,
    lines: &mut Peekable<impl Iterator<Item = io::Result<Line>>>,
) -> Line {
    let mut width = line.text.len();
    while let Some(Ok(next)) = lines.peek()
        && line.text.len() < MAX_LINE
        && !paste::is_prompt(&next.text)
        && let Some(gap) = gap_in_flow(&line.text, &next.text)
            .or_else(|| gap_in_linux_row(&line.text, width, &next.text))
            .or_else(|| gap_in_arp_row(&line.text, width, &next.text))
            .or_else(|| is_cut_at_margin(&line.text, width, &next.text).then_some(""))
    {
        line.text = [&line.text, gap, next.text.trim_start()].concat();
        width = next.text.len();
        lines.next();
    }
    line
}

fn starts_flow(line: &str) -> bool {
    line.trim_start().split_once('=').is_some_and(|(key, _)| is_in(FLOW_STARTS, key))
}

/// What goes between a flow and the `next` line, if that is more of it.
fn gap_in_flow(flow: &str, next: &str) -> Option<&'static str> {
    let rest = next.trim();
    let Some((_, actions)) = flow.split_once("actions=") else {
        let key = |line: &str| line.trim_start().split('=').next().map(String::from);
        let is_apart = next.starts_with(' ') || rest.starts_with("actions=");
        return (starts_flow(flow) && key(flow) != key(next)).then_some(if is_apart {
            " "
        } else {
            ""
        });
    };
    let is_unfinished = actions.trim().is_empty()
        || actions.trim_end().ends_with([',', ':'])
        || actions.matches('(').count() > actions.matches(')').count()
        || actions.matches('"').count() % 2 == 1;
    // A last word that was cut cannot be told from a whole one, so the rest must not be prose.
    let is_action = !rest.contains([' ', '='])
        && flow.len() >= LEAST_WIDTH
        && (rest.contains([':', ',']) || rest.len() < 4 || flow.len().is_multiple_of(80));
    (!starts_flow(next) && !rest.contains("actions=") && (is_unfinished || is_action)).then_some("")
}

/// The same for a row of `bridge fdb` or `ip neigh`, whose last line was `width` long.
fn gap_in_linux_row(row: &str, width: usize, next: &str) -> Option<&'static str> {
    let is_address = |word: &str| words::ip(word).is_some() || frame::Mac::read(word).is_some();
    let (last, mut words) = (row.split_whitespace().next_back()?, row.split_whitespace());
    if words.nth(1) != Some("dev") || !is_address(row.split_whitespace().next()?) {
        return None;
    }
    let mut after = next.split_whitespace();
    let first = after.next()?;
    if is_address(first) && after.next() == Some("dev") {
        return None;
    }
    let joined = [last, first].concat();
    let may_be_cut = width >= LEAST_WIDTH && !row.ends_with(' ') && !next.starts_with(' ');
    let goes_on = |word| matches!(words::shape(word), Shape::Number | Shape::Digits);
    if may_be_cut
        && !is_in(LINUX_WORDS, last)
        && (is_address(&joined) || is_in(LINUX_WORDS, &joined) || goes_on(first))
    {
        return Some("");
    }
    let wants_value = is_in("dev lladdr vlan master dst vni src_vni nhid", last);
    (wants_value || is_in(LINUX_WORDS, first)).then_some(" ")
}

/// The same for a row of `arp -a`, which is whole once it has named its interface after `on`.
fn gap_in_arp_row(row: &str, width: usize, next: &str) -> Option<&'static str> {
    let is_arp = |line: &str| {
        let bracketed = |word: &str| words::ip(word.strip_prefix('(')?.strip_suffix(')')?);
        line.split_whitespace().nth(1).and_then(bracketed).is_some()
    };
    if !is_arp(row) || is_arp(next) || row.split_whitespace().rev().skip(1).any(|word| word == "on")
    {
        return None;
    }
    let last = row.split_whitespace().next_back()?;
    let first = next.split_whitespace().next()?;
    let is_whole = |word: &str| is_in("at on [ether]", word) || frame::Mac::read(word).is_some();
    let is_cut = width >= LEAST_WIDTH
        && !next.starts_with(' ')
        && (is_whole(&[last, first].concat()) || !is_whole(last) && !last.ends_with(')'));
    Some(if is_cut { "" } else { " " })
}

/// Whether a row with an address fills its line, and `next` can only be the rest of it.
fn is_cut_at_margin(row: &str, width: usize, next: &str) -> bool {
    let has_address = |line| words::words(line).iter().any(Word::is_address);
    USUAL_WIDTHS.contains(&width)
        && !row.ends_with([' ', ',', '|'])
        && next.starts_with(|c: char| c.is_alphanumeric() || "/.:".contains(c))
        && !next.trim_end().contains(' ')
        && !is_in(PROSE, next.trim_end())
        && has_address(row)
        && !has_address(next)
}
