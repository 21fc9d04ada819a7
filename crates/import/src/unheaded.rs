//! The reading of a row that has no heading, as `show mac address-table | include …` prints it.
//!
//! Only the shapes of the words can say what they are. A plain number could be a port, a VLAN or an
//! age, so it is read only where nearly every vendor has the VLAN: first, and just before the MAC.

use anyhow::{Error, Result, anyhow};

use super::choices::Choices;
use super::entry::Cell;
use super::ports;
use super::vocabulary::{DROPS, Role, is_in};
use super::words::{Shape, Word};

/// Gives a role to each word. Fails if the shapes of the words allow more than one reading.
pub fn read(words: Vec<Word>, choices: Choices) -> Result<Vec<Cell>> {
    let find = |shape, role| {
        words.iter().position(|word| word.shape == shape).filter(|_| !choices.covers(role))
    };
    let (mac, ip) = (find(Shape::Mac, Role::Mac), find(Shape::Ip, Role::Ip));
    let role = |(at, word): (usize, &Word)| match word.shape {
        _ if Some(at) == mac => Role::Mac,
        _ if Some(at) == ip => Role::Ip,
        Shape::State => Role::State,
        Shape::Blank if ip.is_some_and(|ip| at == ip + 1) => Role::Age,
        _ => Role::Unknown,
    };
    let mut row = Guesses { roles: words.iter().enumerate().map(role).collect(), words };

    let is_neighbour = ip.is_some() || choices.numbered().any(|(role, _)| role == Role::Ip);
    let lacks_vlan = !is_neighbour && !choices.covers(Role::Vlan) && !row.take_vlan(mac);
    if !choices.covers(Role::Port) {
        row.take_ports(is_neighbour)?;
    }
    let numbers = row.unread(&[Shape::Number]);
    if lacks_vlan && !numbers.is_empty() {
        return Err(row.doubt("vlan", &numbers));
    }
    Ok(row
        .words
        .into_iter()
        .zip(row.roles)
        .map(|(word, role)| Cell::of_word(role, "", word))
        .collect())
}

/// The words of a row, with the roles that they have been given so far.
struct Guesses {
    words: Vec<Word>,
    roles: Vec<Role>,
}

impl Guesses {
    /// The indices of the words that have one of `shapes`, and no role yet.
    fn unread(&self, shapes: &[Shape]) -> Vec<usize> {
        let is_unread =
            |&at: &usize| self.roles[at] == Role::Unknown && shapes.contains(&self.words[at].shape);
        (0..self.words.len()).filter(is_unread).collect()
    }

    /// Takes the word before the MAC for the VLAN, and returns true, if it can be nothing else.
    fn take_vlan(&mut self, mac: Option<usize>) -> bool {
        let Some(at) = mac.and_then(|mac| mac.checked_sub(1)) else { return false };
        let is_first = self
            .unread(&[Shape::Number, Shape::Name, Shape::Port])
            .iter()
            .all(|&other| other >= at);
        let word = &self.words[at];
        let is_vlan = matches!(word.shape, Shape::Number | Shape::Name)
            || word.is_vlan_name()
            || word.text.starts_with('-');
        if is_first && is_vlan {
            self.roles[at] = Role::Vlan;
        }
        is_first && is_vlan
    }

    /// Takes the one run of words that are spelled like ports. Failing that, it takes a word such
    /// as `CPU`, or the only name in a neighbour's row.
    fn take_ports(&mut self, is_neighbour: bool) -> Result<()> {
        let (mut found, names) = (self.unread(&[Shape::Port]), self.unread(&[Shape::Name]));
        let is_special =
            |&at: &usize| ports::is_own(&self.words[at].text) || is_in(DROPS, &self.words[at].text);
        if found.is_empty() && (is_neighbour && names.len() == 1 || names.iter().all(is_special)) {
            found = names;
        }
        if found.windows(2).any(|pair| {
            !self.words[pair[0]].adjoins(&self.words[pair[1]]) && !self.words[pair[1]].follows_comma
        }) {
            return Err(self.doubt("port", &found));
        }
        let numbers = self.unread(&[Shape::Number, Shape::Digits]);
        if found.is_empty() && !numbers.is_empty() {
            return Err(self.doubt("port", &numbers));
        }
        found.into_iter().for_each(|at| self.roles[at] = Role::Port);
        Ok(())
    }

    fn doubt(&self, part: &str, candidates: &[usize]) -> Error {
        let listed =
            Vec::from_iter(candidates.iter().map(|&at| format!("`{}`", self.words[at].text)));
        anyhow!(
            "the table has no heading to say whether the {part} is {}; include the heading, or say \
             which word of a row it is, as in --column {part}=2 or --column {part}=none",
            listed.join(" or ")
        )
    }
}
