use std::borrow::Cow;
use std::hash::BuildHasher;
use std::io::{BufRead, Cursor, Read};
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use arrayvec::ArrayVec;
use csv::ByteRecord;
use encoding_rs::Encoding;
use hashbrown::hash_table::{Entry, HashTable};
use hashbrown::{DefaultHashBuilder, HashMap};

use super::layout::Layout;
use super::{ActionIndex, Problems, Routes, Row, cell, text};
use crate::action::PortName;
use crate::name::{Field, MAX_FIELDS, Match};

/// The lines, not counting comments and empty ones, in which a header is looked for.
const HEAD: usize = 40;

/// What is known of a file before it is read.
#[derive(Clone, Default)]
pub struct Expect {
    pub fields: Option<Match>,
    /// The header may name no other field than those.
    pub exact: bool,
    /// The switches whose columns to read.
    pub switches: Vec<PortName>,
    pub encoding: Option<&'static Encoding>,
}

impl Routes {
    /// Reads a file, or stdin for `-`.
    pub fn open(path: &Path, expect: &Expect) -> Result<Routes> {
        let (input, source) = text::open(path)?;
        Routes::read(input, &source, expect)
    }

    pub fn read(input: impl Read, source: &str, expect: &Expect) -> Result<Routes> {
        let unreadable = || format!("cannot read {source}");
        let mut input = text::lines(input, expect.encoding).with_context(unreadable)?;
        let Head { bytes, lines, declared } = Head::read(&mut input).with_context(unreadable)?;
        let layout = Layout::find(&lines, declared.map(|(_, delimiter)| delimiter), expect)
            .map_err(|(line, error)| anyhow!("{source}:{line}: {error:#}"))?;
        if let ignored @ [_, ..] = &layout.ignored()[..] {
            log::warn!(
                "{source}: the match is {}; these columns are not read: {}",
                layout.fields,
                ignored.join(", ")
            );
        }

        // Titles go unparsed, since they may open a quote.
        let skipped = layout
            .header
            .as_ref()
            .map(|header| header.0)
            .or(declared.map(|(line, _)| line))
            .unwrap_or(0);
        let start: usize = bytes
            .split_inclusive(|&byte| byte == b'\n')
            .take(skipped as usize)
            .map(<[u8]>::len)
            .sum();
        let mut csv = cell::reader(
            text::Uncommented::new(Cursor::new(&bytes[start..]).chain(input)),
            layout.delimiter,
        );

        let (mut parser, mut problems) = (Parser::new(source, &layout), Problems::new(source));
        let mut record = ByteRecord::new();
        while csv.read_byte_record(&mut record).with_context(unreadable)? {
            let breaks = record.as_slice().iter().filter(|&&byte| byte == b'\n').count() as u64;
            // Every line ends in LF, so a row runs into the end of the file only inside a quote.
            let unclosed = breaks > 0 && csv.is_done();
            let line = (u64::from(skipped) + csv.position().line()
                - breaks
                - u64::from(!csv.is_done())) as u32;
            if layout.delimiter == b' ' {
                cell::regroup(&mut record);
            }
            if unclosed {
                problems.add(line, "a quote opens here and never closes");
            } else if let Err(error) = parser.row(&record, line) {
                problems.add(line, error);
            }
        }
        if let Some(line) = parser.guessed {
            log::warn!(
                "{source}:{line}: this is not UTF-8, and is read as Windows-1252; --encoding names another"
            );
        }
        let mut routes = parser.routes;
        routes.drop_repeats(&mut problems);
        problems.into_result().map(|()| routes)
    }

    /// Keeps the first row of each name. Later ones must agree with it.
    fn drop_repeats(&mut self, problems: &mut Problems) {
        let hasher = DefaultHashBuilder::default();
        let mut firsts = HashTable::<Row>::with_capacity(self.rows.len());
        let mut rows = std::mem::take(&mut self.rows);
        rows.retain(|&row| {
            let (route, name) = (self.route(row), |row: &Row| self.names.get(row.index as usize));
            let rehash = |row: &Row| hasher.hash_one(name(row));
            let first = match firsts.entry(rehash(&row), |first| name(first) == route.name, rehash)
            {
                Entry::Occupied(first) => self.route(*first.get()),
                Entry::Vacant(place) => {
                    place.insert(row);
                    return true;
                }
            };
            if let Some(column) =
                (0..self.columns()).find(|&column| first.action(column) != route.action(column))
            {
                let [there, here] = [first, route].map(|route| {
                    route
                        .action(column)
                        .map_or("no action".into(), |action| format!("`{}`", self.actions[action]))
                });
                let name = self.fields.print(route.name);
                problems.add(
                    row.line,
                    format!(
                        "{name} has two actions: {here} here, and {there} on line {}; keep one",
                        first.line
                    ),
                );
            }
            false
        });
        self.rows = rows;
    }
}

/// The start of a file.
struct Head {
    bytes: Vec<u8>,
    /// The lines that say something, with their numbers.
    lines: Vec<(u32, Vec<u8>)>,
    /// A `sep=` line, and its delimiter.
    declared: Option<(u32, u8)>,
}

