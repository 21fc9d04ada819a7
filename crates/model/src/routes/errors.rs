use std::fmt;

use anyhow::{Result, bail};

/// The first several errors in a file.
pub struct LineErrors<'a> {
    source: &'a str,
    shown: Vec<String>,
    count: usize,
}

impl<'a> LineErrors<'a> {
    const SHOWN: usize = 10;
    const LONGEST: usize = 400;

    pub fn new(source: &'a str) -> Self {
        LineErrors { source, shown: Vec::new(), count: 0 }
    }

    pub fn add(&mut self, line: u32, error: impl fmt::Display) {
        self.count += 1;
        if self.shown.len() < Self::SHOWN {
            let mut text: Vec<_> = format!("{error:#}")
                .chars()
                .map(|c| if c.is_control() { '?' } else { c })
                .collect();
            if text.len() > Self::LONGEST {
                text.splice(Self::LONGEST / 2..text.len() - Self::LONGEST / 2, ['…']);
            }
            self.shown.push(format!("{}:{line}: {}", self.source, String::from_iter(text)));
        }
    }

    pub fn into_result(mut self) -> Result<()> {
        if self.count > Self::SHOWN {
            self.shown.push(format!("and {} more", self.count - Self::SHOWN));
        }
        match self.count {
            0 => Ok(()),
            1 => bail!("{}", self.shown[0]),
            count => bail!("{} has {count} errors:\n{}", self.source, self.shown.join("\n")),
        }
    }
}
