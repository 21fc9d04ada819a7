//! Feeds [`Pins`] with the time and with the reports of all switches, and makes its edits.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use model::action::Action;
use model::service::Connection;
use protocol::client::EventChannel;
use tokio::sync::{mpsc, watch};
use tokio::time::{sleep, sleep_until};

use super::pins::{MAX_LAG, Pins};
use super::progress::Progress;
use super::setup::Setup;
use crate::edit::{Edit, ServiceEdit};
use crate::error::ChangeError;
use crate::fleet::{Switch, SwitchId};
use crate::handle::Controller;
use crate::usage::Reports;

const TICK: Duration = Duration::from_millis(250);

/// Sweeps take at most one part in this many of the keeper's time.
const SWEEP_SHARE: u32 = 16;

/// A switch that keeps up reports at least every two seconds.
const MAX_SILENCE: Duration = Duration::from_secs(5);

/// The reports of one switch, or `None` for some that were missed.
type Delivery = (SwitchId, Option<Reports>);

/// The way from the event channels to the keeper.
#[derive(Clone)]
pub struct Inlet(mpsc::Sender<Delivery>);

impl Inlet {
    /// Passes on the reports of one switch, for as long as the future is polled.
    pub fn pass_on(
        &self,
        switch: &Switch,
        events: &EventChannel,
    ) -> impl Future<Output = Result<()>> + use<> {
        let (keeper, id) = (self.0.clone(), switch.id);
        let events = events.clone();
        let mut reports = events.reports.subscribe();
        async move {
            // This holds the sender too, so receiving fails only if the receiver has lagged.
            let _sender = events.reports;
            while keeper.send((id, reports.recv().await.ok())).await.is_ok() {}
            Ok(())
        }
    }
}

pub struct Keeper {
    controller: Controller,
    deliveries: mpsc::Receiver<Delivery>,
    setups: watch::Receiver<Arc<Setup>>,
    limit: usize,
    /// The time for which each switch has told all that it saw.
    heard: HashMap<SwitchId, Range<Instant>>,
    /// The version of the routes at each recent tick.
    versions: VecDeque<(Instant, u64)>,
    last_error: String,
}

impl Keeper {
    /// `limit` is the most pins.
    pub fn new(controller: &Controller, limit: usize) -> (Keeper, Inlet) {
        let (inlet, deliveries) = mpsc::channel(256);
        let keeper = Keeper {
            controller: controller.clone(),
            deliveries,
            setups: controller.watch_setup(),
            limit,
            heard: HashMap::new(),
            versions: VecDeque::new(),
            last_error: String::new(),
        };
        (keeper, Inlet(inlet))
    }

    /// A sweep of millions of pins holds its thread, so this should have one of its own.
    pub async fn run(mut self) -> Result<()> {
        let mut fleets = self.controller.watch_fleet();
        // Only a RIB with a switch has pins in memory.
        while fleets.wait_for(|fleet| !fleet.is_empty()).await.is_ok() {
            let Ok(mut pins) = self.restore().await else { break };
            self.keep(&mut pins).await;
        }
        Ok(())
    }

    async fn restore(&mut self) -> Result<Pins> {
        let now = Instant::now();
        let mut pins = Pins::new(self.setups.borrow_and_update().clone(), self.limit, now);
        self.controller
            .read(move |rib| {
                for (name, action) in rib.pins() {
                    if let (Some(connection), Action::Pin(_, member)) =
                        (Connection::named(name), action.bare())
                    {
                        pins.restore(connection, member, now);
                    }
                }
                pins
            })
            .await
    }

    /// Returns when the controller has no switch left.
    async fn keep(&mut self, pins: &mut Pins) {
        let mut next_tick = Instant::now();
        let mut next_sweep = next_tick;
        let mut deliveries = Vec::new();
        while !self.controller.fleet().is_empty() {
            let is_due = !pins.is_at_rest() || self.controller.progress().is_none();
            let wake = if pins.has_work() { Instant::now() } else { next_tick };
            tokio::select! {
                biased;
                Ok(()) = self.setups.changed() => self.setups.mark_changed(),
                1.. = self.deliveries.recv_many(&mut deliveries, usize::MAX) => {}
                () = sleep_until(wake.into()), if is_due => {}
                else => return,
            }
            self.follow_setup(pins);
            self.take_reports(pins, deliveries.drain(..));
            if pins.has_work() {
                self.pin(pins).await;
            }
            let now = Instant::now();
            if now >= next_sweep {
                pins.sweep(now);
                next_sweep = now + TICK.max(SWEEP_SHARE * now.elapsed());
            }
            if now >= next_tick || pins.is_at_rest() {
                next_tick = now + TICK;
                self.tick(pins).await;
            }
        }
    }

