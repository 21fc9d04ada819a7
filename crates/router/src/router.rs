//! The state machine, which takes the lcores' reports at a bounded rate and acts on each.

use std::sync::Arc;
use std::time::{Duration, Instant};

use frame::Ethernet;
use frame::discovery::Message;
use model::address::is_host;
use model::port::{PortId, PortSet};
use pipeline::router::{Failure, Lane, NeighborKey, Reach, Report, Topic};
use pipeline::{Arrival, PortInfo, Switch};

use crate::resolver::{Event, Held, Resolver};
use crate::{discovery, errors, local, mld};

/// Timers run at most once in this time, and then send at most this many probes.
const STEP: Duration = Duration::from_millis(10);
const PROBES_A_STEP: usize = 50;

/// A port announces its addresses this often, since the link may not carry frames at first.
const ANNOUNCEMENTS: u32 = 3;
const ANNOUNCEMENT_PERIOD: Duration = Duration::from_secs(1);

/// At most this many changes of neighbours and conflicts of addresses are logged in a minute.
const LOGGED_A_MINUTE: u32 = 60;

#[derive(Debug, PartialEq)]
pub enum Output {
    /// A frame to send on a port.
    Send(PortId, Vec<u8>),
    /// A frame that was held, and is to go through the passes again as from this port.
    Replay(PortId, Vec<u8>),
}

/// The buffers of one lane that have not been given back yet.
struct Spent {
    buffers: Vec<Vec<u8>>,
    /// The time up to which the lane's rate has been used.
    paid_until: Instant,
}

pub struct Router {
    switch: Arc<Switch>,
    /// The routed ports whose links are up.
    open: PortSet,
    resolver: Resolver,
    spent: [Spent; Lane::ALL.len()],
    announcements: Vec<(Instant, PortId)>,
    next_step: Instant,
    /// The start of the present minute, and how many messages it has had.
    logged: (Instant, u32),
    outputs: Vec<Output>,
}

impl Router {
    pub fn new(switch: Arc<Switch>, now: Instant) -> Router {
        Router {
            resolver: Resolver::new(switch.neighbors.clone()),
            switch,
            open: PortSet::EMPTY,
            spent: Lane::ALL.map(|_| Spent { buffers: Vec::new(), paid_until: now }),
            announcements: Vec::new(),
            next_step: now,
            logged: (now, 0),
            outputs: Vec::new(),
        }
    }

    /// Does all that is due, with the ports as `switch` has them. Returns the frames to send.
    pub fn run(&mut self, switch: Arc<Switch>, now: Instant) -> Vec<Output> {
        self.resolver.take_up(now);
        self.follow(switch, now);
        if now >= self.next_step {
            self.next_step = now + STEP;
            self.resolver.run_timers(now, PROBES_A_STEP);
        }
        for (_, port) in self.announcements.extract_if(.., |(due, _)| *due <= now) {
            let info = &self.switch.ports[port.index()];
            let frames = mld::report(info).into_iter().chain(discovery::announcements(info));
            self.outputs.extend(frames.map(|frame| Output::Send(port, frame)));
        }
        for lane in Lane::ALL {
            self.take_reports(lane, now);
        }
        self.resolver.take_up(now);
        for event in std::mem::take(&mut self.resolver.events) {
            self.act_on(event, now);
        }
        std::mem::take(&mut self.outputs)
    }

    /// When [`Self::run`] must be called again, unless the inbox wakes its caller before.
    pub fn next_run(&self) -> Option<Instant> {
        let owes_buffers = self.spent.iter().any(|spent| !spent.buffers.is_empty());
        let announcements = self.announcements.iter().map(|&(due, _)| due);
        let times = announcements.chain(self.resolver.next_timer());
        times.chain(owes_buffers.then_some(self.next_step)).min().map(|due| due.max(self.next_step))
    }

    fn port(&self, port: PortId) -> &PortInfo {
        &self.switch.ports[port.index()]
    }

    fn follow(&mut self, switch: Arc<Switch>, now: Instant) {
        let open = switch.routed() - switch.down();
        if open == self.open && Arc::ptr_eq(&switch, &self.switch) {
            return;
        }
        let before = std::mem::replace(&mut self.switch, switch);
        let was_open = std::mem::replace(&mut self.open, open);
        let those = |differs: fn(&PortInfo, &PortInfo) -> bool| -> PortSet {
            let kept = (open & was_open).iter();
            let changed =
                kept.filter(|&port| differs(&before.ports[port.index()], self.port(port)));
            changed.collect::<PortSet>() | (open - was_open)
        };
        let moved =
            those(|old, new| old.name != new.name || old.settings.vlans != new.settings.vlans);
        let renamed = those(|old, new| old.mac != new.mac || old.settings != new.settings);
        self.resolver.set_ports(open, moved | (was_open - open), now);

        let announced = moved | renamed;
        self.announcements.retain(|&(_, port)| (open - announced).contains(port));
        for port in announced.iter() {
            let times = (0..ANNOUNCEMENTS).map(|count| now + count * ANNOUNCEMENT_PERIOD);
            self.announcements.extend(times.map(|due| (due, port)));
            let PortInfo { name, mtu, settings, .. } = &self.switch.ports[port.index()];
            let addressing = &settings.addressing;
            if addressing.has_ipv6() && *mtu < errors::LEAST_IPV6_MTU {
                log::warn!(
                    "port {name}: the MTU is {mtu}, and IPv6 needs {}",
                    errors::LEAST_IPV6_MTU
                );
            }
            for address in self.switch.neighbors.statics().filter(|&at| addressing.is_on_link(at)) {
                self.resolver.add_host(NeighborKey { port, address }, now);
            }
        }
    }

