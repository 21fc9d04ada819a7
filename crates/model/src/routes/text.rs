//! Turning a file's bytes into lines: its encoding, its line ends and its comments.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::Path;

use anyhow::{Context, Result, bail};
use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;

pub const MAX_LINE: usize = 256 << 10;

/// Opens a file, or stdin for `-`. Also returns the name by which messages refer to the input.
pub fn open(path: &Path) -> Result<(Box<dyn Read + Send>, String)> {
    if path == Path::new("-") {
        return Ok((Box::new(io::stdin()), "stdin".into()));
    }
    let file = File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
    Ok((Box::new(file), path.display().to_string()))
}

/// Wraps `input` so that every line ends in one LF. The text is converted to UTF-8 if it has a BOM,
/// looks like UTF-16, or has its `encoding` given. Any other code page is left to [`decode`],
/// because it rarely affects a cell that matters.
pub fn lines(
    mut input: impl Read,
    encoding: Option<&'static Encoding>,
) -> Result<BufReader<impl Read>> {
    let mut head = Vec::new();
    input.by_ref().take(4).read_to_end(&mut head)?;
    let unmarked = match head[..] {
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            bail!("it is a workbook or an archive; save it as CSV")
        }
        [0x1f, 0x8b, ..] => bail!("it is compressed; unpack it with gunzip"),
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => bail!("it is UTF-32; save it as UTF-8"),
        [1..=255, 0, 1..=255, 0] => Some(UTF_16LE),
        [0, 1..=255, 0, 1..=255] => Some(UTF_16BE),
        _ => None,
    };
    let mut decoder = DecodeReaderBytesBuilder::new();
    decoder.encoding(encoding.or(unmarked)).bom_override(true).strip_bom(true).utf8_passthru(true);
    let input = decoder.build(Cursor::new(head).chain(input));
    Ok(BufReader::with_capacity(64 << 10, LineEnds { input, after_cr: false, open_line: 0 }))
}

/// Decodes `bytes` as UTF-8. If that fails, decodes them as Windows-1252 and sets `guessed`.
pub fn decode<'a>(bytes: &'a [u8], guessed: &mut bool) -> Cow<'a, str> {
    str::from_utf8(bytes).map(Cow::from).unwrap_or_else(|_| {
        *guessed = true;
        WINDOWS_1252.decode_without_bom_handling(bytes).0
    })
}

/// A reader that turns CR and CRLF into LF, ends the last line, and refuses an overlong line.
struct LineEnds<R> {
    input: R,
    after_cr: bool,
    /// The number of bytes read since the last line end.
    open_line: usize,
}

impl<R: Read> Read for LineEnds<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let mut len = self.input.read(buffer)?;
            if len == 0 {
                return (&b"\n"[..std::mem::take(&mut self.open_line).min(1)]).read(buffer);
            }
            if self.after_cr || buffer[..len].contains(&b'\r') {
                len = self.convert_to_lf(&mut buffer[..len]);
            }
            let last = buffer[..len].iter().rposition(|&byte| byte == b'\n');
            self.open_line = last.map_or(self.open_line + len, |end| len - end - 1);
            if self.open_line > MAX_LINE {
                return Err(io::Error::other(format!("a line is longer than {MAX_LINE} bytes")));
            }
            if len > 0 {
                return Ok(len);
            }
        }
    }
}

impl<R> LineEnds<R> {
    fn convert_to_lf(&mut self, bytes: &mut [u8]) -> usize {
        let mut kept = 0;
        for at in 0..bytes.len() {
            let byte = bytes[at];
            if !(std::mem::replace(&mut self.after_cr, byte == b'\r') && byte == b'\n') {
                bytes[kept] = if byte == b'\r' { b'\n' } else { byte };
                kept += 1;
            }
        }
        kept
    }
}

/// Whether a line is a comment, which starts with `#`. A spreadsheet's error value, such as `#N/A`,
/// does not start a comment.
pub fn is_comment(line: &[u8]) -> bool {
    const ERROR_VALUES: [&str; 8] =
        ["N/A", "REF!", "VALUE!", "DIV/0!", "NAME?", "NUM!", "NULL!", "SPILL!"];
    let rest = line.trim_ascii_start().strip_prefix(b"#");
    rest.is_some_and(|rest| !ERROR_VALUES.iter().any(|value| rest.starts_with(value.as_bytes())))
}

/// A reader that replaces each comment with an empty line, so that a quote in a comment does not
/// open a quoted cell.
pub struct Uncommented<R> {
    input: R,
    lines: Cursor<Vec<u8>>,
}

impl<R: BufRead> Uncommented<R> {
    pub fn new(input: R) -> Self {
        Uncommented { input, lines: Cursor::default() }
    }
}

impl<R: BufRead> Read for Uncommented<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.lines.fill_buf()?.is_empty() {
            let mut lines = Vec::new();
            self.input.by_ref().take(buffer.len() as u64).read_to_end(&mut lines)?;
            self.input.read_until(b'\n', &mut lines)?;
            if lines.contains(&b'#') {
                let keep = |line| if is_comment(line) { &b"\n"[..] } else { line };
                lines =
                    lines.split_inclusive(|&byte| byte == b'\n').flat_map(keep).copied().collect();
            }
            self.lines = Cursor::new(lines);
        }
        self.lines.read(buffer)
    }
}
