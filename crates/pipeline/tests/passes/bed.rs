//! The real passes and the real FIB, between ports that are vectors.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use concise_pipeline::router::{Lane, Topic};
use concise_pipeline::{
    Classifier, Counters, DropReason, Fib, FibWriter, Flags, Input, Outputs, OwnTable, Pipeline,
    PortInfo, Queues, Role, Sizes, Switch, Verdict,
};
use frame::{BURST, Tso};
use model::action::Action;
use model::layout::{Table, Writer};
use model::policy::{Policy, Rule, RuleKey};
use model::pool::{Member, Pools};
use model::port::{CaptureFilter, PortId, PortSet, PortSettings};
use model::service::Service;
use model::station::LearnMode;
use model::table::{Defaults, MulticastRoutes, TableSchema};
use model::tunnel::{Endpoint, Overlay};
use othello::swap::Publisher;
use othello::{Builder, CellBits};

use crate::packet::{Packet, TestFrame};
use crate::setup::{LOCAL, NEIGHBOR, Outcome, Port, Setup, vni_for};

#[derive(Default)]
struct Wires {
    take_large: PortSet,
    sent: BTreeMap<usize, Vec<TestFrame>>,
}

impl Outputs<TestFrame> for Wires {
    fn scatter(&mut self, frames: &mut Vec<TestFrame>, ports: &[u8; BURST]) {
        for (frame, &port) in frames.drain(..).zip(ports) {
            assert!(frame.tso.is_none());
            self.stage(frame, PortId::new(port.into()).into(), Role::Main);
        }
    }

    fn stage(&mut self, frame: TestFrame, ports: PortSet, _: Role) {
        assert!(!ports.is_empty());
        for port in ports.iter() {
            self.sent.entry(port.index()).or_default().push(frame.clone());
        }
    }

    fn discard(&mut self, _: TestFrame) {}

    fn send(&mut self) {}

    fn take_large(&self) -> PortSet {
        self.take_large
    }

    fn copy(&self, frame: &TestFrame) -> Option<TestFrame> {
        Some(frame.clone())
    }

    fn make(&self, len: usize, write: impl FnOnce(&mut [u8])) -> Option<TestFrame> {
        let mut bytes = vec![0; len];
        write(&mut bytes);
        Some(TestFrame { bytes, tso: None })
    }

    fn segment(&self, frame: &TestFrame, tso: Tso, index: usize) -> Option<TestFrame> {
        Some(frame.segment(tso, index))
    }
}

pub struct Bed {
    schema: TableSchema,
    table: Writer,
    fib: FibWriter,
    fibs: Publisher<Fib>,
    pipeline: Pipeline<TestFrame>,
    wires: Wires,
    pub queues: Arc<Queues>,
    counters: Arc<Counters>,
    /// The drops that earlier outcomes have had.
    dropped: [u64; DropReason::NAMES.len()],
}

fn infos(setup: &Setup) -> Vec<PortInfo> {
    let info = |(Port { name, mac, mtu, vlans, is_routed, tunnel, .. }, number)| {
        let addressing = if is_routed { format!("10.{number}.0.1/24") } else { String::new() };
        let addressing = addressing.parse().unwrap();
        let mut settings = PortSettings { vlans, addressing, ..PortSettings::default() };
        if let Some(tunnel) = tunnel {
            let vteps: BTreeSet<_> = tunnel.vteps.into_iter().map(Into::into).collect();
            settings.endpoint =
                Some(Endpoint { address: LOCAL.into(), udp_port: number, from: vec![] });
            settings.overlay = Overlay {
                vnis: tunnel.joins.iter().map(|&vlan| (vlan, vni_for(vlan))).collect(),
                vteps: [10, 20, 30].map(|vlan| (vni_for(vlan), vteps.clone())).into(),
            };
        }
        PortInfo { name, mac, mtu, settings }
    };
    setup.ports.iter().cloned().zip(1..).map(info).collect()
}

fn ports_where(setup: &Setup, holds: fn(&Port) -> bool) -> PortSet {
    (0..setup.ports.len()).filter(|&at| holds(&setup.ports[at])).map(PortId::new).collect()
}

fn table(setup: &Setup, entries: &[(Vec<u8>, u32)]) -> Writer {
    let builder = Builder::new().seed(1).cell_bits(CellBits::new(32).unwrap());
    let filler = (0..setup.filler).map(|number| (number.to_le_bytes().to_vec(), 0));
    Writer::new(Table::build(setup.layout, builder, entries.iter().cloned().chain(filler)).unwrap())
}

