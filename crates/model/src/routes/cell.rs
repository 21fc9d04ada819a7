//! Splitting a row of a routes file into cells, and removing what editors and spreadsheets wrap the
//! cells in.

use std::io::Read;

use csv::ByteRecord;

pub fn reader<R: Read>(input: R, delimiter: u8) -> csv::Reader<R> {
    let mut builder = csv::ReaderBuilder::new();
    builder.delimiter(delimiter).has_headers(false).flexible(true).buffer_capacity(64 << 10);
    builder.from_reader(input)
}

/// Rebuilds the cells of a row whose delimiter is a space. A run of spaces or tabs counts as one
/// delimiter, and the words around `+`, `|`, `*` or `via` are joined into one action.
pub fn regroup(record: &mut ByteRecord) {
    let mut cells: Vec<Vec<u8>> = Vec::new();
    let mut after_operator = false;
    let words = record
        .iter()
        .flat_map(|cell| cell.split(|&byte| byte == b'\t'))
        .filter(|word| !word.is_empty());
    for word in words.take_while(|word| !super::text::is_comment(word)) {
        let is_operator = matches!(word, b"+" | b"|" | b"*") || word.eq_ignore_ascii_case(b"via");
        match cells.last_mut() {
            Some(cell) if after_operator || is_operator => cell.extend([b" ", word].concat()),
            _ => cells.push(word.into()),
        }
        after_operator = is_operator;
    }
    *record = cells.into();
}

pub fn trim(cell: &str) -> &str {
    cell.trim_matches(|c: char| {
        c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '\u{1a}')
    })
}

/// Strips a cell of stray spaces, of the quotes that such spaces hid from the CSV reader, and of
/// the `'` or `="…"` that tells a spreadsheet to keep the cell as text.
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

/// Whether free text must be written after an apostrophe, so that it is neither taken for a formula
/// nor trimmed.
pub fn needs_apostrophe(text: &str) -> bool {
    text.starts_with(['=', '+', '-', '@', '\'', '"', '#']) || trim(text) != text
}

/// Strips a cell of free text. This removes less than [`clean`] does, because a quote or an
/// apostrophe may be part of the text.
pub fn clean_text(cell: &str) -> &str {
    let escaped = cell.strip_prefix('\'').filter(|text| needs_apostrophe(text));
    let quoted =
        || trim(cell).strip_prefix('"')?.strip_suffix('"').filter(|_| !cell.starts_with('"'));
    escaped.or_else(quoted).unwrap_or(trim(cell))
}
