//! The options of an IPv4 header (RFC 791).

use super::bytes::Malformed;

const END: u8 = 0;
const NO_OPERATION: u8 = 1;
const LOOSE_SOURCE_ROUTE: u8 = 131;
const STRICT_SOURCE_ROUTE: u8 = 137;
const IS_COPIED: u8 = 0x80;

/// The length of the first of `options`, or `None` at their end.
fn first_len(options: &[u8]) -> Result<Option<usize>, Malformed> {
    match *options {
        [] | [END, ..] => Ok(None),
        [NO_OPERATION, ..] => Ok(Some(1)),
        [_, len @ 2..=40, ..] if usize::from(len) <= options.len() => Ok(Some(len.into())),
        _ => Err(Malformed),
    }
}

pub fn has_source_route(mut options: &[u8]) -> Result<bool, Malformed> {
    while let Some(len) = first_len(options)? {
        if matches!(options[0], LOOSE_SOURCE_ROUTE | STRICT_SOURCE_ROUTE) {
            return Ok(true);
        }
        options = &options[len..];
    }
    Ok(false)
}

/// Overwrites the options that belong only in the first fragment.
pub(super) fn blank_uncopied(mut options: &mut [u8]) {
    while let Ok(Some(len)) = first_len(options) {
        let option;
        (option, options) = options.split_at_mut(len);
        if option[0] & IS_COPIED == 0 {
            option.fill(NO_OPERATION);
        }
    }
}
