//! The cells of a table's row: which of its words is the MAC, the IP address, the VLAN or a port.

use anyhow::{Result, bail, ensure};

use super::choices::{Choices, suggest};
use super::entry::Cell;
use super::heading::Heading;
use super::vocabulary::Role;
use super::words::{self, Shape, Word};
use super::{align, unheaded};

/// Gives a role to each of the `words` of `line`. The words that the operator chose by number come
/// first. The others are read by the heading, or by their shapes if there is no heading.
pub fn read(
    line: &str,
    mut words: Vec<Word>,
    heading: Option<&Heading>,
    choices: Choices,
) -> Result<Vec<Cell>> {
    let chosen = take_chosen(&mut words, choices)?;
    let mut cells = match heading {
        Some(heading) => {
            let cells = match delimited(line, heading) {
                Some(cells) => cells,
                None => aligned(words, heading, words::is_padded(line))?,
            };
            check(&cells, heading, choices)?;
            cells
        }
        None => unheaded::read(words, choices)?,
    };
    cells.extend(chosen);
    Ok(cells)
}

/// Removes the words that the operator chose by number, and returns them as cells. Symbols in the
/// margin are not counted, because only some rows have them.
fn take_chosen(words: &mut Vec<Word>, choices: Choices) -> Result<Vec<Cell>> {
    let is_symbol = |word: &&Word| word.text.chars().all(|c| "*+#~&".contains(c));
    let margin = words.iter().take_while(is_symbol).count();
    let (mut cells, mut taken) = (Vec::new(), Vec::new());
    for (role, number) in choices.numbered() {
        let at = match usize::try_from(number) {
            Ok(number) => Some(margin + number - 1),
            Err(_) => words.len().checked_add_signed(number),
        };
        let Some(at) = at.filter(|&at| at < words.len()) else {
            // A row without its port is left out later, but one without its VLAN would be a route.
            ensure!(
                role != Role::Vlan,
                "the row has no word {number}; give --column another number"
            );
            continue;
        };
        // A list of ports goes on for as long as there are commas, unless the table is CSV.
        let rest = &words[at + 1..];
        let is_list = role == Role::Port && words.iter().skip(1).any(|word| !word.follows_comma);
        let more = rest.iter().take_while(|word| is_list && word.follows_comma).count();
        for (at, word) in words.iter().enumerate().skip(at).take(1 + more) {
            if matches!(role, Role::Vlan | Role::Port)
                && (word.is_address() || word.shape == Shape::State)
            {
                bail!(
                    "word {number} is `{}`, which cannot be the {}; give --column another number",
                    word.text,
                    role.part().unwrap_or_default()
                );
            }
            cells.push(Cell::of_word(role, &format!("word {number}"), word.clone()));
            taken.push(at);
        }
    }
    let mut indices = 0..;
    words.retain(|_| indices.next().is_some_and(|at| !taken.contains(&at)));
    Ok(cells)
}

/// Reads a row that has as many delimiters as its heading.
fn delimited(line: &str, heading: &Heading) -> Option<Vec<Cell>> {
    let texts = words::cells(line, heading.delimiter?);
    let columns = heading.titled_columns();
    let cells = columns.iter().zip(&texts).flat_map(|(column, text)| {
        words::words(text).into_iter().map(|word| Cell::of_word(column.role, &column.title, word))
    });
    (texts.len() == columns.len()).then(|| cells.collect())
}

fn aligned(mut words: Vec<Word>, heading: &Heading, is_padded: bool) -> Result<Vec<Cell>> {
    if heading.delimiter == Some(',') {
        words.iter_mut().for_each(|word| word.follows_comma = false);
    }
    let columns = align::assign(&words, heading, is_padded)?;
    let cell = |(word, at): (Word, usize)| {
        Cell::of_word(heading.columns[at].role, &heading.columns[at].title, word)
    };
    Ok(words.into_iter().zip(columns).map(cell).collect())
}

/// Fails if a row has an address or a port that its heading does not account for.
fn check(cells: &[Cell], heading: &Heading, choices: Choices) -> Result<()> {
    let wanted: [(Shape, &[Role]); 3] =
        [(Shape::Mac, &[Role::Mac]), (Shape::Ip, &[Role::Ip]), (Shape::Port, &Role::PORTS)];
    for (shape, roles) in wanted {
        let is_stray = |cell: &&Cell| {
            let is_unclaimed =
                cell.role == Role::Unknown || cell.title.is_empty() || shape == Shape::Mac;
            is_unclaimed && words::shape(&cell.text) == shape
        };
        // A word such as `0/0` may be a port, but one that starts with a letter more likely is.
        let is_doubtful = |cell: &&Cell| !cell.text.starts_with(char::is_alphabetic);
        if !heading.has(roles)
            && !choices.covers(roles[0])
            && let Some(stray) = cells.iter().filter(is_stray).min_by_key(is_doubtful)
        {
            let part = roles[0].part().unwrap_or_default();
            let from_end = cells.iter().rev().position(|cell| std::ptr::eq(cell, stray));
            let number = format!("-{}", from_end.unwrap_or(0) + 1);
            let flag = suggest(part, if stray.title.is_empty() { &number } else { &stray.title });
            bail!(
                "cannot tell whether `{}` is the {part}, because none of {} is known as its \
                 heading; say which is, as in {flag}, or --column {part}=none",
                stray.text,
                heading.titles()
            );
        }
    }
    Ok(())
}
