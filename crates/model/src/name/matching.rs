//! The match: the list of fields that make a name.

use std::fmt;
use std::str::FromStr;

use anyhow::{Error, Result, bail, ensure};

use super::field::Field;
use super::value;
use crate::port::PortName;
use crate::text::count;

/// The longest name, in bytes.
pub const MAX_NAME: usize = 60_000;

pub const MAX_FIELDS: usize = 32;

/// The fields that make a name, in order.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Match(Vec<Field>);

impl Match {
    pub fn new(fields: Vec<Field>) -> Result<Match> {
        ensure!((1..=MAX_FIELDS).contains(&fields.len()), "a match has 1 to {MAX_FIELDS} fields");
        for (at, field) in fields.iter().enumerate() {
            ensure!(!fields[..at].contains(field), "`{field}` is in the match twice");
        }
        ensure!(
            fields.len() == 1 || !fields.contains(&Field::Text),
            "`text` cannot share a match with other fields"
        );
        Ok(Match(fields))
    }

    pub fn fields(&self) -> &[Field] {
        &self.0
    }

    /// Whether this is the match `flow`, by which connections are pinned.
    pub fn is_flow(&self) -> bool {
        self.0 == Field::FLOW
    }

    /// The oldest format whose readers know every field.
    pub fn format(&self) -> u8 {
        let format = |field: &Field| match field {
            Field::IpTarget => 3,
            Field::IpEcn => 2,
            _ => 1,
        };
        self.0.iter().map(format).max().unwrap_or(1)
    }

    /// Parses `cells`, one for each field of the match, and appends the resulting bytes to `name`.
    pub fn parse_cells<'a>(
        &self,
        cells: impl IntoIterator<Item = &'a str>,
        name: &mut Vec<u8>,
    ) -> Result<()> {
        let start = name.len();
        for (field, cell) in self.0.iter().zip(cells) {
            value::parse(*field, cell, name)?;
        }
        ensure!(name.len() - start <= MAX_NAME, "a name has at most {MAX_NAME} bytes");
        if self.0.contains(&Field::IpSrc) && self.0.contains(&Field::IpDst) {
            let len = |field| self.value(&name[start..], field).map(<[u8]>::len);
            ensure!(
                len(Field::IpSrc) == len(Field::IpDst),
                "no packet has one IPv4 and one IPv6 address"
            );
        }
        Ok(())
    }

    /// Parses a name that is written as the values of its fields, joined by commas.
    pub fn parse(&self, text: &str) -> Result<Vec<u8>> {
        let cells: Vec<_> = match self.0[..] {
            [Field::Text] => vec![text],
            [_] => vec![text.trim()],
            _ => text.split(',').map(str::trim).collect(),
        };
        if cells.len() != self.0.len() {
            bail!(
                "`{text}` has {}, but the match has {}: {self}",
                count(cells.len(), "field"),
                self.0.len()
            );
        }
        let parse = |cells: Vec<&str>| {
            let mut name = Vec::new();
            self.parse_cells(cells, &mut name).map(|()| name)
        };
        // Users easily forget the order of a file's columns. If the values do not parse in the
        // match's order, they are tried in the usual order of fields.
        let mut usual = self.0.clone();
        usual.sort_by_key(|field| field.rank());
        let position = |field| {
            usual.iter().position(|other| other == field).expect("they are the same fields")
        };
        parse(cells.clone()).or_else(|error| {
            parse(self.0.iter().map(|field| cells[position(field)]).collect()).or(Err(error))
        })
    }

    /// Refuses a name whose `in_port` is not one of `ports`.
    pub fn check_in_port(&self, name: &[u8], ports: &[PortName]) -> Result<()> {
        let Some(port) = self.value(name, Field::InPort) else { return Ok(()) };
        let is_known = ports.iter().any(|known| known.as_str().as_bytes() == port);
        ensure!(is_known, "in_port: no port is named `{}`", String::from_utf8_lossy(port));
        Ok(())
    }

    /// Each field of `name` with its bytes, without any length prefix. The iterator stops early if
    /// `name` is truncated.
    pub fn values<'a>(&'a self, mut name: &'a [u8]) -> impl Iterator<Item = (Field, &'a [u8])> {
        self.0.iter().map_while(move |&field| Some((field, field.take(&mut name)?)))
    }

    pub fn value<'a>(&'a self, name: &'a [u8], wanted: Field) -> Option<&'a [u8]> {
        self.values(name).find(|&(field, _)| field == wanted).map(|(_, value)| value)
    }

    /// Each field of `name` as text.
    pub fn cells<'a>(&'a self, name: &'a [u8]) -> impl Iterator<Item = String> {
        self.values(name).map(|(field, value)| value::print(field, value))
    }

    /// Prints `name` in the form that [`parse`](Self::parse) reads.
    pub fn print(&self, name: &[u8]) -> String {
        self.cells(name).collect::<Vec<_>>().join(",")
    }
}

impl Default for Match {
    fn default() -> Self {
        Match(vec![Field::EthDst])
    }
}

impl FromStr for Match {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut fields = Vec::new();
        for word in text.split(',').map(str::trim) {
            match word.to_ascii_lowercase().as_str() {
                "flow" => fields.extend(Field::FLOW),
                "openflow" => fields.extend(Field::OPENFLOW),
                _ => fields.push(word.parse()?),
            }
        }
        Match::new(fields)
    }
}

impl fmt::Display for Match {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.iter().map(Field::to_string).collect::<Vec<_>>().join(","))
    }
}
