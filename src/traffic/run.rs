//! Sends a profile's frames and checks the frames that come back, on one lcore.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::Result;
use dataplane::port::Port;
use dpdk::{BURST, Mbuf, Pool};
use frame::Frame;
use frame::discovery::Message;
use model::port::PortId;
use serde::Serialize;

use super::latency::{Latency, LatencySampler};
use super::neighbors;
use super::profile::{FCS, Profile, Sighting};

/// How long to wait for expected frames before they count as lost.
const LOSS_TIMEOUT: Duration = Duration::from_millis(500);

/// How long a port may refuse frames before the run ends.
const SEND_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Pace {
    pub count: u64,
    pub time: Duration,
    /// The number of frames to send each second.
    pub rate: f64,
    /// The most expected copies that may be in flight at once.
    pub window: u64,
}

#[derive(Default, Serialize)]
pub struct Report {
    pub seconds: f64,
    pub sent: u64,
    /// The copies that should have come back.
    pub expected: u64,
    /// The copies that came back on a correct port.
    pub received: u64,
    pub lost: u64,
    /// The copies that came back on a correct port, beyond the expected number.
    pub duplicated: u64,
    pub misdelivered: u64,
    /// The frames that were not from the profile, or whose length had changed.
    pub foreign: u64,
    /// The receive rate in millions of frames a second. `gbps` is that rate in Gbit/s, including
    /// the frame check sequence.
    pub mpps: f64,
    pub gbps: f64,
    pub latency_us: Option<Latency>,
}

pub struct Run<'a> {
    profile: &'a Profile<'a>,
    ports: &'a mut [Port],
    pool: &'a Pool,
    frames: Vec<Mbuf>,
    report: Report,
    latency: LatencySampler,
    /// The expected copies that came back. `bytes` counts the bytes of all correctly delivered
    /// copies.
    arrived: u64,
    bytes: u64,
}

impl<'a> Run<'a> {
    pub fn new(profile: &'a Profile, ports: &'a mut [Port], pool: &'a Pool) -> Self {
        Run {
            profile,
            ports,
            pool,
            frames: Vec::with_capacity(BURST),
            report: Report::default(),
            latency: LatencySampler::new(profile.frames.len()),
            arrived: 0,
            bytes: 0,
        }
    }

    pub fn run(mut self, pace: &Pace, shutdown: &AtomicBool) -> Result<Report> {
        let start = Instant::now();
        let (mut last_sent, mut last_seen, mut given_up) = (start, start, 0);
        loop {
            let now = Instant::now();
            let seen = self.receive()?;
            if seen {
                last_seen = now;
            }
            let (sent, quiet) = (self.report.sent, now - last_sent.max(last_seen));
            let missing = self.report.expected.saturating_sub(self.arrived);
            // Relaxed: `shutdown` carries no other data. Its partner is the signal handler's store.
            if sent >= pace.count
                || now - start >= pace.time
                || now - last_sent > SEND_TIMEOUT.max(Duration::from_secs_f64(2.0 / pace.rate))
                || shutdown.load(Relaxed)
            {
                // Even when every expected copy has arrived, a misdelivered frame may still be in
                // flight.
                if quiet > if missing > 0 { LOSS_TIMEOUT } else { LOSS_TIMEOUT / 10 } {
                    break;
                }
                continue;
            }
            given_up = if quiet > LOSS_TIMEOUT { missing } else { given_up.min(missing) };
            let allowed = (pace.rate * (now - start).as_secs_f64() + 1.0) as u64;
            let room = pace.window.saturating_sub(missing - given_up);
            if self
                .send(room.min(pace.count.min(allowed).saturating_sub(sent)).min(BURST as u64)
                    as usize)?
            {
                last_sent = now;
            } else if !seen {
                // The forwarder may share this CPU, and be waiting for it.
                std::thread::yield_now();
            }
        }
        self.ports.iter_mut().flat_map(|port| &mut port.tx).try_for_each(|queue| queue.flush())?;

        let seconds = (last_sent.max(last_seen) - start).as_secs_f64().max(1e-6);
        Ok(Report {
            seconds,
            lost: self.report.expected.saturating_sub(self.arrived),
            duplicated: self.arrived.saturating_sub(self.report.expected),
            mpps: self.report.received as f64 / seconds / 1e6,
            gbps: 8.0 * self.bytes as f64 / seconds / 1e9,
            latency_us: self.latency.read(),
            ..self.report
        })
    }

    /// Sends up to `most` of the next frames, and stops before a frame that leaves by another port.
    /// Returns whether any frame was sent.
    fn send(&mut self, most: usize) -> Result<bool> {
        let frames = &self.profile.frames;
        let first = (self.report.sent % frames.len() as u64) as usize;
        let from = frames[first].from;
        let numbers = (first..frames.len()).chain((0..frames.len()).cycle());
        let count =
            numbers.clone().take(most).take_while(|&number| frames[number].from == from).count();
        if count == 0 || !self.pool.allocate(&mut self.frames, count) {
            return Ok(false);
        }
        for (frame, number) in self.frames.iter_mut().zip(numbers.clone()) {
            self.profile.write(number, frame.resize(frames[number].len.into()));
        }
        let now = Instant::now();
        self.ports[from.index()].tx[0].transmit(&mut self.frames)?;
        let sent = count - self.frames.len();
        dpdk::free(&mut self.frames);
        self.report.sent += sent as u64;
        for number in numbers.take(sent) {
            let copies = frames[number].expectation.copies.unwrap_or(0);
            self.report.expected += u64::from(copies);
            self.latency.sent(number, copies, now);
        }
        Ok(sent > 0)
    }

    /// Polls every receive queue once. Returns whether any frame of the profile arrived.
    fn receive(&mut self) -> Result<bool> {
        let before = self.report.received + self.report.misdelivered;
        for (index, port) in self.ports.iter_mut().enumerate() {
            for queue in 0..port.rx.len() {
                port.rx[queue].receive(&mut self.frames)?;
                if self.frames.is_empty() {
                    continue;
                }
                let now = Instant::now();
                for frame in &self.frames {
                    match self.profile.judge(frame, PortId::new(index)) {
                        Sighting::Delivered(number) => {
                            let spec = &self.profile.frames[number];
                            self.latency.seen(number, now);
                            self.report.received += 1;
                            self.arrived += u64::from(spec.expectation.copies.is_some());
                            self.bytes += (frame.len() + FCS) as u64;
                        }
                        Sighting::Misdelivered => self.report.misdelivered += 1,
                        Sighting::Foreign => {
                            match (&self.profile.tunnel, Message::of(frame.bytes())) {
                                (Some(tunnel), Some(message)) => {
                                    neighbors::answer(tunnel, message, port, self.pool)?;
                                }
                                // A routed port reports the groups that it listens to.
                                (Some(_), None) if frame.bytes().starts_with(&[0x33, 0x33]) => {}
                                _ => self.report.foreign += 1,
                            }
                        }
                    }
                }
                dpdk::free(&mut self.frames);
            }
        }
        Ok(self.report.received + self.report.misdelivered > before)
    }
}
