//! Who asks for a change, and on what terms.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use anyhow::{Context, Error, Result};
use parking_lot::Mutex;

#[derive(Clone, Default)]
pub struct Terms {
    /// The name under which the history records the change.
    pub who: Option<Arc<str>>,
    pub key: Option<IdempotencyKey>,
    pub precondition: Option<Precondition>,
    /// This takes the place of the controller's own limit.
    pub max_remove: Option<RemovalLimit>,
}

/// The name that a client gives a change, so that it can ask for the change again.
#[derive(Clone)]
pub struct IdempotencyKey {
    pub name: Arc<str>,
    pub digest: Digest,
}

/// A checksum that tells one request from another. It grows while the request's body is read.
#[derive(Clone, Default)]
pub struct Digest(Arc<Mutex<Sum>>);

#[derive(Default)]
struct Sum {
    crc: u32,
    is_sealed: bool,
}

impl Digest {
    pub fn add(&self, bytes: &[u8]) {
        let mut sum = self.0.lock();
        if !sum.is_sealed {
            sum.crc = crc32c::crc32c_append(sum.crc, bytes);
        }
    }

    /// Returns the checksum, which then stays as it is.
    pub fn seal(&self) -> u32 {
        let mut sum = self.0.lock();
        sum.is_sealed = true;
        sum.crc
    }

    /// Whether the request has been compared with the receipts.
    pub fn is_sealed(&self) -> bool {
        self.0.lock().is_sealed
    }
}

/// What must hold, at the moment that a change is made, of one route or of the whole state.
#[derive(Clone)]
pub struct Precondition {
    pub if_match: Option<Versions>,
    pub if_none_match: Option<Versions>,
    /// The name of the one route.
    pub route: Option<Vec<u8>>,
    /// The one switch whose route is meant.
    pub switch: Option<String>,
}

#[derive(Clone)]
pub enum Versions {
    Any,
    These(Vec<u64>),
}

/// The most routes that one load may remove.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RemovalLimit {
    Routes(usize),
    Percent(f64),
}

impl RemovalLimit {
    pub fn allows(self, removed: usize, routes: usize) -> bool {
        match self {
            RemovalLimit::Routes(most) => removed <= most,
            RemovalLimit::Percent(most) => 100.0 * removed as f64 <= most * routes as f64,
        }
    }
}

impl FromStr for RemovalLimit {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let limit = match text.strip_suffix('%') {
            Some(percent) => {
                let percent = percent.parse().ok().filter(|own| (0.0..=100.0).contains(own));
                percent.map(RemovalLimit::Percent)
            }
            None => text.parse().ok().map(RemovalLimit::Routes),
        };
        limit.context("write a number of routes, such as 1000, or a share of up to 100%")
    }
}

impl fmt::Display for RemovalLimit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            RemovalLimit::Routes(most) => write!(f, "{most}"),
            RemovalLimit::Percent(most) => write!(f, "{most}%"),
        }
    }
}
