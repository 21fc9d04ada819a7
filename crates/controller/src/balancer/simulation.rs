//! A seeded simulation of the races: pins are late, reports are lost, balancers hear of a change at
//! different times and restart, ports are used again, and the controller is away or fails over.
//!
//! A connection is *safe* once the controller has had its first report, if it needs one, and both
//! balancers have applied what the controller made of it. Only safe connections change their balancer.
//! A port is used again through one balancer only once all that the other has reported of it is there.

use std::time::{Duration, Instant};

use fastrand::Rng;
use frame::TCP;

use super::bed::{ACK, Bed, FIN, Flow, IDLE, RST, SYN, name};
use crate::edit::PoolEdit;

const CLIENTS: u32 = 300;
const SERVERS: u8 = 6;

/// No trouble delays a pin for longer than this.
const LATEST_PIN: Duration = Duration::from_secs(60);

struct Open {
    flow: Flow,
    sequence: u32,
    /// A UDP flow's server is fixed only once the flow is safe.
    server: Option<u8>,
    balancer: usize,
    next_packet: Instant,
    /// From when a packet makes a report, and whether one has been sent since.
    reports_from: Instant,
    has_reported: bool,
    safe_from_version: Option<u64>,
}

/// The last packet from one client's port.
#[derive(Clone, Copy)]
struct LastPacket {
    sequence: u32,
    /// When one was last sent through each balancer.
    sent: [Instant; 2],
}

struct Simulation {
    bed: Bed,
    rng: Rng,
    open: Vec<Open>,
    last_packets: Vec<LastPacket>,
    /// When the reports of each balancer last arrived.
    delivered: [Instant; 2],
    /// The version at which each server last died or was removed.
    deaths: [u64; 1 + SERVERS as usize],
    controller_returns: Instant,
    /// Until when each balancer gets no update, and until when none of its reports arrives.
    stalls: [[Instant; 2]; 2],
    broken: usize,
    checked: usize,
}

impl Simulation {
    fn new(seed: u64, pin_limit: usize) -> Simulation {
        let bed = Bed::new(pin_limit);
        let rng = Rng::with_seed(seed);
        Simulation {
            last_packets: vec![LastPacket { sequence: 0, sent: [bed.now; 2] }; CLIENTS as usize],
            delivered: [bed.now; 2],
            deaths: Default::default(),
            controller_returns: bed.now,
            stalls: [[bed.now; 2]; 2],
            bed,
            rng,
            open: Vec::new(),
            broken: 0,
            checked: 0,
        }
    }

    fn later(&mut self, most_seconds: u32) -> Instant {
        self.bed.now + Duration::from_millis(self.rng.u64(..1000 * u64::from(most_seconds)))
    }

    fn is_safe(&self, open: &Open) -> bool {
        let has = |version| self.bed.balancers.iter().all(|balancer| balancer.applied >= version);
        open.safe_from_version.is_some_and(has)
    }

    /// Whether `server` has not died since the last update that `balancer` has applied.
    fn is_living(&self, server: u8, balancer: usize) -> bool {
        self.deaths[usize::from(server)] <= self.bed.balancers[balancer].applied
    }

    fn open_one(&mut self) {
        let client = self.rng.u32(..CLIENTS);
        let flow = if client.is_multiple_of(5) { Flow::udp(client) } else { Flow::tcp(client) };
        if self.open.iter().any(|open| open.flow == flow) {
            return;
        }
        let sequence = self.last_packets[client as usize]
            .sequence
            .wrapping_add(1 << 25 | self.rng.u32(..1 << 31));
        let last = self.last_packets[client as usize];
        let balancer = self.rng.usize(..2);
        let other = 1 - balancer;
        let has_pins = self.bed.balancers[balancer].applied == self.bed.version();
        let has_all_reports = self.delivered[other] >= last.sent[other];
        if !has_all_reports || !has_pins && last.sent[other] + LATEST_PIN > self.bed.now {
            return;
        }
        let is_up_to_date = self.bed.balancers[balancer].applied == self.bed.version();
        let server = self.bed.balancers[balancer].send(flow.packet(SYN, sequence)).unwrap();
        let member = self.bed.pool().get(&name(server)).cloned();
        if flow.protocol == TCP && is_up_to_date {
            assert!(member.as_ref().is_some_and(|member| !member.is_draining && !member.is_dead));
        }
        if self.is_living(server, balancer) {
            self.open.push(Open {
                flow,
                sequence,
                server: Some(server).filter(|_| flow.protocol == TCP),
                balancer,
                next_packet: self.bed.now,
                reports_from: self.bed.now,
                has_reported: false,
                safe_from_version: None,
            });
        }
    }

