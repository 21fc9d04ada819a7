//! The result of one check.

use std::fmt;

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Grade {
    Ok,
    /// The forwarder would run, but could run better.
    Advice,
    Problem,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub grade: Grade,
    pub topic: &'static str,
    pub says: String,
    /// The shell command that fixes the problem or follows the advice.
    pub fix: Option<String>,
}

impl Grade {
    pub fn word(self) -> &'static str {
        match self {
            Grade::Ok => "ok",
            Grade::Advice => "advice",
            Grade::Problem => "problem",
        }
    }

    pub fn of(self, topic: &'static str, says: impl Into<String>) -> Finding {
        Finding { grade: self, topic, says: says.into(), fix: None }
    }
}

impl Finding {
    pub fn fix(self, command: impl Into<String>) -> Finding {
        Finding { fix: Some(command.into()), ..self }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.says)?;
        self.fix.iter().try_for_each(|fix| write!(f, "; run `{fix}`"))
    }
}