impl Bed {
    pub fn new(setup: &Setup) -> Bed {
        let own = setup.unknown_from_p0.clone().map(|action| (setup.ports[0].name.clone(), action));
        let flags = Flags {
            unknown: setup.unknown.clone().unwrap_or(Action::Drop),
            unknown_from: Vec::from_iter(own),
            no_name: setup.no_name.clone().unwrap_or(Action::Flood),
            hairpin: setup.hairpin,
            neighbors: (1..10).map(|number| ([10, number, 0, 2].into(), NEIGHBOR)).collect(),
            ..Flags::default()
        };
        let schema =
            TableSchema { fields: setup.fields.parse().unwrap(), ..TableSchema::default() };
        let table = table(setup, &[]);
        let fib = FibWriter::new(&schema, Arc::new(Switch::new(infos(setup), flags)));
        let fibs = Publisher::new(fib.fib(&schema, table.share()));
        let queues = Arc::<Queues>::default();
        queues.punt.open(CaptureFilter { from: PortSet::ALL, only_dropped: false, snap_len: 9100 });
        let counters = Arc::<Counters>::default();
        let classifier = Classifier::new(fibs.reader(), queues.clone(), OwnTable);
        let pipeline = Pipeline::new(classifier, counters.clone(), 0);
        let wires = Wires::default();
        let dropped = Default::default();
        let mut bed = Bed { schema, table, fib, fibs, pipeline, wires, queues, counters, dropped };
        bed.follow(setup);
        bed
    }

    /// Changes the FIB to suit `setup`, by the steps that a forwarder takes. The flags stay.
    pub fn follow(&mut self, setup: &Setup) {
        let removed = ports_where(setup, |port| port.is_removed);
        let switch = Arc::new(self.fib.switch().with_ports(infos(setup), removed));
        switch.set_down(ports_where(setup, |port| !port.is_up));
        self.wires.take_large = ports_where(setup, |port| port.takes_large);
        self.fib.set_switch(&self.schema, switch);
        self.follow_routes(setup);
        self.follow_pool(setup);
        self.follow_policy(setup);
        self.queues.learn.set_mode(if setup.learns { LearnMode::All } else { LearnMode::Off });
        self.fibs.publish(self.fib.fib(&self.schema, self.table.share()));
    }

    fn follow_routes(&mut self, setup: &Setup) {
        for id in 0..self.schema.actions.len() {
            let old = self.schema.actions[id].as_ref();
            if !setup.routes.values().any(|action| Some(action) == old) {
                self.define(id, None);
            }
        }
        let mut entries = Vec::new();
        self.schema.multicast_routes = MulticastRoutes::default();
        for (name, action) in &setup.routes {
            let find = |wanted| self.schema.actions.iter().position(|own| own.as_ref() == wanted);
            let known = find(Some(action));
            let id = known.or(find(None)).unwrap_or(self.schema.actions.len());
            if known.is_none() {
                self.define(id, Some(action));
            }
            let name = self.schema.fields.parse(name).unwrap();
            let kind = MulticastRoutes::of(&self.schema.fields, &name);
            self.schema.multicast_routes = self.schema.multicast_routes.or(kind);
            entries.push((name, id as u32));
        }
        self.table = table(setup, &entries);
    }

    fn define(&mut self, id: usize, action: Option<&Action>) {
        self.schema.define(id as u32, action.cloned());
        self.fib.define(id as u32, action);
    }

    fn follow_pool(&mut self, setup: &Setup) {
        let member = |hop| ("only".parse().unwrap(), Member::new(hop, 1));
        let members = setup.member.clone().map(member).into_iter().collect();
        let changes = Pools::from([("up".parse().unwrap(), Arc::new(members))]);
        model::pool::apply(&mut self.schema.pools, &changes);
        let service = Service { pool: "up".parse().unwrap(), idle: 900, settled: 0 };
        let keys =
            ["10.0.0.1:80/tcp", "[fd00::1]:80/tcp"].into_iter().filter(|_| setup.has_services);
        self.schema.services = keys.map(|key| (key.parse().unwrap(), service.clone())).collect();
        self.fib.set_pools(&self.schema, &changes);
    }

