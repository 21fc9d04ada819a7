//! Keeps the timeouts of one switch's flows, and announces the flows that are removed.
//!
//! The lcores keep no timestamp for a flow. As in learning, a flow that has not been heard of for a
//! while becomes *watched*. It forwards as before, but its action has a mark, which makes the
//! lcores report its next frame. A flow that stays watched for its whole idle timeout is removed.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use model::action::Marks;
use model::policy::FlowTag;
use protocol::client::EventChannel;
use tokio::sync::{broadcast, mpsc};
use tokio::time::{MissedTickBehavior, interval};

use super::reply::Removal;
use super::table::Table;
use crate::edit::{Edit, Origin, RouteEdit};
use crate::fleet::Switch;
use crate::flow::{Fate, FlowAttributes, FlowKey, Lifetime, LifetimeChange, MISS};
use crate::handle::Controller;
use crate::rib::SwitchView;

const TICK: Duration = Duration::from_millis(200);

/// The longest that a frame can go unreported: a round of the lcores, and the way here.
const REPORT_DELAY: Duration = Duration::from_millis(200);

/// A flow is watched when this part of its idle timeout has passed without a report.
const TRUSTED_PART: u32 = 8;

/// The most flows in one edit, so that other clients' edits do not wait long.
const PART: usize = 8192;

const IDLE_TIMEOUT: u8 = 0;
const HARD_TIMEOUT: u8 = 1;
const DELETED: u8 = 2;

struct Timer {
    key: FlowKey,
    attributes: FlowAttributes,
    is_watched: bool,
    /// When the flow was last reported or was added, or when the watch began if that is later.
    since: Instant,
    is_reported: bool,
    /// The reason to give when the flow is gone.
    reason: u8,
}

#[derive(Clone, Copy)]
enum Step {
    Watch(bool),
    Expire(u8),
}

impl Timer {
    /// Rules and the table-miss flow take the slow path anyway, so they are always watched.
    fn is_always_watched(key: &FlowKey) -> bool {
        !matches!(key, FlowKey::Name(name) if name != MISS)
    }

    /// `wall` is the time as [`Lifetime::now`] gives it.
    fn step(&self, now: Instant, wall: u64) -> Option<Step> {
        let lifetime = self.attributes.lifetime?;
        let ([idle, hard], quiet) = (
            [lifetime.idle, lifetime.hard].map(|seconds| Duration::from_secs(seconds.into())),
            now - self.since,
        );
        match self.is_watched {
            _ if !hard.is_zero() && lifetime.age(wall) >= hard => Some(Step::Expire(HARD_TIMEOUT)),
            _ if idle.is_zero() => None,
            true if self.is_reported && !Timer::is_always_watched(&self.key) => {
                Some(Step::Watch(false))
            }
            true => (quiet >= idle + REPORT_DELAY).then_some(Step::Expire(IDLE_TIMEOUT)),
            false => (quiet >= idle / TRUSTED_PART).then_some(Step::Watch(true)),
        }
    }
}

/// A flow with the attributes that it had when its step was chosen. If it has others by the time of
/// the edit, it has been replaced and is left alone.
type Due = (FlowKey, FlowAttributes, Step);

pub struct Timeouts {
    controller: Controller,
    switch: Arc<Switch>,
    timers: HashMap<FlowTag, Timer>,
    removals: broadcast::Sender<Arc<[Removal]>>,
}

