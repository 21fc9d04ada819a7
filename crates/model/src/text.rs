//! Numbers and characters in the text that users write and read.

use std::fmt;

use anyhow::{Context, Result};

pub(crate) fn strip_hex(text: &str) -> Option<&str> {
    text.strip_prefix("0x").or(text.strip_prefix("0X"))
}

/// Parses a decimal or `0x` hex number of at most `bits` bits.
pub fn number(text: &str, bits: u32) -> Result<u64> {
    let value = match strip_hex(text) {
        Some(digits) => u64::from_str_radix(digits, 16),
        // Spreadsheets write whole numbers with zero decimals. Three zeros are not stripped,
        // because they could be a group of thousands.
        None => [".0", ",0", ".00", ",00"]
            .iter()
            .find_map(|zeros| text.strip_suffix(zeros))
            .unwrap_or(text)
            .parse(),
    };
    let max = u64::MAX >> (64 - bits);
    value
        .ok()
        .filter(|&value| value <= max)
        .with_context(|| format!("`{text}` is not a number from 0 to {max}, in decimal or 0x hex"))
}

/// Whether `c` is invisible, or changes how the text around it is displayed.
pub fn is_invisible(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{feff}')
        || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{2069}')
}

/// A number and an English noun that agrees with it: `count(1, "name")` prints `1 name`, and
/// `count(2, "switch")` prints `2 switches`.
pub fn count<N: fmt::Display + PartialEq + From<u8>>(number: N, noun: &str) -> String {
    let ending = match noun {
        _ if number == N::from(1) => "",
        _ if noun.ends_with(['s', 'x']) || noun.ends_with("ch") => "es",
        _ => "s",
    };
    format!("{number} {noun}{ending}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_noun_agrees_with_its_number() {
        let counted = [(0, "name"), (1, "name"), (2, "switch"), (3, "address")];
        let counted = counted.map(|(number, noun)| count(number, noun));
        assert_eq!(counted, ["0 names", "1 name", "2 switches", "3 addresses"]);
    }
}
