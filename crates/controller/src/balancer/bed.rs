//! A real RIB and real pins, with balancers that run the real passes, in made-up time.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use agent::Replica;
use anyhow::Result;
use frame::{Checksum, Mac, MacWord, Outer, TCP, UDP};
use model::action::Action;
use model::port::{PortId, PortSettings};
use model::service::Connection;
use model::table::{Image, Width};
use parking_lot::Mutex;
use pipeline::{Classifier, Flags, OwnTable, PortInfo, Switch, Verdict};
use protocol::wire::Features;

use super::pins::{MAX_LAG, Pins};
use crate::edit::{Edit, PoolEdit, ServiceEdit};
use crate::error::ChangeError;
use crate::fleet::SwitchSettings;
use crate::rib::{RibWriter, TableUpdate};
use crate::store::{Header, Keyspace, Memory, Store, Writes};

pub const FIN: u8 = 0x11;
pub const SYN: u8 = 0x02;
pub const RST: u8 = 0x04;
pub const ACK: u8 = 0x10;

/// The idle time of every service, in seconds.
pub const IDLE: u32 = 5;
pub const TICK: Duration = Duration::from_millis(100);

const OWN_MAC: Mac = Mac([2, 0, 0, 0, 0, 0xbb]);

/// A store that outlasts its controllers.
#[derive(Clone, Default)]
struct SharedStore(Arc<Mutex<Memory>>);

impl Store for SharedStore {
    fn header(&self) -> Result<Option<Header>> {
        self.0.lock().header()
    }

    fn keyspaces(&self) -> Result<Vec<String>> {
        self.0.lock().keyspaces()
    }

    fn read(
        &self,
        keyspace: Keyspace,
        each: &mut dyn FnMut(&[u8], &str) -> Result<()>,
    ) -> Result<()> {
        self.0.lock().read(keyspace, each)
    }

    fn commit(
        &mut self,
        header: &Header,
        writes: Vec<(Keyspace, Writes)>,
    ) -> Result<(), ChangeError> {
        self.0.lock().apply(header.clone(), crate::store::patches(writes));
        Ok(())
    }
}

/// One client's port. Each fourth client has IPv6.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Flow {
    pub client: u32,
    pub protocol: u8,
}

impl Flow {
    pub fn tcp(client: u32) -> Flow {
        Flow { client, protocol: TCP }
    }

    pub fn udp(client: u32) -> Flow {
        Flow { client, protocol: UDP }
    }

    pub fn is_ipv4(self) -> bool {
        !self.client.is_multiple_of(4)
    }

    /// The client's address, and the service's.
    fn ends(self) -> [IpAddr; 2] {
        let [_, a, b, c] = self.client.to_be_bytes();
        if self.is_ipv4() {
            return [[11, a, b, c], [192, 0, 2, 80]].map(IpAddr::from);
        }
        [[0xfd00, 0, 0, 0, 0, a.into(), b.into(), c.into()], [0x2001, 0xdb8, 0, 0, 0, 0, 0, 0x80]]
            .map(IpAddr::from)
    }

    pub fn packet(self, flags: u8, sequence: u32) -> Vec<u8> {
        let mut header = [0; 20];
        header[..4].copy_from_slice(&[0x9c, 0x40, 0, 80]);
        header[4..8].copy_from_slice(&sequence.to_be_bytes());
        header[12..14].copy_from_slice(&[0x50, flags]);
        frame(self.ends(), self.protocol, &header)
    }

    /// A router's error about a packet from the server to this client.
    pub fn too_big(self) -> Vec<u8> {
        let [client, service] = self.ends();
        let answer = frame([service, client], self.protocol, &[0, 80, 0x9c, 0x40, 0, 0, 0, 0]);
        let (router, protocol, kind): (IpAddr, _, _) = match client {
            IpAddr::V4(_) => ([198, 51, 100, 1].into(), frame::ICMP, [3, 4]),
            IpAddr::V6(_) => ([0xfd01, 0, 0, 0, 0, 0, 0, 1].into(), frame::ICMPV6, [2, 0]),
        };
        let mut error = [&kind[..], &[0, 0, 0, 0, 5, 0], &answer[frame::HEADER..]].concat();
        Checksum::default().fill_in(&mut error, 2);
        frame([router, service], protocol, &error)
    }
}

fn frame([src, dst]: [IpAddr; 2], protocol: u8, payload: &[u8]) -> Vec<u8> {
    let outer =
        Outer { dst_mac: MacWord::from(OWN_MAC), src_mac: Mac::generated(1), vlan: 0, src, dst };
    let mut frame = vec![0; outer.len() + payload.len()];
    outer.write(&mut frame, protocol, 0).copy_from_slice(payload);
    frame
}

