//! Keeps the timeouts of one switch's flows, and announces the flows that are removed.

use std::sync::Arc;
use std::time::{Duration, Instant};

use controller::SwitchHandle;
use controller::rib::Diff;
use controller::usage::{PART, Wake, Watch, Watcher};
use model::policy::FlowTag;
use tokio::sync::{broadcast, mpsc};

use crate::attributes::{FlowAttributes, Lifetime};
use crate::flow::{Flow, FlowKey};
use crate::reply::Removal;
use crate::table::Table;

const TICK: Duration = Duration::from_millis(200);

const IDLE_TIMEOUT: u8 = 0;
const HARD_TIMEOUT: u8 = 1;
const DELETED: u8 = 2;

/// A flow's new attributes, or `None` if it is gone.
type FlowChange = (FlowKey, Option<FlowAttributes>);

/// The flows whose attributes `diff` changes.
fn changes(diff: Diff) -> Vec<FlowChange> {
    let mut changes = Vec::new();
    for (name, route) in diff.routes() {
        if route.and_then(|route| route.attributes) != diff.before.attributes(name) {
            let attributes = route.and_then(Flow::of).map(|flow| flow.attributes);
            changes.push((FlowKey::Name(name.into()), attributes));
        }
    }
    let Some(policy) = diff.policy() else { return changes };
    let old = &diff.before.policy().rules;
    for key in old.keys().chain(policy.rules.keys().filter(|key| !old.contains_key(*key))) {
        let [old, new] = [old, &policy.rules].map(|rules| Some(&rules.get(key)?.1));
        if old != new {
            changes
                .push((FlowKey::Rule(key.clone()), new.map(|new| FlowAttributes::of(Some(new)))));
        }
    }
    changes
}

pub struct Timeouts {
    handle: SwitchHandle,
    /// Each flow that has a lifetime, with what is to be announced when it is removed.
    flows: Watcher<FlowTag, Removal>,
    removals: broadcast::Sender<Arc<[Removal]>>,
}

impl Timeouts {
    pub fn new(handle: SwitchHandle, removals: broadcast::Sender<Arc<[Removal]>>) -> Timeouts {
        Timeouts { flows: Watcher::new(handle.clone(), TICK), handle, removals }
    }

    /// Keeps the timeouts, for as long as the future is polled.
    pub async fn run(mut self) {
        let (sender, mut changed) = mpsc::unbounded_channel();
        // Following and sending fail only when the switch is gone, or the controller is stopping.
        let followed = self.handle.follow(move |view| {
            let routes = view.routes_with_attributes().filter_map(Flow::of);
            let flows = routes.chain(Flow::rules(view.policy()));
            let _ = sender.send(flows.map(|flow| (flow.to_key(), Some(flow.attributes))).collect());
            Box::new(move |diff| drop(sender.send(changes(diff))))
        });
        let _ = followed.await;
        loop {
            tokio::select! {
                biased;
                Some(changes) = changed.recv() => self.track(changes),
                wake = self.flows.wait() => match wake {
                    Wake::Sweep => self.sweep().await,
                    Wake::Reports(all) => {
                        let now = Instant::now();
                        for &tag in all.iter().flat_map(|reports| &reports.1.used) {
                            self.flows.entries.note_use(tag, now);
                        }
                    }
                },
            }
        }
    }

    fn track(&mut self, changes: Vec<FlowChange>) {
        let now = Instant::now();
        let mut removed = Vec::new();
        for (key, attributes) in changes {
            let tag = key.tag();
            // Rules take the slow path anyway, so they need no mark.
            let watch = if let FlowKey::Rule(_) = key { Watch::Always } else { Watch::Trusted };
            match attributes {
                Some(attributes) if attributes.lifetime.is_some() => {
                    self.flows.entries.insert(
                        tag,
                        Removal { key, attributes, reason: DELETED },
                        watch,
                        now,
                    );
                }
                Some(_) => drop(self.flows.entries.remove(tag)),
                None => removed.extend(self.flows.entries.remove(tag)),
            }
        }
        removed.retain(|flow| lifetime(flow).reports_removal);
        if !removed.is_empty() {
            // This fails if no client is connected.
            let _ = self.removals.send(removed.into());
        }
    }

    async fn sweep(&mut self) {
        let now = Lifetime::now();
        let is_over = |flow: Lifetime| flow.hard > 0 && flow.age(now).as_secs() >= flow.hard.into();
        let over = self.flows.entries.iter().filter(|(_, flow)| is_over(lifetime(flow)));
        self.expire(over.map(|(tag, _)| tag).collect(), HARD_TIMEOUT).await;

        let timeout = |flow: &Removal| Duration::from_secs(lifetime(flow).idle.into());
        let name = |_, flow: &Removal| match &flow.key {
            FlowKey::Name(name) => name.clone(),
            FlowKey::Rule(_) => unreachable!("a rule is always watched"),
        };
        let idle = self.flows.sweep(timeout, name).await;
        self.expire(idle, IDLE_TIMEOUT).await;
    }

    /// Removes flows, unless they have just been replaced. After a failure, the next sweep tries again.
    async fn expire(&mut self, tags: Vec<FlowTag>, reason: u8) {
        for tags in tags.chunks(PART) {
            let due = tags.iter().filter_map(|&tag| self.flows.entries.get(tag));
            let due: Vec<_> = due.map(|flow| (flow.key.clone(), flow.attributes)).collect();
            let outcome = self.handle.plan(move |routes| {
                let mut table = Table::new(routes, None);
                for (key, attributes) in due {
                    if table.attributes(&key) == Some(attributes) {
                        table.set(key, None);
                    }
                }
                table.into_edit()
            });
            if outcome.await.is_err() {
                return;
            }
            // Each removal is announced when it comes back as a change.
            for &tag in tags {
                if let Some(flow) = self.flows.entries.get_mut(tag) {
                    flow.reason = reason;
                }
            }
        }
    }
}

fn lifetime(flow: &Removal) -> Lifetime {
    flow.attributes.lifetime.unwrap_or_default()
}
