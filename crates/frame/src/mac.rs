//! MAC addresses, and the spellings in which they are read.

use std::array::from_fn;
use std::fmt;
use std::str::FromStr;

use anyhow::{Error, Result, anyhow};

/// The value of each byte as a hex digit, or 16 for a byte that is not a hex digit.
const DIGITS: [u8; 256] = {
    let (mut digits, mut value) = ([16; 256], 0);
    while value < 16 {
        digits[b"0123456789abcdef"[value] as usize] = value as u8;
        digits[b"0123456789ABCDEF"[value] as usize] = value as u8;
        value += 1;
    }
    digits
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    pub const BROADCAST: Mac = Mac([0xff; 6]);

    /// The MAC for the port at `index`, if that port has none of its own. The address is locally
    /// administered, and the same in every run.
    pub fn generated(index: usize) -> Mac {
        Mac([0x02, 0xc0, 0x9c, 0x15, 0xe0, index as u8 + 1])
    }

    /// Whether the address is multicast or broadcast.
    #[inline]
    pub fn is_group(self) -> bool {
        self.0[0] & 1 == 1
    }

    /// Whether the address is one of 01:80:c2:00:00:01 to :0f, which no bridge may forward.
    #[inline]
    pub fn is_reserved(self) -> bool {
        matches!(self.0, [0x01, 0x80, 0xc2, 0, 0, 0x01..=0x0f])
    }

    /// Parses twelve hex digits, written as one, two, three or six groups.
    pub fn read(text: &str) -> Option<Mac> {
        // The usual spelling, with colons, is parsed without a branch for each digit.
        if let Ok(text) = <&[u8; 17]>::try_from(text.as_bytes()) {
            let pairs: [_; 6] = from_fn(|at| {
                [text[3 * at], text[3 * at + 1]].map(|byte| DIGITS[usize::from(byte)])
            });
            let is_hex = pairs.as_flattened().iter().fold(0, |all, digit| all | digit) < 16;
            if is_hex && (0..5).all(|at| text[3 * at + 2] == b':') {
                return Some(Mac(pairs.map(|[high, low]| high << 4 | low)));
            }
        }
        let separator = text.bytes().find(|byte| !byte.is_ascii_hexdigit());
        let groups = text.bytes().filter(|&byte| Some(byte) == separator).count() + 1;
        // A group may omit its leading zeros only if the text cannot be a date, a time or a number.
        let may_be_short = match (separator, groups) {
            (Some(b':' | b'-' | b' '), 6) => true,
            (Some(b'.'), 3) => {
                text.len() > 10 || text.bytes().any(|byte| byte.is_ascii_alphabetic())
            }
            (Some(b'.'), 6) | (Some(b'-' | b':'), 2 | 3) | (None, _) => false,
            _ => return None,
        };
        let width = 12 / groups;
        let mut bits = 0u64;
        for group in text.as_bytes().split(|&byte| Some(byte) == separator) {
            if group.len() != width && !(may_be_short && (1..width).contains(&group.len())) {
                return None;
            }
            let digit = |value: u64, &byte: &u8| {
                Some(value << 4 | u64::from(char::from(byte).to_digit(16)?))
            };
            bits = bits << (4 * width) | group.iter().try_fold(0, digit)?;
        }
        bits.to_be_bytes().last_chunk().copied().map(Mac)
    }
}

/// A MAC in the low six bytes of a little-endian word, whose other bytes mean nothing.
#[derive(Clone, Copy)]
pub struct MacWord(pub u64);

impl MacWord {
    #[inline(always)]
    pub fn is_destination_of(self, frame: &[u8]) -> bool {
        frame.first_chunk().is_some_and(|&word| (u64::from_le_bytes(word) ^ self.0) << 16 == 0)
    }
}

impl From<Mac> for MacWord {
    #[inline(always)]
    fn from(Mac([a, b, c, d, e, f]): Mac) -> MacWord {
        MacWord(u64::from_le_bytes([a, b, c, d, e, f, 0, 0]))
    }
}

impl From<MacWord> for Mac {
    #[inline(always)]
    fn from(MacWord(word): MacWord) -> Mac {
        let [a, b, c, d, e, f, ..] = word.to_le_bytes();
        Mac([a, b, c, d, e, f])
    }
}

impl FromStr for Mac {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let bare = || text.strip_prefix("0x").filter(|digits| digits.len() == 12);
        Mac::read(text).or_else(|| Mac::read(bare()?)).ok_or_else(|| {
            let advice = "format the column as text, or write MACs with colons";
            let is_number = text.replace(',', ".").parse::<f64>().is_ok();
            if is_number && text.contains(['.', ',', '+']) {
                anyhow!(
                    "`{text}` is a MAC that a spreadsheet turned into a number, losing digits; \
                     {advice}"
                )
            } else if text.len() < 12 && text.bytes().all(|byte| byte.is_ascii_digit()) {
                anyhow!(
                    "`{text}` is not a MAC: it has {} of 12 digits. If a spreadsheet dropped \
                     leading zeros, {advice}",
                    text.len()
                )
            } else if text.contains('/') {
                anyhow!("`{text}` has a mask, but only exact matches are possible; list each MAC")
            } else {
                anyhow!("`{text}` is not a MAC; write one like 02:00:00:00:00:01")
            }
        })
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, g] = self.0;
        write!(f, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{g:02x}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_common_spelling_is_one_mac() {
        let spellings = "00:0c:29:0a:0b:01,00-0C-29-0A-0B-01,000c.290a.0b01,000c-290a-0b01,\
                         000c29-0a0b01,000C290A0B01,0:c:29:a:b:1,c.290a.b01,\
                         0x000c290a0b01,00 0c 29 0a 0b 01";
        for text in spellings.split(',') {
            assert_eq!(text.parse::<Mac>().unwrap(), Mac([0, 0x0c, 0x29, 0x0a, 0x0b, 1]), "{text}");
        }
    }

    #[test]
    fn what_only_resembles_a_mac_is_refused() {
        let texts = ",2024-01-02,0:08:16,1.2.3,10.0.0.1,02:00:00:00:00,02:00:00:00:00:001,\
                     02:00:00:00:00:,02:00-00:00:00:01,jenn.3057.8423,+2:00:00:00:00:01,\
                     é2:00:00:00:00:01";
        for text in texts.split(',') {
            assert!(text.parse::<Mac>().is_err(), "{text}");
        }
        for text in ["2.00E+10", "2,00E+10", "2E+10", "20000000001"] {
            assert!(text.parse::<Mac>().unwrap_err().to_string().contains("spreadsheet"), "{text}");
        }
    }
}
