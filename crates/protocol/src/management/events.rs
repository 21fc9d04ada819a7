//! The forwarder's end of a controller's line: it gathers what the lcores and the links have to tell.
//!
//! An lcore cannot wake this thread without a system call, so it looks in on them, less often as the
//! quiet lasts.

use std::sync::Arc;
use std::time::{Duration, Instant};

use model::frame;
use model::port::PortSet;
use model::table::Switch;

use super::capture::Capture;
use super::data_plane::LcoreQueues;
use crate::wire::{CaptureFilter, Events, LearnMode, Refusal};

/// The most reports a second, of new stations and again of known ones.
const RATE: f64 = 200_000.0;

/// How soon an lcore may repeat a report.
const ROUND: Duration = Duration::from_millis(100);

const NAPS: [Duration; 2] = [Duration::from_millis(1), Duration::from_millis(10)];

/// An answer is given after this long, even if there is nothing to tell.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

pub struct EventCollector {
    queues: Arc<LcoreQueues>,
    switch: Arc<Switch>,
    frames: Capture,
    told_down: Option<PortSet>,
    /// When reports were last taken, and when their round began.
    taken: Instant,
    round: Instant,
}

impl EventCollector {
    pub fn start(
        queues: &Arc<LcoreQueues>,
        switch: &Arc<Switch>,
    ) -> Result<EventCollector, Refusal> {
        let mtu = switch.ports.iter().map(|port| port.mtu).max().unwrap_or(0);
        let snap_len = (mtu + frame::OVERHEAD).try_into().unwrap_or(u16::MAX);
        let filter = CaptureFilter { from: switch.all(), only_dropped: false, snap_len };
        let frames = Capture::start(&queues.punt, filter)
            .ok_or(Refusal::new(Refusal::TAKEN, "another controller is listening"))?;
        let (queues, switch, now) = (queues.clone(), switch.clone(), Instant::now());
        Ok(EventCollector { queues, switch, frames, told_down: None, taken: now, round: now })
    }

    /// Waits for something to tell. If it is dropped before that, nothing is lost.
    pub async fn wait(&mut self, learn_mode: LearnMode) -> Events {
        self.queues.learn.set_mode(learn_mode);
        let start = Instant::now();
        loop {
            tokio::time::sleep((start.elapsed() / 8).clamp(NAPS[0], NAPS[1])).await;
            let told = self.told_down;
            let events = self.gather();
            let is_news = told != Some(events.down)
                || !events.learn_events.is_empty()
                || !events.frames.is_empty();
            if is_news || start.elapsed() > LONGEST_WAIT {
                return events;
            }
        }
    }

    pub fn gather(&mut self) -> Events {
        let (now, learn_queue, down) = (Instant::now(), &self.queues.learn, self.switch.down());
        if now - self.round > ROUND {
            self.round = now;
            learn_queue.next_round();
        }
        let allowed = RATE * (now - std::mem::replace(&mut self.taken, now)).as_secs_f64();
        self.told_down = Some(down);
        Events {
            down,
            learn_events: learn_queue.take(allowed as usize).collect(),
            frames: self.frames.take(),
        }
    }
}

impl Drop for EventCollector {
    fn drop(&mut self) {
        self.queues.learn.set_mode(LearnMode::Off);
        self.queues.learn.take(usize::MAX).for_each(drop);
    }
}
