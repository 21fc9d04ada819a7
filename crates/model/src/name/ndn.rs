//! Parsing and printing of NDN URIs. A name holds a URI as the TLVs of its components, exactly as a
//! packet carries them.

use std::fmt::Write;

use anyhow::{Context, Result, ensure};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use crate::text::number;
use frame::big_endian;
use frame::ndn::{put_tlv, take_tlv};

const GENERIC: u64 = 8;
const DIGESTS: [(&str, u64); 2] = [("sha256digest", 1), ("params-sha256", 2)];
const NUMBERS: [(&str, u64); 5] = [("seg", 50), ("off", 52), ("v", 54), ("t", 56), ("seq", 58)];
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

pub fn parse(uri: &str) -> Result<Vec<u8>> {
    let mut path = uri.strip_prefix("ndn:").unwrap_or(uri);
    if let Some(rest) = path.strip_prefix("//").filter(|_| path.len() < uri.len()) {
        path = rest.find('/').map_or("/", |authority| &rest[authority..]);
    }
    let path = path
        .strip_prefix('/')
        .with_context(|| format!("`{uri}` is not an NDN URI, because it does not start with /"))?;
    let mut name = Vec::new();
    for text in path.split_terminator('/') {
        let (kind, value) = component(text).with_context(|| format!("in `{uri}`"))?;
        put_tlv(&mut name, kind, &value);
    }
    Ok(name)
}

fn component(text: &str) -> Result<(u64, Vec<u8>)> {
    let Some((label, value)) = text.split_once('=') else { return Ok((GENERIC, unescape(text)?)) };
    let find = |kinds: &[(&str, u64)]| {
        kinds.iter().find(|(word, _)| *word == label).map(|&(_, kind)| kind)
    };
    if let Some(kind) = find(&DIGESTS) {
        let digest = hex::decode(value).ok().filter(|digest| digest.len() == 32);
        Ok((kind, digest.context("a digest is 64 hex digits")?))
    } else if let Some(kind) = find(&NUMBERS) {
        Ok((kind, integer(number(value, 64)?)))
    } else {
        let kind = label.parse::<u16>().ok().filter(|&kind| kind > 0);
        let kind = kind.with_context(|| {
            format!("`{label}=` is not a type of component; write a plain = as %3D")
        })?;
        Ok((kind.into(), unescape(value)?))
    }
}

/// Encodes a number in 1, 2, 4 or 8 bytes, whichever is the shortest that holds it.
fn integer(number: u64) -> Vec<u8> {
    let len = (8 - number.leading_zeros() as usize / 8).next_power_of_two();
    number.to_be_bytes()[8 - len..].into()
}

fn unescape(text: &str) -> Result<Vec<u8>> {
    if text.bytes().all(|byte| byte == b'.') {
        ensure!(
            text.len() >= 3,
            "a component is empty or a relative path; an empty one is written `...`"
        );
        return Ok(text[3..].into());
    }
    let whole = |rest: &str| {
        rest.as_bytes().get(..2).is_some_and(|pair| pair.iter().all(u8::is_ascii_hexdigit))
    };
    ensure!(text.split('%').skip(1).all(whole), "% takes two hex digits; write a plain % as %25");
    Ok(percent_decode_str(text).collect())
}

pub fn print(mut name: &[u8]) -> String {
    let mut uri = String::new();
    while let Ok((kind, value)) = take_tlv(&mut name) {
        let find = |kinds: &[(&'static str, u64)]| {
            kinds.iter().find(|known| known.1 == kind).map(|known| known.0)
        };
        let number = big_endian(value);
        let dots = if value.iter().all(|&byte| byte == b'.') { "..." } else { "" };
        let _ = match (find(&DIGESTS), find(&NUMBERS)) {
            (Some(label), _) if value.len() == 32 => write!(uri, "/{label}={}", hex::encode(value)),
            (_, Some(label)) if integer(number) == value => write!(uri, "/{label}={number}"),
            _ if kind == GENERIC => write!(uri, "/{dots}{}", percent_encode(value, ESCAPED)),
            _ => write!(uri, "/{kind}={dots}{}", percent_encode(value, ESCAPED)),
        };
    }
    if uri.is_empty() { "/".into() } else { uri }
}
