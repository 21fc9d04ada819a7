//! The history as the API reports it.

use std::time::{Duration, SystemTime};

use model::name::Match;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::entry::Entry;
use super::page::{Kind, Row};

/// The end of the year 9999, in milliseconds since 1970.
const LAST_TIME: u64 = 253_402_300_799_999;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Log {
    /// The oldest version that can be rolled back to, or followed from.
    pub oldest: u64,
    /// The version of the last change.
    pub latest: u64,
    /// From the newest.
    pub changes: Vec<Summary>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Summary {
    pub version: u64,
    /// In UTC, as RFC 3339 writes it.
    pub time: String,
    pub who: String,
    pub added: u64,
    pub changed: u64,
    pub removed: u64,
}

/// Some items of one change. A stream has one of these on each line.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Line {
    #[serde(flatten)]
    pub summary: Summary,
    pub items: Vec<Item>,
    /// Whether the next line has more items of this change.
    pub more: bool,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Item {
    pub kind: Kind,
    /// Only a route or a default has this key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub switch: Option<String>,
    pub name: String,
    /// Null if the item was added.
    pub before: Option<String>,
    /// Null if the item was removed.
    pub after: Option<String>,
}

impl Entry {
    pub fn summary(&self) -> Summary {
        let time = SystemTime::UNIX_EPOCH + Duration::from_millis(self.time.min(LAST_TIME));
        Summary {
            version: self.version,
            time: humantime::format_rfc3339_millis(time).to_string(),
            who: self.who.clone(),
            added: self.added,
            changed: self.changed,
            removed: self.removed,
        }
    }

    /// The line for the page at `index`. With `only`, the items of other switches are left out.
    pub fn line(&self, index: usize, fields: &Match, only: Option<&str>) -> Line {
        let page = self.page(index);
        let switch = Some(&page.switch).filter(|switch| !switch.is_empty());
        let item = |Row { name, before, after }: Row| Item {
            kind: page.kind(),
            switch: switch.cloned(),
            name: match page.kind() {
                Kind::Route => fields.print(name),
                _ => String::from_utf8_lossy(name).into(),
            },
            before: before.map(Into::into),
            after: after.map(Into::into),
        };
        let is_wanted = switch.zip(only).is_none_or(|(switch, only)| switch == only);
        let items = if is_wanted { page.rows().map(item).collect() } else { Vec::new() };
        Line { summary: self.summary(), items, more: index + 1 < self.page_count() }
    }
}
