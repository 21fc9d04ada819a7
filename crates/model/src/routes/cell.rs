//! From a row of a file to its cells, less what editors and spreadsheets wrap them in.

use std::io::Read;

use csv::ByteRecord;

pub fn reader<R: Read>(input: R, delimiter: u8) -> csv::Reader<R> {
    let mut builder = csv::ReaderBuilder::new();
    builder.delimiter(delimiter).has_headers(false).flexible(true).buffer_capacity(64 << 10);
    builder.from_reader(input)
}

/// Where spaces part the cells, a run of them counts once, and an action may have some inside.
pub fn regroup(record: &mut ByteRecord) {
    let mut cells: Vec<Vec<u8>> = Vec::new();
    let mut joins = false;
    let words = record
        .iter()
        .flat_map(|cell| cell.split(|&byte| byte == b'\t'))
        .filter(|word| !word.is_empty());
    for word in words.take_while(|word| !super::text::is_comment(word)) {
        let is_joint = matches!(word, b"+" | b"|" | b"*") || word.eq_ignore_ascii_case(b"via");
        match cells.last_mut() {
            Some(cell) if joins || is_joint => cell.extend([b" ", word].concat()),
            _ => cells.push(word.into()),
        }
        joins = is_joint;
    }
    *record = cells.into();
}

pub fn trim(cell: &str) -> &str {
    cell.trim_matches(|c: char| {
        c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '\u{1a}')
    })
}

/// A cell without stray spaces, the quotes that those hid from the CSV reader, or the marks by which
/// spreadsheets are told to keep it as text.
#[inline]
pub fn clean(cell: &str) -> &str {
    if let [first, .., last] = cell.as_bytes()
        && first.is_ascii_alphanumeric()
        && last.is_ascii_alphanumeric()
    {
        return cell;
    }
    let cell = trim(cell);
    let between = |open, close| cell.strip_prefix(open)?.strip_suffix(close);
    trim(
        between("\"", '"')
            .or(between("=\"", '"'))
            .or(between("'", '\''))
            .or(cell.strip_prefix('\''))
            .unwrap_or(cell),
    )
}

/// Whether free text must be written after an apostrophe, lest it be taken for a formula or trimmed.
pub fn needs_mark(text: &str) -> bool {
    text.starts_with(['=', '+', '-', '@', '\'', '"', '#']) || trim(text) != text
}

/// As [`clean`], for free text, in which less can be taken for wrapping.
pub fn clean_text(cell: &str) -> &str {
    let marked = cell.strip_prefix('\'').filter(|text| needs_mark(text));
    let quoted =
        || trim(cell).strip_prefix('"')?.strip_suffix('"').filter(|_| !cell.starts_with('"'));
    marked.or_else(quoted).unwrap_or(trim(cell))
}
