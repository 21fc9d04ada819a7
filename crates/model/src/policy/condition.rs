//! The condition of a rule, which is an exact value for each of some fields.

use std::fmt;
use std::str::FromStr;

use anyhow::{Context, Error, Result, ensure};

use crate::name::{Field, Match, Origin};

/// A name under a match of the rule's own. Without one, the condition holds for every frame.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Condition(pub Option<(Match, Vec<u8>)>);

impl Condition {
    pub fn value(&self, field: Field) -> Option<&[u8]> {
        self.0.as_ref().and_then(|(fields, name)| fields.value(name, field))
    }

    pub fn holds(&self, frame: &[u8], origin: Origin) -> bool {
        self.0.as_ref().is_none_or(|(fields, name)| {
            fields.with_short_name(frame, origin, |own| own == name) == Some(true)
        })
    }

    /// Whether no field has one value here and another in `other`.
    pub fn overlaps(&self, other: &Condition) -> bool {
        let mut values = self.0.iter().flat_map(|(fields, name)| fields.values(name));
        values.all(|(field, value)| other.value(field).is_none_or(|theirs| theirs == value))
    }
}

impl fmt::Display for Condition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Some((fields, name)) => write!(f, "{fields}={}", fields.print(name)),
            None => f.write_str("any"),
        }
    }
}

impl FromStr for Condition {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if text == "any" {
            return Ok(Condition(None));
        }
        let (fields, values) = text.split_once('=').context("a rule's condition has no values")?;
        let fields: Match = fields.parse()?;
        ensure!(fields.has_short_names(), "a rule cannot match {fields}");
        let name = fields.parse(values)?;
        Ok(Condition(Some((fields, name))))
    }
}
