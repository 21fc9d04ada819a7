//! The assignment of a row's words to the columns of its heading.
//!
//! Rows leave cells empty, have spaces inside a cell, and are not always lined up with their
//! heading. But their words always come in the order of the columns. So every assignment that keeps
//! that order gets a score, from how well each word's shape suits its column and from whether the
//! word stands under that column's title. The best assignment wins. If two assignments share the
//! best score and would give different routes, the row is refused.

use anyhow::{Result, bail};

use super::heading::{Column, Heading};
use super::vocabulary::Role;
use super::words::{Shape, Word, overlap};

// The scores of a word's shape in a column.
const PROVES: i32 = 30;
const SUGGESTS: i32 = 8;
const FITS: i32 = 3;
const MAY_FIT: i32 = 1;
const UNLIKELY: i32 = -1;
const DOUBTFUL: i32 = -4;
const CLASHES: i32 = -12;

/// The score of standing under a column's title, in a row that is lined up with its heading.
const UNDER_TITLE: i32 = 8;

/// Returns the index of the column of each of `words`. `is_padded` says whether the row has kept
/// its spacing.
pub fn assign(words: &[Word], heading: &Heading, is_padded: bool) -> Result<Vec<usize>> {
    let columns = &heading.columns;
    let is_lined_up = is_padded && heading.is_padded && is_lined_up(words, columns);
    let scores = Scores::new(words, columns, is_lined_up);
    let (left, right) = (scores.best(Tie::Left), scores.best(Tie::Right));

    // A neighbour's route has no VLAN, so a doubt about the VLAN does no harm there.
    let is_neighbour = words
        .iter()
        .zip(&left)
        .any(|(word, &at)| word.shape == Shape::Ip && columns[at].role == Role::Ip);
    let part = |at: usize| columns[at].role.part().filter(|&part| !is_neighbour || part != "vlan");
    for ((word, &one), &other) in words.iter().zip(&left).zip(&right) {
        if let Some(example) = part(one).or(part(other))
            && part(one) != part(other)
            && word.shape != Shape::Blank
        {
            let [one, other] = [one, other].map(|at| match &*columns[at].title {
                "" => "no column".into(),
                title => format!("the column `{title}`"),
            });
            bail!(
                "cannot tell whether `{}` belongs to {one} or to {other}; say which word of a row \
                 is which, as in --column {example}=2, or --column {example}=none",
                word.text
            );
        }
    }
    Ok(left)
}

/// Whether the row's MAC stands under its title, and no word stands under a title that it clashes
/// with.
fn is_lined_up(words: &[Word], columns: &[Column]) -> bool {
    let fits_its_place = |(at, word): (usize, &Word)| {
        let above = || columns.iter().filter(|column| overlap(&column.place, &word.place));
        let continues_cell = at > 0 && words[at - 1].adjoins(word);
        match above().map(|column| suits(word, column)).max() {
            Some(score) if word.is_address() => score > 0,
            Some(score) => score > CLASHES || continues_cell,
            None => word.shape != Shape::Mac,
        }
    };
    words.iter().enumerate().all(fits_its_place)
}

/// Scores `word` as the first word in `column`.
fn suits(word: &Word, column: &Column) -> i32 {
    use Shape::*;
    match (column.role, word.shape) {
        (Role::Mac, Mac) | (Role::Ip, Ip) => PROVES,
        (Role::Margin, Blank | Flag) => MAY_FIT,
        (Role::Margin, Mac | Ip | Port | Digits) => CLASHES,
        (Role::State, Port) => DOUBTFUL,
        // Some tables have more columns than titles.
        _ if column.title.is_empty() => UNLIKELY,
        (Role::Margin, _) => FITS,
        (Role::IsOwn | Role::IsDropped, Blank | State | Flag) => FITS,
        (Role::IsOwn | Role::IsDropped, _) => CLASHES,
        (_, Blank) => FITS,
        (Role::Mac, State | Name) | (Role::Ip, Name | Port | Digits) => MAY_FIT,
        (Role::Mac | Role::Ip, _) => CLASHES,
        (Role::Port | Role::Interface | Role::Source, Ip) => MAY_FIT,
        (Role::Vlan | Role::Port | Role::Interface | Role::Source, State | Flag | Mac | Ip) => {
            CLASHES
        }
        (Role::Vlan, Number | Digits) => FITS,
        (Role::Vlan, _) => FITS - 1,
        (Role::Port | Role::Interface | Role::Source, Port) => SUGGESTS,
        (Role::State, State | Flag | Name) | (Role::Age, Number | Digits) => FITS,
        (Role::State, Number) | (Role::Age, Port) => CLASHES,
        (Role::State, _) => UNLIKELY,
        (Role::Age, _) | (_, Port | State | Flag) => MAY_FIT,
        _ => FITS,
    }
}