    fn take_reports(&mut self, lane: Lane, now: Instant) {
        let inbox = self.switch.inbox.clone();
        let interval = Duration::from_secs(1) / lane.limits().1;
        let spent = &mut self.spent[lane as usize];
        while spent.paid_until + interval <= now
            && let Some(buffer) = spent.buffers.pop()
        {
            spent.paid_until += interval;
            inbox.give_back(lane, buffer);
        }
        if spent.buffers.is_empty() {
            spent.paid_until = now;
        }
        while let Some(report) = inbox.take(lane) {
            self.receive(&report, now);
            self.spent[lane as usize].buffers.push(report.bytes);
        }
    }

    fn receive(&mut self, &Report { from, topic, ref bytes }: &Report, now: Instant) {
        match topic {
            Topic::Unresolved { neighbor, is_held } => {
                let held = Held { from: Some(from), frame: bytes.clone(), is_whole: is_held };
                self.resolver.need(neighbor, held, now);
            }
            Topic::Wrapped { neighbor } => {
                self.resolver.need(neighbor, Held::ready(bytes.clone()), now);
            }
            Topic::TooBigForTunnel { mtu, arrival } => {
                if let Some(error) = errors::as_from_destination(bytes, mtu) {
                    self.send_back(from, arrival, error, now);
                }
            }
            _ if !self.switch.routed().contains(from) => {}
            Topic::Failed(failure) => self.tell_sender(from, bytes, failure),
            Topic::Local => match Message::of(bytes) {
                Some(message) => self.discover(from, message, bytes, now),
                None => self.answer(from, bytes),
            },
        }
    }

    fn answer(&mut self, from: PortId, frame: &[u8]) {
        if let Some(reports) = mld::answer(self.port(from), frame) {
            self.outputs.extend(reports.into_iter().map(|report| Output::Send(from, report)));
        } else if !errors::is_from_itself(&self.switch, frame) {
            self.send(from, local::answer(self.port(from), frame));
        }
    }

    /// Sends `frame` back the way that a bridged frame came.
    fn send_back(
        &mut self,
        port: PortId,
        arrival: Option<Arrival>,
        mut frame: Vec<u8>,
        now: Instant,
    ) {
        let Some(arrival) = arrival else { return self.send(port, Some(frame)) };
        if let Some(neighbor) = pipeline::wrap_answer(&self.switch, arrival, &mut frame) {
            self.resolver.need(neighbor, Held::ready(frame), now);
        }
    }

    fn discover(&mut self, from: PortId, message: Message, frame: &[u8], now: Instant) {
        let Ok(ethernet) = Ethernet::parse(frame) else { return };
        let Message { sender, target, .. } = message;
        let mac = message.mac.unwrap_or(ethernet.src());
        let port = self.port(from);
        if port.has_address(sender) {
            if mac != port.mac {
                let name = port.name.clone();
                self.log(
                    now,
                    format_args!("port {name}: {mac} claims the port's address {sender}"),
                );
            }
            return;
        }
        let may_ask = (is_host(sender) || sender.is_unspecified()) && !mac.is_group();
        let own = target.filter(|&target| port.has_address(target) && may_ask);
        self.send(from, own.map(|own| discovery::answer(port, own, sender, mac)));
        self.resolver.hear(from, message, now);
    }

    fn act_on(&mut self, event: Event, now: Instant) {
        match event {
            Event::Probe(NeighborKey { port, address }, known) => {
                self.send(port, Some(discovery::request(self.port(port), address, known)));
            }
            Event::Resolved(held, ..) | Event::Displaced(held) if !held.is_whole => {}
            Event::Resolved(Held { from: Some(from), frame, .. }, ..) => {
                self.outputs.push(Output::Replay(from, frame));
            }
            Event::Resolved(Held { from: None, mut frame, .. }, port, mac) => {
                frame[..6].copy_from_slice(&mac.0);
                self.send(port, Some(frame));
            }
            Event::Failed(Held { from, frame, is_whole }) => {
                self.switch.inbox.lost.add(is_whole.into());
                if let Some(from) = from.filter(|&from| self.open.contains(from)) {
                    self.tell_sender(from, &frame, Failure::NoNeighbor);
                }
            }
            Event::Displaced(_) => self.switch.inbox.lost.add(1),
            Event::Changed(NeighborKey { port, address }, reach) if self.open.contains(port) => {
                let name = self.port(port).name.clone();
                let state = match reach {
                    Reach::At(mac) => format!("is at {mac}"),
                    _ => "does not answer".into(),
                };
                self.log(now, format_args!("port {name}: the next hop {address} {state}"));
            }
            Event::Changed(..) => {}
        }
    }

    fn tell_sender(&mut self, from: PortId, frame: &[u8], failure: Failure) {
        self.send(from, errors::for_failure(&self.switch, self.port(from), frame, failure));
    }

    fn send(&mut self, port: PortId, frame: Option<Vec<u8>>) {
        self.outputs.extend(frame.map(|frame| Output::Send(port, frame)));
    }

    fn log(&mut self, now: Instant, message: std::fmt::Arguments) {
        if now - self.logged.0 >= Duration::from_secs(60) {
            self.logged = (now, 0);
        }
        if self.logged.1 < LOGGED_A_MINUTE {
            self.logged.1 += 1;
            log::warn!("{message}");
        }
    }
}

impl Drop for Router {
    fn drop(&mut self) {
        self.switch.inbox.lost.add(self.resolver.held_frames());
    }
}
