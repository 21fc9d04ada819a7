//! Pages, which hold some rows of one change. docs/formats.md describes their encoding.

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use hashbrown::HashMap;
use prost::Message;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// A page is full at this many rows, or at this many bytes of names and texts.
const MAX_ROWS: usize = 8192;
const MAX_BYTES: usize = 256 << 10;

/// What the rows of a page are about.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema, prost::Enumeration)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Route = 0,
    Default = 1,
    Member = 2,
    Check = 3,
    Service = 4,
    Switch = 5,
}

/// One thing that has changed. `None` means that it did not exist, or no longer does.
#[derive(Clone, Copy)]
pub struct Row<'a> {
    pub name: &'a [u8],
    pub before: Option<&'a str>,
    pub after: Option<&'a str>,
}

#[derive(Message)]
pub struct Page {
    #[prost(enumeration = "Kind", tag = "1")]
    kind: i32,
    /// The switch that has the routes or the defaults.
    #[prost(string, tag = "2")]
    pub switch: String,
    #[prost(string, repeated, tag = "3")]
    texts: Vec<String>,
    #[prost(bytes = "vec", tag = "4")]
    names: Vec<u8>,
    /// For each row, the length of its name and the numbers of its two texts, counting from one.
    #[prost(uint32, repeated, tag = "5")]
    rows: Vec<u32>,
}

impl Page {
    pub fn from_bytes(bytes: &[u8]) -> Result<Page> {
        let page = Page::decode(bytes)?;
        Kind::try_from(page.kind).ok().context("a page is of an unknown kind")?;
        let (rows, rest) = page.rows.as_chunks();
        let name_bytes: usize = rows.iter().map(|&[len, _, _]| len as usize).sum();
        let has_texts =
            rows.iter().all(|&[_, before, after]| before.max(after) as usize <= page.texts.len());
        ensure!(
            rest.is_empty() && name_bytes == page.names.len() && has_texts,
            "a page is damaged"
        );
        Ok(page)
    }

    pub fn rows(&self) -> impl Iterator<Item = Row<'_>> {
        let text = |number: u32| Some(self.texts[number.checked_sub(1)? as usize].as_str());
        let mut names = &self.names[..];
        self.rows.as_chunks().0.iter().map(move |&[len, before, after]| {
            let name = names.split_off(..len as usize).expect("the page has been checked");
            Row { name, before: text(before), after: text(after) }
        })
    }
}

/// Writes rows of one kind, and of one switch, into as many pages as they need.
pub struct PageWriter<'a> {
    page: Page,
    numbers: HashMap<&'a str, u32>,
    text_bytes: usize,
    pub(super) rows: usize,
    full: Vec<Bytes>,
}

impl<'a> PageWriter<'a> {
    pub fn new(kind: Kind, switch: &str) -> Self {
        let page = Page { kind: kind.into(), switch: switch.into(), ..Page::default() };
        PageWriter { page, numbers: HashMap::new(), text_bytes: 0, rows: 0, full: Vec::new() }
    }

    pub fn push(&mut self, name: &[u8], before: Option<&'a str>, after: Option<&'a str>) {
        let row = [name.len() as u32, self.number(before), self.number(after)];
        self.page.rows.extend(row);
        self.page.names.extend_from_slice(name);
        self.rows += 1;
        let bytes = self.page.names.len() + self.text_bytes;
        if self.page.rows.len() == 3 * MAX_ROWS || bytes >= MAX_BYTES {
            self.turn_page();
        }
    }

    fn number(&mut self, text: Option<&'a str>) -> u32 {
        let Some(text) = text else { return 0 };
        *self.numbers.entry(text).or_insert_with(|| {
            self.text_bytes += text.len();
            self.page.texts.push(text.into());
            self.page.texts.len() as u32
        })
    }

    fn turn_page(&mut self) {
        self.full.push(self.page.encode_to_vec().into());
        self.page.texts.clear();
        self.page.names.clear();
        self.page.rows.clear();
        self.numbers.clear();
        self.text_bytes = 0;
    }

    pub(super) fn finish(mut self) -> Vec<Bytes> {
        if !self.page.rows.is_empty() {
            self.turn_page();
        }
        self.full
    }
}
