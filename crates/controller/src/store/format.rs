//! The oldest format of a state that can hold what is written to it.

use std::collections::HashSet;

use model::action::Action;
use serde_json::Value;

/// The latest format. A state stays in an older one for as long as it can, so that as many releases
/// as possible open it.
pub const LATEST: u8 = 3;

/// The format that a state needs, which only ever rises.
pub struct Format {
    pub number: u8,
    /// The actions that have been looked at. Millions of routes share a few of them.
    seen: HashSet<String>,
}

impl Format {
    pub fn at_least(number: u8) -> Format {
        Format { number, seen: HashSet::new() }
    }

    /// Rises as far as `text` in the table called `table` needs.
    pub fn admit(&mut self, table: &str, text: &str) {
        if self.number == LATEST {
            return;
        }
        let needed = match table.split('/').next() {
            Some("routes") if self.seen.contains(text) => return,
            Some("routes") => {
                self.seen.insert(text.into());
                of_action(text)
            }
            Some("flows" | "policy") if has_any(text, &["form=", "flags=", "input port"]) => 3,
            Some("flows") if has_any(text, &["lifetime=", " vlan ", "+controller"]) => 2,
            Some("flows") => 1,
            Some("switches") => of_switch_record(text),
            Some("policy") => 2,
            // An older release passes these over, and loses no route by that.
            Some("receipts" | "requests" | "history") => 1,
            _ => LATEST,
        };
        self.number = self.number.max(needed);
    }
}

fn has_any(text: &str, words: &[&str]) -> bool {
    words.iter().any(|word| text.contains(word))
}

fn of_action(text: &str) -> u8 {
    Action::decode(text).map_or(LATEST, |action| action.format())
}

fn of_switch_record(text: &str) -> u8 {
    let record: Value = serde_json::from_str(text).unwrap_or_default();
    let defaults = ["unknown", "no_name"].into_iter().filter_map(|key| record[key].as_str());
    defaults.map(of_action).fold(2, u8::max)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_state_rises_only_for_what_an_older_release_cannot_read() {
        for (table, text, expected) in [
            ("routes/s", "b via 02:00:00:00:00:01", 1),
            ("routes/s", "a@b", 1),
            ("routes/s", "b via 02:00:00:00:00:01 vlan 20", 2),
            ("routes/s", "a|b via 10.0.0.1*2", 3),
            ("routes/s", "b via 1:2:3:4:5:6:77:88", 3),
            ("routes/s", "@web", 3),
            ("switches", r#"{"added":{"address":"@x via y"},"unknown":"a"}"#, 2),
            ("switches", r#"{"no_name":"@web"}"#, 3),
            ("routes/s", "input port+controller", 3),
            ("flows/s", "5 0", 1),
            ("flows/s", "5 0 form=Wa,65535", 3),
            ("policy/s", "5 0 a+input port", 3),
            ("pools", "a*1", 3),
            ("history", "0 1", 1),
        ] {
            let mut format = Format::at_least(1);
            format.admit(table, text);
            assert_eq!(format.number, expected, "{text}");
        }
    }
}