impl Timeouts {
    /// Keeps the timeouts, for as long as the future is polled.
    pub async fn run(
        controller: Controller,
        switch: Arc<Switch>,
        events: EventChannel,
        removals: broadcast::Sender<Arc<[Removal]>>,
    ) -> Result<()> {
        let ((sender, mut changes), own) = (mpsc::unbounded_channel(), switch.clone());
        // This runs between two commits, so no change is missed or seen twice.
        let subscribed = controller.run_on_committer(move |committer| {
            *own.lifetimes.lock() = Some(sender);
            committer
                .writer
                .rib
                .read()
                .of(own.id)
                .into_iter()
                .flat_map(SwitchView::lifetimes)
                .for_each(|flow| own.announce(flow));
        });
        if subscribed.await.is_err() {
            return Ok(());
        }
        let (mut timeouts, mut used) = (
            Timeouts { controller, switch, timers: HashMap::new(), removals },
            events.used.subscribe(),
        );
        let (mut ticks, mut batch) = (interval(TICK), Vec::new());
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                biased;
                1.. = changes.recv_many(&mut batch, PART) => timeouts.track(batch.drain(..)),
                tags = used.recv() => match tags {
                    Ok(tags) => timeouts.note_use(&tags),
                    Err(_) => timeouts.restart_watches(),
                },
                _ = ticks.tick(), if !timeouts.timers.is_empty() => {
                    if events.port_states.borrow().is_none() {
                        timeouts.restart_watches();
                    }
                    timeouts.tick().await;
                }
            }
        }
    }

    fn track(&mut self, changes: impl Iterator<Item = LifetimeChange>) {
        let mut removals = Vec::new();
        for (key, change) in changes {
            match change {
                Fate::Timed(attributes) => {
                    let (tag, is_watched) = (key.tag(), Timer::is_always_watched(&key));
                    self.timers.insert(
                        tag,
                        Timer {
                            key,
                            attributes,
                            is_watched,
                            since: Instant::now(),
                            is_reported: false,
                            reason: DELETED,
                        },
                    );
                }
                Fate::Permanent => drop(self.timers.remove(&key.tag())),
                Fate::Removed => {
                    let timer = self.timers.remove(&key.tag()).filter(|timer| {
                        timer.attributes.lifetime.is_some_and(|lifetime| lifetime.reports_removal)
                    });
                    removals.extend(timer.map(|Timer { key, attributes, reason, .. }| Removal {
                        key,
                        attributes,
                        reason,
                    }));
                }
            }
        }
        if !removals.is_empty() {
            // This fails if no client is connected.
            let _ = self.removals.send(removals.into());
        }
    }

    fn note_use(&mut self, tags: &[FlowTag]) {
        let now = Instant::now();
        for tag in tags {
            self.timers
                .entry(*tag)
                .and_modify(|timer| (timer.since, timer.is_reported) = (now, true));
        }
    }

    /// Counts no time as idle in which a report could have been lost.
    fn restart_watches(&mut self) {
        let now = Instant::now();
        self.timers
            .values_mut()
            .filter(|timer| timer.is_watched)
            .for_each(|timer| timer.since = now);
    }

    async fn tick(&mut self) {
        // This looks at every timer, so it must read no clock and copy no key for one that is not due.
        let (now, wall) = (Instant::now(), Lifetime::now());
        let due = self.timers.values().filter_map(|timer| {
            timer.step(now, wall).map(|step| (timer.key.clone(), timer.attributes, step))
        });
        let (marks, expiries): (Vec<Due>, Vec<Due>) =
            due.partition(|(.., step)| matches!(step, Step::Watch(_)));
        for part in expiries.chunks(PART) {
            self.commit(part, expire).await;
        }
        for part in marks.chunks(PART) {
            self.commit(part, mark).await;
        }
    }

    /// Makes the edit that `plan` gives for `due`. After a failure, the next tick tries again.
    async fn commit(&mut self, due: &[Due], plan: fn(SwitchView, Vec<Due>) -> Edit) {
        let (switch, own) = (self.switch.id, due.to_vec());
        let outcome = self.controller.plan(move |rib| {
            rib.of(switch).map_or(Edit::Routes(Vec::new()), |routes| plan(routes, own))
        });
        if outcome.await.is_err() {
            return;
        }
        let now = Instant::now();
        for (key, _, step) in due {
            self.timers.entry(key.tag()).and_modify(|timer| match *step {
                Step::Expire(reason) => timer.reason = reason,
                Step::Watch(true) => {
                    (timer.is_watched, timer.since, timer.is_reported) = (true, now, false)
                }
                Step::Watch(false) => timer.is_watched = false,
            });
        }
    }
}

fn expire(routes: SwitchView, due: Vec<Due>) -> Edit {
    let mut table = Table::new(routes, None);
    for (key, attributes, _) in due {
        if table.attributes(&key) == Some(attributes) {
            table.set(key, None);
        }
    }
    table.into_edit()
}

fn mark(routes: SwitchView, due: Vec<Due>) -> Edit {
    let edit = |(key, attributes, step): Due| {
        let (FlowKey::Name(name), Step::Watch(is_watched)) = (key, step) else { return None };
        let old = routes.flow(&name).filter(|flow| flow.attributes == attributes)?.action;
        let action = Some(old.marked(Marks { is_watched, ..old.marks() }));
        Some(RouteEdit { name, switch: Some(routes.switch().id), action, origin: Origin::Marking })
    };
    Edit::Routes(due.into_iter().filter_map(edit).collect())
}
