//! What is known of the use of each entry. The caller supplies the time and the reports.

use std::collections::HashMap;
use std::hash::Hash;
use std::ops::Range;
use std::time::{Duration, Instant};

/// An entry is watched when this part of its timeout has passed without a report.
const TRUSTED_PART: u32 = 8;

/// The longest that a use can go unreported, because the lcores report an entry once in a round.
pub(super) const REPORT_DELAY: Duration = Duration::from_millis(200);

/// After an overflow, at most this many watches start at once. Otherwise busy entries would
/// overflow the switch's queue each time they are watched, and no other could ever be found idle.
pub(super) const PACE: usize = 2048;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Watch {
    Trusted,
    Watched,
    /// The entry still has its mark, but has been reported.
    Used,
    /// The entry is reported without a mark.
    Always,
}

struct Entry<V> {
    value: V,
    watch: Watch,
    /// The last report, or the start of the watch if that is later.
    since: Instant,
}

pub struct Entries<K, V> {
    map: HashMap<K, Entry<V>>,
    /// The time for which every report has arrived.
    heard: Range<Instant>,
    overflowed: Option<Instant>,
}

pub struct Due<K> {
    /// The entries that are to gain or lose their marks.
    pub marks: Vec<(K, Watch)>,
    pub idle: Vec<K>,
    /// Whether some entry is idle unless the reports that are still to come say otherwise.
    pub awaits_reports: bool,
}

impl<K: Copy + Eq + Hash, V> Entries<K, V> {
    pub fn new(now: Instant) -> Self {
        Entries { map: HashMap::new(), heard: now..now, overflowed: None }
    }

    pub fn len(&self) -> usize {
        self.map.len()
    }

    pub fn get(&self, key: K) -> Option<&V> {
        self.map.get(&key).map(|entry| &entry.value)
    }

    pub fn get_mut(&mut self, key: K) -> Option<&mut V> {
        self.map.get_mut(&key).map(|entry| &mut entry.value)
    }

    pub fn iter(&self) -> impl Iterator<Item = (K, &V)> {
        self.map.iter().map(|(&key, entry)| (key, &entry.value))
    }

    pub fn insert(&mut self, key: K, value: V, watch: Watch, now: Instant) {
        self.map.insert(key, Entry { value, watch, since: now });
    }

    pub fn remove(&mut self, key: K) -> Option<V> {
        if self.map.len() < self.map.capacity() / 8 {
            self.map.shrink_to(2 * self.map.len());
        }
        self.map.remove(&key).map(|entry| entry.value)
    }

    pub fn note_use(&mut self, key: K, now: Instant) {
        let Some(entry) = self.map.get_mut(&key) else { return };
        entry.since = now;
        if entry.watch == Watch::Watched {
            entry.watch = Watch::Used;
        }
    }

    /// Records that one of the marks that were due has been made.
    pub(crate) fn note_mark(&mut self, key: K, watch: Watch, now: Instant) {
        let Some(entry) = self.map.get_mut(&key) else { return };
        entry.watch = watch;
        if watch == Watch::Watched {
            entry.since = now;
        }
    }

    /// Records that the reports up to `heard.end` have arrived, but not all before `heard.start`.
    pub(crate) fn hear(&mut self, heard: Range<Instant>) {
        self.heard = self.heard.start.max(heard.start)..heard.end;
    }

    /// The time for which every report has arrived.
    pub(crate) fn heard(&self) -> Range<Instant> {
        self.heard.clone()
    }

    /// Records that there were more reports than a queue could hold.
    pub(crate) fn note_overflow(&mut self, now: Instant) {
        self.hear(now..now);
        self.overflowed = Some(now);
    }

    /// What is to be done now. An entry whose `timeout` is zero is never idle.
    pub(crate) fn due(&self, now: Instant, timeout: impl Fn(&V) -> Duration) -> Due<K> {
        let mut due = Due { marks: Vec::new(), idle: Vec::new(), awaits_reports: false };
        let mut started = 0;
        for (&key, Entry { value, watch, since }) in &self.map {
            let timeout = timeout(value);
            let is_paced = || self.overflowed.is_some_and(|at| now - at < 2 * timeout);
            match watch {
                _ if timeout.is_zero() => {}
                Watch::Used => due.marks.push((key, Watch::Trusted)),
                Watch::Trusted if now - *since < timeout / TRUSTED_PART => {}
                Watch::Trusted if started >= PACE && is_paced() => {}
                Watch::Trusted => {
                    started += 1;
                    due.marks.push((key, Watch::Watched));
                }
                Watch::Watched | Watch::Always => {
                    let deadline = self.heard.start.max(*since) + timeout + REPORT_DELAY;
                    if deadline <= self.heard.end {
                        due.idle.push(key);
                    } else if deadline <= now {
                        due.awaits_reports = true;
                    }
                }
            }
        }
        due
    }
}
