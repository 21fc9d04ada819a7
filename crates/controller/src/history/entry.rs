//! One change of the history, and the texts under which a store holds it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::SystemTime;

use anyhow::{Result, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD as BASE64;
use bytes::Bytes;
use prost::Message;

use super::page::{Kind, Page, PageWriter};
use crate::counts::EditCounts;

/// The bytes of an entry that one text holds. With its key, that text fits 64 KiB of the store.
const PART: usize = 48_000;

/// An entry takes about as much room as this many of its rows.
const OVERHEAD: u64 = 20;

#[derive(Message)]
pub struct Entry {
    #[prost(uint64, tag = "1")]
    pub version: u64,
    /// Milliseconds since 1970.
    #[prost(uint64, tag = "2")]
    pub time: u64,
    #[prost(string, tag = "3")]
    pub who: String,
    #[prost(uint64, tag = "4")]
    pub added: u64,
    #[prost(uint64, tag = "5")]
    pub changed: u64,
    #[prost(uint64, tag = "6")]
    pub removed: u64,
    #[prost(uint64, tag = "7")]
    rows: u64,
    #[prost(bytes = "bytes", repeated, tag = "8")]
    pages: Vec<Bytes>,
}

/// The text of each thing of one kind, by its name.
pub type Described = BTreeMap<String, String>;

/// The rows of a change that has no version yet.
#[derive(Default)]
pub struct Recording {
    pub counts: EditCounts,
    rows: usize,
    pages: Vec<Bytes>,
}

impl Recording {
    pub fn add(&mut self, writer: PageWriter) {
        self.rows += writer.rows;
        self.pages.extend(writer.finish());
    }

    /// Records each thing whose text differs between `old` and `new`.
    pub fn add_differences(&mut self, kind: Kind, switch: &str, [old, new]: [Described; 2]) {
        let mut writer = PageWriter::new(kind, switch);
        for name in BTreeSet::from_iter(old.keys().chain(new.keys())) {
            let [before, after] = [&old, &new].map(|texts| texts.get(name).map(String::as_str));
            if before != after {
                writer.push(name.as_bytes(), before, after);
                self.counts.count(before, after);
            }
        }
        self.add(writer);
    }

    /// Returns `None` if nothing has been recorded.
    pub fn into_entry(self, version: u64, who: String) -> Option<Entry> {
        (self.rows > 0).then(|| Entry {
            version,
            time: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64,
            who,
            added: self.counts.added as u64,
            changed: self.counts.changed as u64,
            removed: self.counts.removed as u64,
            rows: self.rows as u64,
            pages: self.pages,
        })
    }
}

impl Entry {
    /// What the entry counts for in the limit on the history.
    pub(super) fn weight(&self) -> u64 {
        self.rows.max(OVERHEAD)
    }

    pub fn page_count(&self) -> usize {
        self.pages.len()
    }

    pub fn page(&self, index: usize) -> Page {
        Page::from_bytes(&self.pages[index]).expect("each page has been checked")
    }

    pub fn pages(&self) -> impl Iterator<Item = Page> {
        (0..self.pages.len()).map(|index| self.page(index))
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = String> {
        let parts = self.encoded_len().div_ceil(PART);
        (0..parts).map(|part| format!("{:016x} {part:08x}", self.version))
    }

    pub(super) fn texts(&self) -> Vec<String> {
        self.encode_to_vec().chunks(PART).map(|part| BASE64.encode(part)).collect()
    }

    /// Appends the bytes of one of the [`Self::texts`].
    pub(super) fn read_text(text: &str, bytes: &mut Vec<u8>) -> Result<()> {
        Ok(BASE64.decode_vec(text, bytes)?)
    }

    pub(super) fn from_bytes(bytes: Vec<u8>) -> Result<Entry> {
        let entry = Entry::decode(Bytes::from(bytes.into_boxed_slice()))?;
        let mut rows = 0;
        for page in &entry.pages {
            rows += Page::from_bytes(page)?.rows().count() as u64;
        }
        ensure!(rows > 0 && rows == entry.rows, "a change is cut short");
        Ok(entry)
    }
}
