//! Collecting the errors of a routes file into one message, with their line numbers.

use std::fmt;

use anyhow::{Result, bail};

/// The text of the first several errors in a file, and the count of all its errors.
pub struct LineErrors<'a> {
    source: &'a str,
    shown: Vec<String>,
    count: usize,
}

impl<'a> LineErrors<'a> {
    const MAX_SHOWN: usize = 10;
    const MAX_CHARS: usize = 400;

    pub fn new(source: &'a str) -> Self {
        LineErrors { source, shown: Vec::new(), count: 0 }
    }

    pub fn add(&mut self, line: u32, error: impl fmt::Display) {
        self.count += 1;
        if self.shown.len() < Self::MAX_SHOWN {
            let mut text: Vec<_> = format!("{error:#}")
                .chars()
                .map(|c| if c.is_control() { '?' } else { c })
                .collect();
            if text.len() > Self::MAX_CHARS {
                text.splice(Self::MAX_CHARS / 2..text.len() - Self::MAX_CHARS / 2, ['…']);
            }
            self.shown.push(format!("{}:{line}: {}", self.source, String::from_iter(text)));
        }
    }

    pub fn into_result(mut self) -> Result<()> {
        if self.count > Self::MAX_SHOWN {
            self.shown.push(format!("and {} more", self.count - Self::MAX_SHOWN));
        }
        match self.count {
            0 => Ok(()),
            1 => bail!("{}", self.shown[0]),
            count => bail!("{} has {count} errors:\n{}", self.source, self.shown.join("\n")),
        }
    }
}
