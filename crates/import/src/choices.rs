//! The operator's choices of columns, from `--column`. They overrule the vocabulary.

use std::num::NonZeroIsize;
use std::str::FromStr;

use anyhow::{Context, Error, Result, ensure};

use super::vocabulary::{Role, normalize};

/// Where the operator says that one part of a route is.
#[derive(Clone, Debug)]
pub struct ColumnChoice {
    role: Role,
    place: Place,
}

#[derive(Clone, Debug, PartialEq)]
enum Place {
    /// The column with this heading, or the value with this label or JSON key.
    Heading(String),
    /// This word of each row, counting from 1. A negative number counts from the end.
    Word(NonZeroIsize),
    Nowhere,
}

impl FromStr for ColumnChoice {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        const FORM: &str = "write PART=COLUMN, such as port=Egress or vlan=2, where PART is mac, \
                            ip, vlan or port";
        let (part, column) = text.split_once('=').context(FORM)?;
        let is_named = |role: &Role| role.part() == Some(&part.trim().to_lowercase());
        let role = [Role::Mac, Role::Ip, Role::Vlan, Role::Port].into_iter().find(is_named);
        let place = match (column.trim().parse::<isize>(), normalize(column)) {
            (Ok(number), _) => Place::Word(number.try_into().ok().context("words count from 1")?),
            (_, heading) if heading == "none" => Place::Nowhere,
            (_, heading) => {
                ensure!(!heading.is_empty(), FORM);
                Place::Heading(heading)
            }
        };
        Ok(ColumnChoice { role: role.context(FORM)?, place })
    }
}

/// The flag that puts `part` in the column `title`, as a shell takes it. The punctuation of a title
/// does not count, so an apostrophe is left out.
pub fn suggest(part: &str, title: &str) -> String {
    format!("--column '{part}={}'", title.replace('\'', ""))
}

/// All the choices that were made for one import.
#[derive(Clone, Copy)]
pub struct Choices<'a>(pub &'a [ColumnChoice]);

impl<'a> Choices<'a> {
    /// Whether the operator has said where the part that `role` gives is, or that it is nowhere.
    pub fn covers(self, role: Role) -> bool {
        self.0.iter().any(|choice| choice.role.part() == role.part())
    }

    /// Returns the role that the operator gave to `heading`.
    pub fn role_of(self, heading: &str) -> Option<Role> {
        let names =
            |place: &Place| matches!(place, Place::Heading(own) if *own == normalize(heading));
        self.0.iter().find(|choice| names(&choice.place)).map(|choice| choice.role)
    }

    /// Returns the role of `heading`, to which the vocabulary gives the role `usual`.
    pub fn overrule(self, heading: &str, usual: Role) -> Role {
        self.role_of(heading).unwrap_or(if self.covers(usual) { Role::Unused } else { usual })
    }

    /// The roles that the operator gave to words by number, each with that number.
    pub fn numbered(self) -> impl Iterator<Item = (Role, isize)> + 'a {
        self.0.iter().filter_map(|choice| match choice.place {
            Place::Word(number) => Some((choice.role, number.get())),
            _ => None,
        })
    }

    /// The roles that the operator gave to headings, each with that heading.
    pub fn headed(self) -> impl Iterator<Item = (Role, &'a str)> {
        self.0.iter().filter_map(|choice| match &choice.place {
            Place::Heading(heading) => Some((choice.role, &**heading)),
            _ => None,
        })
    }
}