enum Update {
    Snapshot(Vec<u8>),
    Delta(Vec<u8>),
}

pub struct Balancer {
    replica: Replica,
    classifier: Classifier,
    /// The updates that are on their way, each with its version and the time at which it was sent.
    pending: VecDeque<(Update, u64, Instant)>,
    pub applied: u64,
    /// Since when every report has reached the controller, and until when.
    heard: [Instant; 2],
    start: Instant,
}

impl Balancer {
    fn new(image: Image, now: Instant) -> Balancer {
        let addressing = "10.0.0.1/24".parse().unwrap();
        let settings = PortSettings { addressing, ..PortSettings::default() };
        let port = PortInfo { name: "up".parse().unwrap(), mac: OWN_MAC, mtu: 1500, settings };
        let replica =
            Replica::new(Arc::new(Switch::new(vec![port], Flags::default())), None, image);
        let classifier = Classifier::new(replica.reader(), Arc::default(), OwnTable);
        Balancer {
            replica,
            classifier,
            pending: VecDeque::new(),
            applied: 0,
            heard: [now; 2],
            start: now,
        }
    }

    pub fn switch(&self) -> &Switch {
        self.replica.switch()
    }

    /// The number of the server that gets `frame`, if any does.
    pub fn send(&mut self, frame: Vec<u8>) -> Option<u8> {
        let mut frames = [frame];
        self.classifier.classify(PortId::new(0), &mut frames);
        matches!(self.classifier.verdict(0), Verdict::Send(_)).then(|| frames[0][5])
    }

    /// Applies at most `most` of the updates that are on their way.
    pub fn apply(&mut self, most: usize) {
        for (update, version, _) in self.pending.drain(..most.min(self.pending.len())) {
            match update {
                Update::Snapshot(image) => self.replica.install(&image).unwrap(),
                Update::Delta(delta) => self.replica.apply(&delta).unwrap(),
            }
            self.applied = version;
        }
        self.classifier.refresh();
        self.replica.collect();
    }

    /// Starts again from its journal, without its memory and its waiting reports.
    pub fn restart(&mut self, now: Instant) {
        let image = Image::from_bytes(&self.replica.image()).unwrap();
        let pending = std::mem::take(&mut self.pending);
        *self = Balancer { pending, applied: self.applied, ..Balancer::new(image, now) };
    }

    /// Loses the waiting reports, as a connection that breaks does.
    pub fn lose_reports(&mut self, now: Instant) {
        self.switch().take_reports();
        self.heard = [now; 2];
    }
}

pub struct Bed {
    store: SharedStore,
    pub writer: RibWriter,
    pub pins: Pins,
    pin_limit: usize,
    updates: u64,
    pub balancers: [Balancer; 2],
    pub now: Instant,
}

fn open(store: &SharedStore) -> RibWriter {
    let settings = |name: &str| SwitchSettings {
        name: name.parse().unwrap(),
        addr: Some(format!("{name}.sock").parse().unwrap()),
        width: Width(None),
    };
    let layout = std::env::var("CONCISE_TEST_LAYOUT").ok().map(|name| name.parse().unwrap());
    let switches = ["x", "y"].map(settings);
    let store = Some(Box::new(store.clone()) as _);
    RibWriter::open(&"flow".parse().unwrap(), layout, &switches, store, |_| unreachable!()).unwrap()
}

pub fn name(server: u8) -> model::pool::MemberName {
    format!("s{server}").parse().unwrap()
}

impl Bed {
    /// The pool `web` has the servers 1 to 3, and serves port 80 of TCP and UDP on both IP versions.
    pub fn new(pin_limit: usize) -> Bed {
        let now = Instant::now();
        let store = SharedStore::default();
        let writer = open(&store);
        let pins = Pins::new(Arc::default(), pin_limit, now);
        let balancers = [(); 2].map(|()| Balancer::new(Image::empty("flow".parse().unwrap()), now));
        let mut bed = Bed { store, writer, pins, pin_limit, updates: 0, balancers, now };
        bed.publish(TableUpdate::Snapshots);
        for server in 1..=3 {
            bed.set_server(server, 1);
        }
        for endpoint in ["192.0.2.80:80", "[2001:db8::80]:80"] {
            for protocol in ["tcp", "udp"] {
                bed.add_service(&format!("{endpoint}/{protocol}"), IDLE).unwrap();
            }
        }
        bed.catch_up();
        bed
    }

    pub fn add_service(&mut self, key: &str, idle: u32) -> Result<(), ChangeError> {
        self.edit(Edit::Service(ServiceEdit::Set(
            key.parse().unwrap(),
            "web".parse().unwrap(),
            idle,
        )))
    }

    pub fn set_server(&mut self, server: u8, weight: u16) {
        let hop = format!("up via 02:00:00:00:01:{server:02x}").parse().unwrap();
        self.edit_pool(PoolEdit::Set(name(server), hop, weight)).unwrap();
    }

