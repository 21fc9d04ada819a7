//! Runs, which are sorted lists of writes in a compact encoding. docs/formats.md describes it.

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use hashbrown::HashMap;
use prost::encoding::{decode_varint, encode_varint};

/// No name has more bytes than this.
const MAX_NAME: usize = 1 << 16;

/// A name, with its new text or with `None` to remove the name.
pub type Write<'a> = (&'a [u8], Option<&'a str>);

/// Writes to distinct names, in the order of those names.
#[derive(Clone)]
pub struct Run(Bytes);

impl Run {
    /// Sorts `writes`. A later write to a name overrides an earlier one.
    pub fn of<'a>(writes: impl Iterator<Item = Write<'a>>) -> Run {
        let (mut writes, mut run) = (Vec::from_iter(writes), RunWriter::default());
        writes.sort_by_key(|&(name, _)| name);
        writes.chunk_by(|x, y| x.0 == y.0).for_each(|same| run.push(same[same.len() - 1]));
        run.finish()
    }

    pub fn from_bytes(bytes: Bytes) -> Result<Run> {
        let mut cursor = Cursor::new(&bytes);
        while cursor.advance()? {}
        Ok(Run(bytes))
    }

    /// The different texts that the run writes.
    pub fn texts(&self) -> impl Iterator<Item = &str> {
        let mut cursor = Cursor::new(&self.0);
        while cursor.step() {}
        cursor.texts.into_iter().flatten()
    }

    pub fn bytes(&self) -> &Bytes {
        &self.0
    }
}

#[derive(Default)]
pub struct RunWriter {
    bytes: Vec<u8>,
    last: Vec<u8>,
    /// The number of each text so far, counting from one.
    texts: HashMap<String, u64>,
}

impl RunWriter {
    /// Appends a write, whose name must sort after the last one.
    pub fn push(&mut self, (name, text): Write) {
        let shared = name.iter().zip(&self.last).take_while(|(x, y)| x == y).count();
        encode_varint(shared as u64, &mut self.bytes);
        self.put(&name[shared..]);
        name.clone_into(&mut self.last);

        let next = self.texts.len() as u64 + 1;
        let number = text.map_or(0, |text| *self.texts.entry_ref(text).or_insert(next));
        encode_varint(number, &mut self.bytes);
        text.iter().filter(|_| number == next).for_each(|text| self.put(text.as_bytes()));
    }

    fn put(&mut self, bytes: &[u8]) {
        encode_varint(bytes.len() as u64, &mut self.bytes);
        self.bytes.extend_from_slice(bytes);
    }

    pub fn finish(self) -> Run {
        Run(self.bytes.into_boxed_slice().into())
    }
}

struct Cursor<'a> {
    rest: &'a [u8],
    texts: Vec<Option<&'a str>>,
    name: Vec<u8>,
    /// `None` before the first write.
    text: Option<Option<&'a str>>,
}

impl<'a> Cursor<'a> {
    fn new(bytes: &'a [u8]) -> Self {
        Cursor { rest: bytes, texts: vec![None], name: Vec::new(), text: None }
    }

    /// Moves to the next write, and returns whether there is one.
    fn advance(&mut self) -> Result<bool> {
        if self.rest.is_empty() {
            return Ok(false);
        }
        let (shared, suffix) = (decode_varint(&mut self.rest)? as usize, self.take()?);
        let replaced = self.name.get(shared..).context("a name shares too much")?;
        ensure!(suffix > replaced || self.text.is_none(), "the names are out of order");
        ensure!(shared + suffix.len() <= MAX_NAME, "a name is too long");
        self.name.truncate(shared);
        self.name.extend_from_slice(suffix);

        let number = decode_varint(&mut self.rest)? as usize;
        if number == self.texts.len() {
            let text = str::from_utf8(self.take()?)?;
            self.texts.push(Some(text));
        }
        self.text = Some(*self.texts.get(number).context("a text is not defined")?);
        Ok(true)
    }

    fn take(&mut self) -> Result<&'a [u8]> {
        let len = decode_varint(&mut self.rest)? as usize;
        self.rest.split_off(..len).context("a run is cut short")
    }

    fn step(&mut self) -> bool {
        self.advance().expect("a run is checked when it is made")
    }
}

/// Reads several runs as one. A later run overrides an earlier one.
pub struct Merge<'a> {
    cursors: Vec<Cursor<'a>>,
    name: Vec<u8>,
}

impl<'a> Merge<'a> {
    pub fn new(runs: &'a [Run]) -> Self {
        let mut cursors: Vec<_> = runs.iter().rev().map(|run| Cursor::new(&run.0)).collect();
        cursors.retain_mut(Cursor::step);
        Merge { cursors, name: Vec::new() }
    }

    pub fn next_write(&mut self) -> Option<(&[u8], Option<&'a str>)> {
        let latest = self.cursors.iter().min_by_key(|cursor| &cursor.name)?;
        let text = latest.text?;
        self.name.clone_from(&latest.name);
        self.cursors.retain_mut(|cursor| cursor.name != self.name || cursor.step());
        Some((&self.name, text))
    }
}