    fn follow_setup(&mut self, pins: &mut Pins) {
        let setup = self.setups.borrow_and_update();
        if setup.has_changed() {
            let latest = setup.clone();
            drop(setup);
            pins.follow(latest, Instant::now());
        }
    }

    fn take_reports(&mut self, pins: &mut Pins, deliveries: impl Iterator<Item = Delivery>) {
        let now = Instant::now();
        for (switch, reports) in deliveries {
            if reports.as_ref().is_none_or(|reports| reports.1.has_lost_reports) {
                pins.note_overflow(now);
            }
            let Some((heard, events)) = reports.as_deref() else { continue };
            self.heard.insert(switch, heard.clone());
            for report in events.connections.iter() {
                pins.take_report(report, now);
            }
        }
    }

    async fn pin(&mut self, pins: &mut Pins) {
        let (edit, batch) = pins.next_edit();
        match self.controller.commit(edit).await {
            Ok(()) => pins.note_made(batch, Instant::now()),
            Err(error) => {
                self.complain("pin connections", &error);
                sleep(TICK).await;
                pins.note_failed(batch, Instant::now());
            }
        }
    }

    /// Works out for which time all switches have been heard, and settles the changes that are due.
    async fn tick(&mut self, pins: &mut Pins) {
        let now = Instant::now();
        let overdue = self.overdue_version(now);
        let fleet = self.controller.fleet();
        let mut earlier = std::mem::take(&mut self.heard);
        let mut unheard = Vec::new();
        for switch in &*fleet {
            let status = switch.status.borrow();
            let keeps_up = status.error.is_none() && status.applied >= Some(overdue);
            match earlier
                .remove(&switch.id)
                .filter(|heard| keeps_up && now - heard.end < MAX_SILENCE)
            {
                Some(heard) => drop(self.heard.insert(switch.id, heard)),
                None => unheard.push(switch.name().clone()),
            }
        }
        let start = self.heard.values().map(|heard| heard.start).max();
        let end = self.heard.values().map(|heard| heard.end).min();
        pins.hear(
            start
                .zip(end)
                .filter(|_| unheard.is_empty())
                .map_or(now..now, |(start, end)| start..end),
        );

        let progress = Progress { unheard, ..pins.progress() };
        self.warn_if_full(&progress);
        self.controller.set_progress(progress);
        let settled = pins.settled();
        if !settled.is_empty()
            && let Err(error) =
                self.controller.commit(Edit::Service(ServiceEdit::Settle(settled))).await
        {
            self.complain("settle a change", &error);
        }
    }

    /// The version that a switch must have applied by `now`, to count as keeping up.
    fn overdue_version(&mut self, now: Instant) -> u64 {
        self.versions.push_back((now, self.controller.version()));
        while self.versions.get(1).is_some_and(|&(at, _)| now - at > MAX_LAG - 2 * TICK) {
            self.versions.pop_front();
        }
        let (at, version) = self.versions[0];
        if now - at > MAX_LAG - 2 * TICK { version } else { 0 }
    }

    fn warn_if_full(&self, progress: &Progress) {
        let is_full =
            |progress: &Progress| progress.refused > 0 && progress.pins >= progress.pin_limit;
        if is_full(progress) && !self.controller.progress().is_some_and(|last| is_full(&last)) {
            log::warn!(
                "--pin-limit is reached, so no new connection is pinned and no change settles"
            );
        }
    }

    fn complain(&mut self, failed_to: &str, error: &ChangeError) {
        let error = format!("cannot {failed_to}: {error}");
        if error != self.last_error {
            log::warn!("{error}");
            self.last_error = error;
        }
    }
}
