//! Feeds [`Entries`] with the time and with a switch's reports, and makes the marks that they ask for.

use std::hash::Hash;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use hashbrown::HashMap;
use model::action::Action;
use protocol::wire::Events;
use tokio::sync::broadcast;
use tokio::time::{Interval, MissedTickBehavior, interval};

use super::entries::{Entries, REPORT_DELAY, Watch};
use crate::edit::{Edit, Origin, RouteEdit};
use crate::rib::watched;
use crate::switch_handle::SwitchHandle;

/// The most entries in one edit, so that other clients' edits do not wait long.
pub const PART: usize = 8192;

pub type Reports = Arc<(Range<Instant>, Events)>;

pub enum Wake {
    /// The caller must note the uses among these before it next sweeps.
    Reports(Vec<Reports>),
    Sweep,
}

pub struct Watcher<K, V> {
    pub entries: Entries<K, V>,
    handle: SwitchHandle,
    reports: broadcast::Receiver<Reports>,
    ticks: Interval,
    /// The version of the last edit. A switch that lacks it may lack a mark.
    version: u64,
    was_behind: bool,
    last_error: String,
}

impl<K: Copy + Eq + Hash + Send + 'static, V> Watcher<K, V> {
    pub fn new(handle: SwitchHandle, period: Duration) -> Self {
        let mut ticks = interval(period);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Watcher {
            entries: Entries::new(Instant::now()),
            reports: handle.events.reports.subscribe(),
            handle,
            ticks,
            version: 0,
            was_behind: false,
            last_error: String::new(),
        }
    }

    /// Waits for reports, or until a sweep is due. Dropping the future loses neither.
    pub async fn wait(&mut self) -> Wake {
        let mut received = tokio::select! {
            received = self.reports.recv() => received.ok(),
            _ = self.ticks.tick() => return Wake::Sweep,
        };
        let mut all = Vec::new();
        loop {
            // This holds the sender too, so receiving fails only if the receiver has lagged.
            if received.as_ref().is_none_or(|reports| reports.1.has_lost_reports) {
                self.entries.note_overflow(Instant::now());
            }
            if let Some(reports) = received {
                self.entries.hear(reports.0.clone());
                all.push(reports);
            }
            if self.reports.is_empty() {
                self.check_switch();
                return Wake::Reports(all);
            }
            received = self.reports.try_recv().ok();
        }
    }

    /// Counts no time in which the switch was behind with its table.
    fn check_switch(&mut self) {
        let status = self.handle.switch.status.borrow();
        let is_behind = status.error.is_some() || status.applied < Some(self.version);
        if is_behind || self.was_behind {
            let now = Instant::now();
            self.entries.hear(now..now);
        }
        self.was_behind = is_behind;
    }

    /// Makes the marks that are due, and returns the idle entries. `name` gives an entry's route.
    pub async fn sweep(
        &mut self,
        timeout: impl Fn(&V) -> Duration,
        name: impl Fn(K, &V) -> Vec<u8>,
    ) -> Vec<K> {
        let due = self.entries.due(Instant::now(), timeout);
        if due.awaits_reports {
            self.handle.events.hurry();
            self.ticks.reset_after(REPORT_DELAY.min(self.ticks.period()));
        }
        for part in due.marks.chunks(PART) {
            let named = |&(key, watch): &_| Some((key, watch, name(key, self.entries.get(key)?)));
            let part: Vec<_> = part.iter().filter_map(named).collect();
            let changes = self.handle.read(move |view| {
                let change = |(key, watch, name): (K, Watch, Vec<u8>)| {
                    let action = view.get(&name).map(|old| watched(old, watch == Watch::Watched));
                    ((key, watch), name, action)
                };
                part.into_iter().map(change).collect()
            });
            let changes = changes.await.unwrap_or_default();
            let made = self.edit(Origin::Marking, changes).await;
            let now = Instant::now();
            for (key, watch) in made {
                self.entries.note_mark(key, watch, now);
            }
        }
        due.idle
    }

    /// Gives each name its action, and returns the tokens of the changes that were made. The changes
    /// to one action are an edit of their own, so an action that finds no id fails no other.
    pub async fn edit<T>(
        &mut self,
        origin: Origin,
        changes: Vec<(T, Vec<u8>, Option<Action>)>,
    ) -> Vec<T> {
        let switch = Some(self.handle.switch.id);
        let mut groups = HashMap::<_, (Vec<T>, Vec<RouteEdit>)>::new();
        for (token, name, action) in changes {
            let (tokens, edits) = groups.entry(action.clone()).or_default();
            tokens.push(token);
            edits.push(RouteEdit { name, switch, action, origin: origin.clone() });
        }
        let (tokens, edits): (Vec<_>, Vec<_>) = groups.into_values().unzip();
        let edits = edits.into_iter().map(|edits| self.handle.controller.edit(Edit::Routes(edits)));
        let mut made = Vec::new();
        for (outcome, tokens) in join_all(edits).await.into_iter().zip(tokens) {
            match outcome {
                Ok(outcome) => {
                    self.version = self.version.max(outcome.version);
                    made.extend(tokens);
                }
                Err(error) if error.to_string() == self.last_error => {}
                Err(error) => {
                    let name = self.handle.name();
                    log::warn!("switch {name}: cannot learn or age out a route: {error}");
                    self.last_error = error.to_string();
                }
            }
        }
        self.check_switch();
        made
    }
}
