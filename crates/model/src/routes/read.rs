//! The parser of routes files, which turns rows into [`Routes`] and reports errors by line.

use std::borrow::Cow;
use std::hash::BuildHasher;
use std::io::{BufRead, Cursor, Read};
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use arrayvec::ArrayVec;
use csv::ByteRecord;
use hashbrown::{DefaultHashBuilder, HashMap};

use super::contents::{ActionIndex, Routes, Row};
use super::errors::LineErrors;
use super::layout::Layout;
use super::options::ReadOptions;
use super::{cell, text};
use crate::name::{Field, MAX_FIELDS};

/// How many lines are searched for a header, not counting comments and empty lines.
const HEAD_LINES: usize = 40;

/// A sentinel line that is appended to every file. It reads as an empty row, unless an unclosed
/// quote makes it part of a cell.
const SENTINEL_LINE: &[u8] = b"\x1a\n";

impl Routes {
    /// Reads a file, or stdin for `-`.
    pub fn open(path: &Path, options: &ReadOptions) -> Result<Routes> {
        let (input, source) = text::open(path)?;
        Routes::read(input, &source, options)
    }

    pub fn read(input: impl Read, source: &str, options: &ReadOptions) -> Result<Routes> {
        let unreadable = || format!("cannot read {source}");
        let mut input = text::lines(input, options.encoding).with_context(unreadable)?;
        let Head { bytes, lines, declared } = Head::read(&mut input).with_context(unreadable)?;
        let layout = Layout::find(&lines, declared.map(|(_, delimiter)| delimiter), options)
            .map_err(|(line, error)| anyhow!("{source}:{line}: {error:#}"))?;
        // The lines up to the header are not parsed as CSV, because a title may open a quote.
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
        let rows = text::Uncommented::new(Cursor::new(&bytes[start..]).chain(input));
        let mut csv = cell::reader(rows.chain(SENTINEL_LINE), layout.delimiter);

        let (mut parser, mut errors) = (Parser::new(source, &layout), LineErrors::new(source));
        let mut record = ByteRecord::new();
        while csv.read_byte_record(&mut record).with_context(unreadable)? {
            let breaks = record.as_slice().iter().filter(|&&byte| byte == b'\n').count() as u64;
            let unclosed = record.as_slice().ends_with(SENTINEL_LINE);
            let line =
                (u64::from(skipped) + csv.position().line() - breaks - u64::from(!unclosed)) as u32;
            if layout.delimiter == b' ' {
                cell::regroup(&mut record);
            }
            if unclosed {
                errors.add(line, "a quote opens here and never closes");
            } else if let Err(error) = parser.row(&record, line) {
                errors.add(line, error);
            }
        }
        let mut routes = parser.routes;
        if let ignored @ [_, ..] = &layout.ignored()[..] {
            routes.warn(format!(
                "{source}: the match is {}; these columns are not read: {}",
                layout.fields,
                ignored.join(", ")
            ));
        }
        if let Some(line) = parser.guessed {
            routes.warn(format!(
                "{source}:{line}: this line is not UTF-8, and is read as Windows-1252; use \
                 --encoding to name another encoding"
            ));
        }
        routes.drop_repeats(&mut errors);
        errors.into_result().map(|()| routes)
    }

    /// Keeps only the first row of each name. A later row with different actions is an error.
    fn drop_repeats(&mut self, errors: &mut LineErrors) {
        // Sorting by hash brings repeats together without the cache misses of a large hash table.
        let hasher = DefaultHashBuilder::default();
        let key = |index: usize| hasher.hash_one(self.names.get(index)) << 32 | index as u64;
        let mut keys: Vec<_> = (0..self.rows.len()).map(key).collect();
        keys.sort_unstable();

        let mut repeats = Vec::new();
        for same_hash in
            keys.chunk_by(|x, y| x >> 32 == y >> 32).filter(|same_hash| same_hash.len() > 1)
        {
            let mut firsts = HashMap::new();
            for index in same_hash.iter().map(|&key| key as u32) {
                let first = *firsts.entry(self.names.get(index as usize)).or_insert(index);
                repeats.extend((first != index).then_some((index, first)));
            }
        }
        repeats.sort_unstable();
        for &(index, first) in &repeats {
            let [route, first] = [index, first].map(|index| self.route(self.rows[index as usize]));
            if let Some(column) =
                (0..self.columns()).find(|&at| first.action(at) != route.action(at))
            {
                let [here, there] = [route, first].map(|route| {
                    route
                        .action(column)
                        .map_or("no action".into(), |action| format!("`{}`", self.actions[action]))
                });
                let (name, line) = (self.fields.print(route.name), first.line);
                errors.add(
                    route.line,
                    format!(
                        "{name} has two actions: {here} here, and {there} on line {line}; keep one"
                    ),
                );
            }
        }
        let mut repeats = repeats.into_iter().peekable();
        self.rows.retain(|row| repeats.next_if(|&(index, _)| index == row.index).is_none());
    }
}

/// The start of a file.
struct Head {
    bytes: Vec<u8>,
    /// The lines that are neither empty nor comments, with their numbers.
    lines: Vec<(u32, Vec<u8>)>,
    /// The number of the `sep=` line, if there is one, and the delimiter that it declares.
    declared: Option<(u32, u8)>,
}

impl Head {
    fn read(input: &mut impl BufRead) -> Result<Head> {
        let mut head = Head { bytes: Vec::new(), lines: Vec::new(), declared: None };
        for number in 1.. {
            let start = head.bytes.len();
            if head.lines.len() == HEAD_LINES || input.read_until(b'\n', &mut head.bytes)? == 0 {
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
    /// The action of each spelling seen so far, so that each spelling is parsed only once.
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
            warnings: Vec::new(),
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
        if let Some(heading) = layout.first_missing(record.len()) {
            bail!(
                "the row is cut short before the column `{heading}`; an empty cell still needs its \
                 delimiter"
            );
        }
        let mut extra = record.iter().skip(layout.width()).map(<[u8]>::trim_ascii);
        ensure!(
            extra.find(|cell| !cell.is_empty()).is_none_or(|cell| cell.starts_with(b"#")),
            "the row has {} cells, but there are {} columns; give a header that names them all, \
             and write copies as a+b",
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

    /// Refuses a quoted cell that contains a route. A note may span lines, but two stray quotes
    /// would hide the routes between them.
    fn check_quotes(&self, record: &ByteRecord) -> Result<()> {
        let mut inner = record.iter().flat_map(|cell| cell.split(|&byte| byte == b'\n').skip(1));
        ensure!(
            !inner.any(|line| self.layout.is_route(line)),
            "a quote opens here and takes in the routes below; close it"
        );
        Ok(())
    }
}