/// Scores `word` as a further word in `column`, which has the word `before` already.
fn shares(before: &Word, word: &Word, column: &Column) -> i32 {
    use Shape::*;
    let is_adjacent = before.adjoins(word);
    match (column.role.part(), before.shape, word.shape) {
        (_, _, Mac | Ip) => CLASHES,
        (_, _, Blank) => 0,
        (Some("port"), Port | Number | Digits | Name, Port | Number | Digits | Name)
            if word.follows_comma =>
        {
            SUGGESTS
        }
        (Some("port"), Port, Port)
            if is_adjacent && before.text.contains(':') == word.text.contains(':') =>
        {
            0
        }
        (Some("port"), Port, Port) => DOUBTFUL,
        // A name can have several words, as `lag 1` does.
        (Some("port"), Name, Name | Port | Number) if is_adjacent => 0,
        (Some("port"), Number, Number) => UNLIKELY,
        (Some(_), ..) => CLASHES,
        (None, Name, Name) if word.follows_comma => SUGGESTS,
        (None, ..) => suits(word, column).min(0),
    }
}

/// The side on which a word goes, if two columns suit it equally.
#[derive(Clone, Copy)]
enum Tie {
    Left,
    Right,
}

impl Tie {
    /// Returns the index of the highest of `scores`.
    fn highest(self, scores: impl Iterator<Item = i32>) -> usize {
        let scores = scores.enumerate();
        let highest = match self {
            Tie::Left => scores.min_by_key(|&(_, score)| -score),
            Tie::Right => scores.max_by_key(|&(_, score)| score),
        };
        highest.map_or(0, |(at, _)| at)
    }
}

/// The scores of each word in each column.
struct Scores {
    columns: usize,
    /// One run of `columns` cells for each word.
    cells: Vec<Score>,
}

#[derive(Clone, Copy)]
struct Score {
    /// The best total of the words so far, if this word is the first in this column.
    as_first: i32,
    /// The same, if this word shares this column with the word before it.
    as_further: i32,
}

impl Score {
    fn total(&self) -> i32 {
        self.as_first.max(self.as_further)
    }
}

impl Scores {
    fn new(words: &[Word], columns: &[Column], is_lined_up: bool) -> Scores {
        const IMPOSSIBLE: i32 = i32::MIN / 2;
        let mut cells: Vec<Score> = Vec::with_capacity(words.len() * columns.len());
        for (index, word) in words.iter().enumerate() {
            let mut best_to_the_left = if index == 0 { 0 } else { IMPOSSIBLE };
            for column in columns {
                let bonus =
                    UNDER_TITLE * i32::from(is_lined_up && overlap(&word.place, &column.place));
                let as_first = best_to_the_left + suits(word, column) + bonus;
                let mut as_further = IMPOSSIBLE;
                if index > 0 {
                    let so_far = cells[cells.len() - columns.len()].total();
                    as_further = so_far + shares(&words[index - 1], word, column) + bonus;
                    best_to_the_left = best_to_the_left.max(so_far);
                }
                cells.push(Score { as_first, as_further });
            }
        }
        Scores { columns: columns.len(), cells }
    }

    /// Traces a best assignment back from the last word.
    fn best(&self, tie: Tie) -> Vec<usize> {
        let mut assigned = Vec::new();
        let mut candidates = 0..self.columns;
        for word in self.cells.chunks(self.columns).rev() {
            let at = candidates.start + tie.highest(word[candidates].iter().map(Score::total));
            let is_further = tie.highest([word[at].as_first, word[at].as_further].into_iter()) == 1;
            candidates = if is_further { at..at + 1 } else { 0..at };
            assigned.push(at);
        }
        assigned.reverse();
        assigned
    }
}