impl Head {
    fn read(input: &mut impl BufRead) -> Result<Head> {
        let mut head = Head { bytes: Vec::new(), lines: Vec::new(), declared: None };
        for number in 1.. {
            let start = head.bytes.len();
            if head.lines.len() == HEAD || input.read_until(b'\n', &mut head.bytes)? == 0 {
                break;
            }
            let line = &head.bytes[start..];
            ensure!(!line.contains(&0), "it is not text");
            let is_blank = line.iter().all(|byte| b" \t\n,;\"".contains(byte));
            match line.strip_prefix(b"\"").unwrap_or(line) {
                [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', delimiter, ..]
                    if head.lines.is_empty() =>
                {
                    head.declared = Some((number, *delimiter));
                }
                rest if is_blank || text::is_comment(rest) => {}
                _ => head.lines.push((number, line.into())),
            }
        }
        Ok(head)
    }
}

struct Parser<'a> {
    layout: &'a Layout,
    routes: Routes,
    /// Actions by their spellings, so that each is parsed once.
    spellings: HashMap<Box<[u8]>, Option<ActionIndex>>,
    name: Vec<u8>,
    /// The first line whose encoding was guessed.
    guessed: Option<u32>,
}

impl<'a> Parser<'a> {
    fn new(source: &str, layout: &'a Layout) -> Self {
        let routes = Routes {
            source: source.into(),
            fields: layout.fields.clone(),
            switches: layout.switches.clone(),
            actions: Default::default(),
            has_header: layout.header.is_some(),
            names: Default::default(),
            rows: Vec::new(),
            cells: Vec::new(),
        };
        Parser { layout, routes, spellings: HashMap::new(), name: Vec::new(), guessed: None }
    }

    fn row(&mut self, record: &ByteRecord, line: u32) -> Result<()> {
        let (start, mut guessed) = (self.routes.cells.len(), false);
        let parsed = self.parse(record, &mut guessed);
        if parsed.is_err() || self.layout.fields.fields() == [Field::Text] {
            let cells: Vec<_> = record.iter().map(|cell| text::decode(cell, &mut false)).collect();
            let cells: Vec<_> = cells.iter().map(|cell| cell::trim(cell)).collect();
            let is_header = self.layout.header.as_ref().is_some_and(|(_, header)| cells == *header);
            if is_header
                || cells.iter().all(|cell| cell.is_empty())
                || text::is_comment(cells[0].as_bytes())
            {
                self.routes.cells.truncate(start);
                return Ok(());
            }
        }
        parsed.inspect_err(|_| self.routes.cells.truncate(start))?;
        self.guessed = self.guessed.or(guessed.then_some(line));
        self.routes.rows.push(Row { index: self.routes.names.len().try_into()?, line });
        self.routes.names.push(&self.name);
        Ok(())
    }

    fn parse(&mut self, record: &ByteRecord, guessed: &mut bool) -> Result<()> {
        let layout = self.layout;
        let raw = |column: usize| record.get(column).unwrap_or_default();
        let cells: ArrayVec<Cow<str>, MAX_FIELDS> =
            layout.names.iter().map(|&column| text::decode(raw(column), guessed)).collect();
        let clean =
            if layout.fields.fields() == [Field::Text] { cell::clean_text } else { cell::clean };
        self.name.clear();
        layout.fields.parse_cells(cells.iter().map(|cell| clean(cell)), &mut self.name)?;

        for &column in &layout.actions {
            let action = match self.spellings.get(raw(column)) {
                Some(&action) => action,
                None => self.intern(raw(column), guessed)?,
            };
            ensure!(action.is_some() || layout.may_be_empty(column), "the action is missing");
            self.routes.cells.push(action);
        }
        let mut extra = record.iter().skip(layout.width()).map(<[u8]>::trim_ascii);
        ensure!(
            extra.find(|cell| !cell.is_empty()).is_none_or(|cell| cell.starts_with(b"#")),
            "the row has {} cells, but there are {} columns; give a header that names them all, and write copies as a+b",
            record.len(),
            layout.width()
        );
        if record.as_slice().contains(&b'\n') {
            self.check_quotes(record)?;
        }
        Ok(())
    }

    fn intern(&mut self, spelling: &[u8], guessed: &mut bool) -> Result<Option<ActionIndex>> {
        let text = text::decode(spelling, guessed);
        let text = cell::clean(text.split_once(" #").map_or(&text, |(action, _comment)| action));
        let action = (!text.is_empty()).then(|| text.parse()).transpose()?;
        let index = action.and_then(|action| {
            ActionIndex::new(self.routes.actions.insert_full(action).0 as u32 + 1)
        });
        self.spellings.insert(spelling.into(), index);
        Ok(index)
    }

    /// A note may span lines; but two stray quotes would swallow the routes between them.
    fn check_quotes(&self, record: &ByteRecord) -> Result<()> {
        let mut inner = record.iter().flat_map(|cell| cell.split(|&byte| byte == b'\n').skip(1));
        ensure!(
            !inner.any(|line| self.layout.reads(line)),
            "a quote opens here and takes in the routes below; close it"
        );
        Ok(())
    }
}
