//! The forwarder's end of the event channel. It collects link states, learn events, punted
//! frames and the reports of connections for the controller.
//!
//! An lcore cannot wake the management thread without a system call. So the management thread polls
//! the lcores' queues, and polls less often the longer they stay empty.

use std::sync::Arc;
use std::time::{Duration, Instant};

use model::port::{CaptureFilter, PortList, PortSet};
use pipeline::{Queues, Switch};
use tokio::sync::watch;

use super::capture::Capture;
use model::station::LearnMode;
use protocol::wire::{Events, Refusal};

/// The most learn events that are taken in a second. New stations and known stations each have this
/// limit.
const MAX_LEARN_RATE: f64 = 200_000.0;

/// The least time for each report of a connection, so that a flood leaves this thread time for deltas.
const TIME_PER_REPORT: Duration = Duration::from_micros(1);

/// The length of a round. An lcore reports a source at most once in each round.
const ROUND_PERIOD: Duration = Duration::from_millis(100);

/// The limits of the sleep between two polls of the queues.
const MIN_SLEEP: Duration = Duration::from_millis(1);
const MAX_SLEEP: Duration = Duration::from_millis(10);

/// A request for events is answered after this long, even if there are no events.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

/// Punted frames are copied up to this MTU at least, because a later port may have it.
const JUMBO_MTU: usize = 9000;

pub struct EventCollector {
    queues: Arc<Queues>,
    switch: Arc<Switch>,
    ports: watch::Receiver<PortList>,
    frames: Capture,
    /// The ports that were last reported to the controller as down.
    reported_down: Option<PortSet>,
    /// When learn events were last taken from their queue.
    last_taken: Instant,
    round_start: Instant,
    /// The time that is owed for the last reports of connections.
    rest: Duration,
}

impl EventCollector {
    pub fn start(
        queues: &Arc<Queues>,
        switch: &Arc<Switch>,
        mut ports: watch::Receiver<PortList>,
    ) -> Result<EventCollector, Refusal> {
        let devices = switch.ports.iter().filter(|port| port.settings.endpoint.is_none());
        let mtu = devices.map(|port| port.mtu).fold(JUMBO_MTU, usize::max);
        let snap_len = (mtu + frame::OVERHEAD).try_into().unwrap_or(u16::MAX);
        let filter = CaptureFilter { from: PortSet::ALL, only_dropped: false, snap_len };
        let frames = Capture::start(&queues.punt, filter)
            .ok_or(Refusal::new(Refusal::TAKEN, "another controller has the event channel"))?;
        let now = Instant::now();
        ports.mark_changed();
        Ok(EventCollector {
            ports,
            queues: queues.clone(),
            switch: switch.clone(),
            frames,
            reported_down: None,
            last_taken: now,
            round_start: now,
            rest: Duration::ZERO,
        })
    }

    /// Waits for events, for at most `LONGEST_WAIT`. No event is lost if the future is dropped
    /// before it completes.
    pub async fn wait(&mut self, learn_mode: LearnMode) -> Events {
        self.queues.learn.set_mode(learn_mode);
        let start = Instant::now();
        loop {
            tokio::time::sleep((start.elapsed() / 8).clamp(MIN_SLEEP, MAX_SLEEP) + self.rest).await;
            let reported_down = self.reported_down;
            let events = self.collect();
            let has_events = reported_down != Some(events.down)
                || !events.learn_events.is_empty()
                || !events.frames.is_empty()
                || events.ports.is_some()
                || !events.used.is_empty()
                || !events.connections.list.is_empty()
                || events.has_lost_reports;
            if has_events || start.elapsed() > LONGEST_WAIT {
                return events;
            }
        }
    }

    /// Takes the events that are ready, without waiting.
    pub fn collect(&mut self) -> Events {
        let now = Instant::now();
        let learn_queue = &self.queues.learn;
        let down = self.switch.down();
        if now - self.round_start > ROUND_PERIOD {
            self.round_start = now;
            learn_queue.next_round();
            self.queues.usage.next_round();
        }
        let allowed =
            MAX_LEARN_RATE * (now - std::mem::replace(&mut self.last_taken, now)).as_secs_f64();
        self.reported_down = Some(down);
        let learn_events: Vec<_> = learn_queue.take(allowed as usize).collect();
        let has_endpoints = learn_events.iter().any(|event| event.place.endpoint.is_some());
        let connections = self.switch.take_reports();
        self.rest = TIME_PER_REPORT * connections.list.len() as u32;
        let needs_ports = has_endpoints || !connections.list.is_empty();
        Events {
            down,
            learn_events,
            frames: self.frames.take(),
            used: self.queues.usage.take(),
            connections,
            has_lost_reports: self.queues.usage.take_loss() | self.switch.connections.take_loss(),
            ports: Some(self.ports.borrow_and_update())
                .filter(|list| list.has_changed() || needs_ports)
                .map(|list| list.clone()),
        }
    }
}

impl Drop for EventCollector {
    fn drop(&mut self) {
        self.queues.learn.set_mode(LearnMode::Off);
        self.queues.learn.take(usize::MAX).for_each(drop);
    }
}
