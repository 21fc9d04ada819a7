//! Encoding and decoding of strings. A string is a little-endian 16-bit length,
//! followed by that many bytes of UTF-8.

use anyhow::{Context, Result};
use bytes::{Buf, BufMut};

pub fn put_text(out: &mut Vec<u8>, text: &str) {
    out.put_u16_le(text.len().try_into().expect("actions, matches and names of ports are short"));
    out.put_slice(text.as_bytes());
}

pub fn take_text<'a>(bytes: &mut &'a [u8]) -> Result<&'a str> {
    let len = bytes.try_get_u16_le()?;
    Ok(str::from_utf8(bytes.split_off(..len.into()).context("a text is cut short")?)?)
}