    pub fn set_health(&mut self, verdicts: &[(u8, bool)]) {
        let check: super::check::Check = "tcp:80 2 2 3".parse().unwrap();
        self.edit_pool(PoolEdit::Check(Some(check.clone()))).unwrap();
        let verdicts = verdicts.iter().map(|&(server, is_dead)| (name(server), is_dead));
        self.edit_pool(PoolEdit::Health(check, verdicts.collect())).unwrap();
    }

    pub fn edit_pool(&mut self, edit: PoolEdit) -> Result<(), ChangeError> {
        self.edit(Edit::Pool("web".parse().unwrap(), edit))
    }

    pub fn edit(&mut self, edit: Edit) -> Result<(), ChangeError> {
        let changes_setup = !matches!(edit, Edit::Routes(_));
        let (_, update) = self.writer.edit(edit)?;
        self.publish(update);
        if changes_setup {
            self.pins.follow(self.writer.rib.read().setup.clone(), self.now);
        }
        Ok(())
    }

    pub fn pool(&self) -> Arc<model::pool::Pool> {
        self.writer.rib.read().setup.pools.values().next().unwrap().clone()
    }

    /// The number of the last update. The RIB's own version goes back at a failover.
    pub fn version(&self) -> u64 {
        self.updates
    }

    pub fn pin_count(&self) -> usize {
        self.writer.rib.read().pins().count()
    }

    fn publish(&mut self, update: TableUpdate) {
        let rib = self.writer.rib.read();
        let mut deltas = match update {
            TableUpdate::None => return,
            TableUpdate::Deltas(deltas) => deltas,
            TableUpdate::Snapshots => Vec::new(),
        }
        .into_iter();
        self.updates += 1;
        for (balancer, view) in self.balancers.iter_mut().zip(rib.views(None)) {
            let update = match deltas.next().flatten() {
                Some(change) => Update::Delta(change.to_bytes()),
                None => Update::Snapshot(view.snapshot(Features::ALL)),
            };
            balancer.pending.push_back((update, self.updates, self.now));
        }
    }

    pub fn catch_up(&mut self) {
        for balancer in &mut self.balancers {
            balancer.apply(usize::MAX);
        }
    }

    /// Replaces the controller with one that has only the store.
    pub fn fail_over(&mut self) {
        self.writer = open(&self.store);
        let rib = self.writer.rib.read();
        self.pins = Pins::new(rib.setup.clone(), self.pin_limit, self.now);
        for (name, action) in rib.pins() {
            let Action::Pin(_, member) = action else { panic!("{action} is no pin") };
            self.pins.restore(Connection::named(name).unwrap(), member, self.now);
        }
        drop(rib);
        for balancer in &mut self.balancers {
            balancer.heard = [self.now; 2];
        }
        self.publish(TableUpdate::Snapshots);
    }

    pub fn tick(&mut self) {
        self.now += TICK;
        for balancer in &self.balancers {
            balancer.switch().connections.set_time((self.now - balancer.start).as_secs() as u32);
        }
    }

    /// Gives the controller the reports of one balancer.
    pub fn deliver(&mut self, at: usize) {
        let balancer = &mut self.balancers[at];
        for report in balancer.switch().take_reports().iter() {
            self.pins.take_report(report, self.now);
        }
        if balancer.switch().connections.take_loss() {
            self.pins.note_overflow(self.now);
        }
        balancer.heard[1] = self.now;
    }

    /// Does what the keeper does in a tick.
    pub fn keep(&mut self) {
        self.pins.sweep(self.now);
        while self.pins.has_work() {
            let (edit, batch) = self.pins.next_edit();
            self.edit(edit).unwrap();
            self.pins.note_made(batch, self.now);
        }
        let now = self.now;
        let lags = |balancer: &Balancer| {
            balancer.pending.front().is_some_and(|own| now - own.2 >= MAX_LAG)
        };
        let [[a, b], [c, d]] = self.balancers.each_ref().map(|balancer| balancer.heard);
        self.pins.hear(if self.balancers.iter().any(lags) { now..now } else { a.max(c)..b.min(d) });
        self.edit(Edit::Service(ServiceEdit::Settle(self.pins.settled()))).unwrap();
    }

    /// Lets a tick pass in which nothing is late or lost.
    pub fn step(&mut self) {
        self.tick();
        self.deliver(0);
        self.deliver(1);
        self.keep();
        self.catch_up();
    }

    pub fn wait(&mut self, seconds: u32) {
        for _ in 0..10 * seconds {
            self.step();
        }
    }

    pub fn is_settled(&self) -> bool {
        model::pool::changes(&self.pool()).is_empty()
    }
}