    /// Sends the connection's next packet, and returns whether it stays open.
    fn send(&mut self, open: &mut Open) -> bool {
        let is_safe = self.is_safe(open);
        if is_safe && self.rng.bool() {
            open.balancer = 1 - open.balancer;
        }
        let flags = [FIN, RST].get(self.rng.usize(..30)).copied().unwrap_or(ACK);
        open.sequence = open.sequence.wrapping_add(self.rng.u32(1..3000));
        let last = &mut self.last_packets[open.flow.client as usize];
        last.sequence = open.sequence;
        last.sent[open.balancer] = self.bed.now;
        let balancer = &mut self.bed.balancers[open.balancer];
        let server = balancer.send(open.flow.packet(flags, open.sequence)).unwrap();
        if is_safe && open.server.is_none() && self.is_living(server, open.balancer) {
            open.server = Some(server);
        }
        open.has_reported |= self.bed.now >= open.reports_from;
        open.next_packet = self.later(IDLE);
        let is_broken = open.server.is_some_and(|own| own != server);
        self.checked += 1;
        self.broken += usize::from(is_broken);
        flags == ACK && !is_broken
    }

    fn change_pool(&mut self) {
        let server = self.rng.u8(1..=SERVERS);
        let pool = self.bed.pool();
        let serving = pool.values().filter(|member| !member.is_dead && !member.is_draining).count();
        let exists = pool.contains_key(&name(server));
        match self.rng.u8(..8) {
            0..3 if exists && serving > 1 => {
                self.bed.edit_pool(PoolEdit::Drain(name(server))).unwrap()
            }
            3 if exists => self.bed.edit_pool(PoolEdit::Undrain(name(server))).unwrap(),
            4 if exists => self.bed.set_health(&[(server, false)]),
            5 if exists && serving > 1 => {
                match self.rng.bool() {
                    true => self.bed.set_health(&[(server, true)]),
                    false => self.bed.edit_pool(PoolEdit::Remove(Some(name(server)))).unwrap(),
                }
                self.deaths[usize::from(server)] = self.bed.version();
                self.open.retain(|open| open.server.is_some_and(|own| own != server));
            }
            _ => self.bed.set_server(server, self.rng.u16(1..4)),
        }
    }

    /// The reports of a balancer, or all that the controller has not pinned yet, are lost.
    fn note_loss(&mut self, balancer: usize) {
        for open in self.open.iter_mut().filter(|open| open.balancer == balancer) {
            open.has_reported = false;
            open.reports_from = self.bed.now + Duration::from_secs(1);
        }
    }

    fn make_trouble(&mut self) {
        let now = self.bed.now;
        let at = self.rng.usize(..2);
        match self.rng.u32(..500) {
            0 => {
                self.controller_returns = self.later(3 * IDLE);
                self.bed.fail_over();
            }
            1 => {
                let open = std::mem::take(&mut self.open);
                self.open = open
                    .into_iter()
                    .filter(|open| open.balancer != at || self.is_safe(open))
                    .collect();
                self.bed.balancers[at].restart(now);
            }
            2 => {
                self.bed.balancers[at].lose_reports(now);
                self.note_loss(at);
            }
            3..6 => self.stalls[at][0] = self.later(IDLE),
            6..9 => self.stalls[at][1] = self.later(2 * IDLE),
            9..18 if now >= self.controller_returns => self.change_pool(),
            _ => {}
        }
    }

    fn step(&mut self) {
        self.bed.tick();
        let now = self.bed.now;
        self.make_trouble();
        for _ in 0..2 {
            self.open_one();
        }
        let mut open = std::mem::take(&mut self.open);
        open.retain_mut(|open| now < open.next_packet || self.send(open));
        self.open = open;
        if now < self.controller_returns {
            return;
        }
        let delivered = [0, 1].map(|at| now >= self.stalls[at][1] && self.rng.bool());
        for at in (0..2).filter(|&at| delivered[at]) {
            self.bed.deliver(at);
            self.delivered[at] = now;
        }
        self.bed.keep();
        for open in
            self.open.iter_mut().filter(|open| open.has_reported && delivered[open.balancer])
        {
            open.safe_from_version.get_or_insert(self.bed.version());
        }
        for at in (0..2).filter(|&at| now >= self.stalls[at][0]) {
            self.bed.balancers[at].apply(self.rng.usize(..8));
        }
    }

    fn run(seed: u64, pin_limit: usize) -> Simulation {
        let mut simulation = Simulation::new(seed, pin_limit);
        for _ in 0..1500 {
            simulation.step();
        }
        simulation
    }
}

#[test]
fn no_connection_breaks_whatever_is_late_or_lost_and_no_pin_outlasts_the_changes() {
    let seeds = std::env::var("CONCISE_SEEDS").map_or(12, |count| count.parse().unwrap());
    for seed in 0..seeds {
        let Simulation { mut bed, broken, checked, .. } = Simulation::run(seed, usize::MAX);
        assert!(broken == 0 && checked > 5000, "seed {seed}: {broken} of {checked}");
        bed.wait(4 * IDLE);
        assert!(bed.is_settled() && bed.pin_count() == 0, "seed {seed}");
    }
}

#[test]
fn the_same_schedule_breaks_connections_without_pins() {
    assert!(Simulation::run(0, 0).broken > 10);
}
