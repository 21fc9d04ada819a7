//! The names that users give to ports and switches.

use std::fmt;
use std::str::FromStr;

use anyhow::{Context, Error, Result, bail, ensure};

use crate::text::is_invisible;

/// Words that mean something else where a port's name could stand.
const RESERVED: [&str; 6] = ["drop", "flood", "via", "unknown", "controller", "action"];

const MAX_PORT_NAME: usize = 64;

/// The name of a port or a switch.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct PortName(String);

impl PortName {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Parses the name of a `thing` that is named by the rules for ports.
    pub fn parse_as(text: &str, thing: &str) -> Result<PortName> {
        ensure!(
            (1..=MAX_PORT_NAME).contains(&text.len()),
            "a {thing}'s name has 1 to {MAX_PORT_NAME} bytes"
        );
        ensure!(
            !RESERVED.iter().any(|word| word.eq_ignore_ascii_case(text)),
            "`{text}` is a reserved word, so it cannot name a {thing}"
        );
        let is_forbidden =
            |&c: &char| c.is_whitespace() || is_invisible(c) || "+|*,;=\"#\u{fffd}".contains(c);
        // A leading `-`, `@` or `'` would start a flag, or have a special meaning in a spreadsheet.
        let first = text.chars().next().filter(|c| "-@'".contains(*c));
        if let Some(c) = first.or(text.chars().find(is_forbidden)) {
            bail!("`{}` is not a {thing}'s name: {c:?} is not allowed there", text.escape_debug());
        }
        Ok(PortName(text.into()))
    }

    /// The index of `name` in `known`. The error calls the items `one` in the singular and `many`
    /// in the plural.
    pub fn position(name: &str, known: &[PortName], [one, many]: [&str; 2]) -> Result<usize> {
        known.iter().position(|known| known.0 == name).with_context(|| {
            let known: Vec<_> = known.iter().map(PortName::as_str).collect();
            format!("there is no {one} `{name}`; the {many} are {}", known.join(", "))
        })
    }
}

impl FromStr for PortName {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        PortName::parse_as(text, "port")
    }
}

impl fmt::Display for PortName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}
