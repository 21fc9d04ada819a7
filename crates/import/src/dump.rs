//! What has been read of a dump so far: its rows, and the columns that they came from.

use anyhow::{Context, Result, bail};
use indexmap::{IndexMap, IndexSet};

use super::choices::Choices;
use super::entry::{Entry, Given};
use super::lines::Found;
use super::row::{Kind, Read, Row};
use super::vocabulary::normalize;

/// The most sources of parts that are remembered for one kind of table.
const MAX_SOURCES: usize = 32;

pub struct Dump<'a> {
    pub choices: Choices<'a>,
    pub given: Given<'a>,
    /// Each row, with the number of its line or of its entry in JSON.
    pub rows: Vec<(u32, Read)>,
    pub is_json: bool,
    /// The VNI that a line above the rows has named.
    pub vni: Option<u32>,
    sources: IndexMap<Kind, IndexSet<Source>>,
}

/// Where parts of routes were read.
#[derive(PartialEq, Eq, Hash)]
enum Source {
    /// A part, and the title of its column.
    Column(&'static str, String),
    /// An account of a form of line that has no columns.
    Form(&'static str),
}

impl<'a> Dump<'a> {
    pub fn new(choices: Choices<'a>, given: Given<'a>) -> Self {
        Dump {
            choices,
            given,
            rows: Vec::new(),
            is_json: false,
            vni: None,
            sources: IndexMap::new(),
        }
    }

    /// Adds a row that has a form of its own.
    pub fn add_row(&mut self, number: u32, (kind, form, read): Found) {
        self.sources.entry(kind).or_default().insert(Source::Form(form));
        self.rows.push((number, read));
    }

    /// Adds the row of an entry. Fails if the entry is ambiguous.
    pub fn add_entry(&mut self, number: u32, entry: &Entry) -> Result<()> {
        let unit = if self.is_json { "entry" } else { "line" };
        let read = entry.read(self.given).with_context(|| format!("{unit} {number}"))?;
        let read = read.map(|row| Row { vni: row.vni.or(self.vni), ..row });
        let sources = self.sources.entry(entry.kind).or_default();
        for cell in entry.sources().take(MAX_SOURCES.saturating_sub(sources.len())) {
            sources
                .insert(Source::Column(cell.role.part().unwrap_or_default(), cell.title.clone()));
        }
        self.rows.push((number, read));
        Ok(())
    }

    pub fn leave_out(&mut self, number: u32, reason: &str) {
        self.rows.push((number, Err(reason.into())));
    }

    /// Fails if the operator named a column from which nothing was read.
    pub fn check_choices(&self) -> Result<()> {
        for (role, heading) in self.choices.headed() {
            let is_chosen = |source: &Source| match source {
                Source::Column(_, title) => normalize(title) == heading,
                Source::Form(_) => false,
            };
            if !self.sources.values().flatten().any(is_chosen) {
                let part = role.part().unwrap_or_default();
                bail!(
                    "no row has a {part} under the heading that --column names; give the whole \
                     heading, or the number of a word as in --column {part}=2"
                );
            }
        }
        Ok(())
    }

    /// Says in words what each kind of table in the dump is, and which columns were read.
    pub fn readings(&self) -> Vec<String> {
        let phrase = |source: &Source| match source {
            Source::Column(part, title) if title.is_empty() => {
                format!("the {part} found by its shape")
            }
            Source::Column(part, title) => format!("the {part} from `{title}`"),
            Source::Form(form) => form.to_string(),
        };
        let format = if self.is_json { " in JSON" } else { "" };
        let reading = |(kind, sources): (&Kind, &IndexSet<Source>)| {
            format!(
                "{}{format}, with {}",
                kind.name(),
                Vec::from_iter(sources.iter().map(phrase)).join(", ")
            )
        };
        self.sources.iter().filter(|(_, sources)| !sources.is_empty()).map(reading).collect()
    }
}
