//! How a flow's instructions were written, which its action does not say. An SDN controller removes
//! a flow that is not dumped as it was added.

use std::fmt::{self, Write};
use std::str::FromStr;

use anyhow::{Context, Error, Result, ensure};
use arrayvec::ArrayString;

use crate::wire::{instruction, port};

/// The letter of each instruction, and of each reserved port.
const KINDS: [(char, u16); 3] = [
    ('W', instruction::WRITE_ACTIONS),
    ('A', instruction::APPLY_ACTIONS),
    ('C', instruction::CLEAR_ACTIONS),
];
const RESERVED: [(char, u32); 4] =
    [('i', port::IN_PORT), ('f', port::FLOOD), ('a', port::ALL), ('c', port::CONTROLLER)];

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Instructions {
    /// Each instruction's type, with the ports that it outputs to.
    pub list: Vec<(u16, Vec<u32>)>,
    /// The bytes of a frame that the output to the controller asks for, if there is one.
    pub max_len: Option<u16>,
}

impl Instructions {
    /// The way in which a flow without a form is dumped.
    pub fn usual(outputs: Vec<u32>) -> Instructions {
        let max_len = outputs.contains(&port::CONTROLLER).then_some(u16::MAX);
        let applied = (!outputs.is_empty()).then_some((instruction::APPLY_ACTIONS, outputs));
        Instructions { list: Vec::from_iter(applied), max_len }
    }

    pub fn outputs(&self) -> impl Iterator<Item = u32> {
        self.list.iter().flat_map(|(_, outputs)| outputs).copied()
    }
}

/// Instructions without the numbers of their ports, which may change. In the text, each run of
/// numbered ports is its length, so `A2cW1` applies three outputs and writes one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Form {
    letters: ArrayString<22>,
    max_len: Option<u16>,
}

fn letter<T: PartialEq>(all: &[(char, T)], wanted: T) -> Option<char> {
    all.iter().find(|(_, own)| *own == wanted).map(|&(letter, _)| letter)
}

fn meaning<T: Copy>(all: &[(char, T)], letter: char) -> Option<T> {
    all.iter().find(|(own, _)| *own == letter).map(|&(_, meaning)| meaning)
}

fn is_numbered(number: &u32) -> bool {
    letter(&RESERVED, *number).is_none()
}

impl Form {
    /// `instructions` have each type and each port at most once.
    pub fn of(instructions: &Instructions) -> Form {
        let mut letters = ArrayString::new();
        for (kind, outputs) in &instructions.list {
            letters.push(letter(&KINDS, *kind).expect("other instructions are refused"));
            for run in outputs.chunk_by(|left, right| is_numbered(left) && is_numbered(right)) {
                match letter(&RESERVED, run[0]) {
                    Some(letter) => letters.push(letter),
                    None => write!(letters, "{}", run.len()).expect("there are few runs"),
                }
            }
        }
        Form { letters, max_len: instructions.max_len }
    }

    /// The instructions of this form that output to `outputs`. There are none if the flow has been
    /// given an action of another shape, as by `concise route`.
    pub fn fill(&self, outputs: &[u32]) -> Option<Instructions> {
        let mut numbered = outputs.iter().copied().filter(is_numbered);
        let mut list: Vec<(u16, Vec<u32>)> = Vec::new();
        let is_run = |left: &u8, right: &u8| left.is_ascii_digit() && right.is_ascii_digit();
        for token in self.letters.as_bytes().chunk_by(is_run) {
            if let Some(kind) = meaning(&KINDS, token[0].into()) {
                list.push((kind, Vec::new()));
            } else if let Some(reserved) = meaning(&RESERVED, token[0].into()) {
                list.last_mut()?.1.push(reserved);
            } else {
                for _ in 0..str::from_utf8(token).ok()?.parse::<u8>().ok()? {
                    list.last_mut()?.1.push(numbered.next()?);
                }
            }
        }
        let filled = Instructions { list, max_len: self.max_len };
        let is_output =
            |number| outputs.contains(&if number == port::ALL { port::FLOOD } else { number });
        let fits = filled.outputs().count() == outputs.len() && filled.outputs().all(is_output);
        fits.then_some(filled)
    }
}

impl fmt::Display for Form {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.letters)?;
        self.max_len.map_or(Ok(()), |max_len| write!(f, ",{max_len}"))
    }
}

impl FromStr for Form {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (letters, max_len) = text.split_once(',').unzip();
        let letters = letters.unwrap_or(text);
        ensure!(letters.is_ascii(), "a form has only ASCII");
        Ok(Form {
            letters: ArrayString::from(letters).ok().context("a form is too long")?,
            max_len: max_len.map(str::parse).transpose()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_form_gives_its_instructions_back_and_no_others() {
        let run = |first: u32| Vec::from_iter(first..first + 21);
        let applied = [run(1), vec![port::CONTROLLER], run(22), vec![port::IN_PORT], run(43)];
        let list = vec![(5, vec![]), (4, applied.concat()), (3, vec![64])];
        let given = Instructions { list, max_len: Some(128) };
        let form: Form = Form::of(&given).to_string().parse().unwrap();
        assert_eq!(form.to_string(), "CA21c21i21W1,128");
        let outputs = Vec::from_iter((1..=64).chain([port::IN_PORT, port::CONTROLLER]));
        assert_eq!(form.fill(&outputs), Some(given));
        assert_eq!([form.fill(&outputs[1..]), form.fill(&outputs[..65])], [None, None]);
    }
}