    fn follow_policy(&mut self, setup: &Setup) {
        let mut rules = Vec::new();
        for rule in &setup.rules {
            let action = rule.action.clone();
            rules.push(Rule { key: rule.key(), action, is_watched: rule.is_watched });
        }
        if let Some(action) = setup.miss.clone().filter(|_| setup.is_miss_watched) {
            rules.push(Rule { key: RuleKey::default(), action, is_watched: true });
        }
        let ports = setup.ports.iter().map(|port| (port.name.clone(), port.config)).collect();
        self.schema.policy = Policy { rules, ports };
        self.schema.miss.clone_from(&setup.miss);
        self.schema.defaults = Defaults {
            unknown: setup.default_unknown.clone(),
            no_name: setup.default_no_name.clone(),
        };
        self.fib.set_policy(&self.schema);
    }

    pub fn send(&mut self, from: usize, packets: &[Packet]) -> Outcome {
        self.forward(from, packets, None);
        self.outcome(from)
    }

    /// Forwards a burst. The writer first stalls on the name `stalled`, and then goes on.
    pub fn forward(&mut self, from: usize, packets: &[Packet], stalled: Option<&str>) {
        let mut input = Input::new(PortId::new(from), Sizes::MayBeLarge);
        input.frames.extend(packets.iter().map(|packet| packet.to_frame()));
        if let Some(name) = stalled {
            let name = self.schema.fields.parse(name).unwrap();
            self.table.stall(&name, || self.pipeline.forward(&mut input, &mut self.wires));
        }
        while !input.frames.is_empty() {
            self.pipeline.forward(&mut input, &mut self.wires);
        }
    }

    /// Forwards a burst that is worked ahead. The FIB follows any `later` setup meanwhile.
    pub fn send_ahead(
        &mut self,
        from: usize,
        packets: &[Packet],
        later: Option<&Setup>,
    ) -> Outcome {
        let mut input = Input::new(PortId::new(from), Sizes::MayBeLarge);
        input.frames.extend(packets.iter().map(|packet| packet.to_frame()));
        self.pipeline.classifier.refresh();
        assert!(self.pipeline.work_ahead(&mut input));
        if let Some(setup) = later {
            self.follow(setup);
        }
        self.pipeline.forward(&mut input, &mut self.wires);
        self.outcome(from)
    }

    pub fn switch(&mut self) -> &Switch {
        &self.pipeline.classifier.refresh().switch
    }

    /// What has come of the frames since the last call.
    pub fn outcome(&mut self, from: usize) -> Outcome {
        let counters = &self.counters.ports[from];
        let mut outcome = Outcome {
            received: [counters.rx_packets.get(), counters.rx_bytes.get()],
            sent: std::mem::take(&mut self.wires.sent),
            used: self.queues.usage.take().iter().map(|tag| tag.0).collect(),
            learned: self
                .queues
                .learn
                .take(usize::MAX)
                .map(|event| event.station.to_bytes())
                .collect(),
            ..Outcome::default()
        };
        counters.clear();
        let ports = self.fib.switch().ports.iter().zip(self.counters.ports.iter());
        for (_, counters) in ports.filter(|(port, _)| port.settings.endpoint.is_some()) {
            outcome.tunnelled[0] += counters.rx_packets.get();
            outcome.tunnelled[1] += counters.tx_packets.get();
            counters.clear();
        }
        let inbox = &self.fib.switch().inbox;
        for lane in Lane::ALL {
            while let Some(report) = inbox.take(lane) {
                let is_held = matches!(
                    report.topic,
                    Topic::Unresolved { is_held: true, .. } | Topic::Wrapped { .. }
                );
                outcome.held += usize::from(is_held);
                inbox.give_back(lane, report.bytes);
            }
        }
        self.queues.usage.next_round();
        self.queues.learn.next_round();
        for (at, before) in self.dropped.iter_mut().enumerate() {
            let now = self.counters.drops[at].get();
            if now > *before {
                outcome.drops.insert(DropReason::NAMES[at], now - *before);
            }
            *before = now;
        }
        while let Some((verdict, bytes)) =
            self.queues.punt.take(|copy| (copy.verdict, copy.bytes.clone()))
        {
            let Verdict::Punt(reason) = verdict else { panic!("{verdict:?} is no punt") };
            outcome.punted.push((DropReason::NAMES[reason as usize], bytes));
        }
        outcome
    }
}
