//! A router together with the real passes, between ports that are vectors, with a clock that moves
//! only when it is told to.

use std::sync::Arc;
use std::time::{Duration, Instant};

use frame::{BURST, Mac, Tso};
use model::layout::{Layout, Writer};
use model::port::{PortId, PortSet, PortSettings};
use model::routes::{ReadOptions, Routes};
use model::table::{Image, Width};
use model::tunnel::Overlay;
use othello::swap::Publisher;
use othello::{Builder, CellBits};
use pipeline::{
    Classifier, Counters, FibWriter, Flags, Input, Outputs, OwnTable, Pipeline, PortInfo, Role,
    Sizes, Switch,
};

use crate::{Output, Router};

/// Each port's name, MTU and addressing.
const PORTS: [(&str, usize, &str); 2] = [
    ("a", 1500, "10.1.0.1/24,fd01::1/64"),
    ("b", 1400, "10.2.0.1/16,fd02::1/64,gateway=10.2.0.254"),
];

/// The pool `up`.
const MEMBERS: [(&str, &str); 3] =
    [("r1", "b via 10.2.1.1"), ("r2", "b via 10.2.1.2"), ("r3", "b via 10.2.1.3")];

/// The frames that have been sent, each with its port.
#[derive(Default)]
pub struct Wires(pub Vec<(PortId, Vec<u8>)>);

impl Outputs<Vec<u8>> for Wires {
    fn scatter(&mut self, frames: &mut Vec<Vec<u8>>, ports: &[u8; BURST]) {
        self.0.extend(ports.iter().map(|&port| PortId::new(port.into())).zip(frames.drain(..)));
    }

    fn stage(&mut self, frame: Vec<u8>, ports: PortSet, _: Role) {
        self.0.extend(ports.iter().map(|port| (port, frame.clone())));
    }

    fn discard(&mut self, _: Vec<u8>) {}

    fn send(&mut self) {}

    fn take_large(&self) -> PortSet {
        PortSet::EMPTY
    }

    fn copy(&self, frame: &Vec<u8>) -> Option<Vec<u8>> {
        Some(frame.clone())
    }

    fn make(&self, len: usize, write: impl FnOnce(&mut [u8])) -> Option<Vec<u8>> {
        let mut frame = vec![0; len];
        write(&mut frame);
        Some(frame)
    }

    fn segment(&self, _: &Vec<u8>, _: Tso, _: usize) -> Option<Vec<u8>> {
        unreachable!("a vector is never a large frame")
    }
}

pub struct Bed {
    pub switch: Arc<Switch>,
    pub wires: Wires,
    pipeline: Pipeline<Vec<u8>>,
    router: Router,
    now: Instant,
}

fn port(index: usize) -> PortInfo {
    let (name, mtu, addressing) = PORTS[index];
    let settings = PortSettings { addressing: addressing.parse().unwrap(), ..Default::default() };
    PortInfo { name: name.parse().unwrap(), mac: Mac([2, 0, 0, 0, 0, index as u8]), mtu, settings }
}

/// The tunnel port `vx`, which floods VNI 5010 to 10.2.0.2, and the access port `guest` in its VLAN.
fn overlay_ports() -> [PortInfo; 2] {
    let edits = ["vni:10=5010", "vtep:5010=10.2.0.2"].map(|edit| edit.parse().unwrap());
    let tunnel = PortSettings {
        endpoint: "10.1.0.1".parse().ok(),
        overlay: Overlay::default().edited(edits),
        ..PortSettings::default()
    };
    let access = PortSettings { vlans: "access:10".parse().unwrap(), ..PortSettings::default() };
    [("vx", 65_535, tunnel), ("guest", 1500, access)].map(|(name, mtu, settings)| PortInfo {
        mtu,
        settings,
        ..PortInfo::named(name.parse().unwrap())
    })
}

impl Bed {
    /// `routes` are the rows of a routes file, whose names are IP addresses.
    pub fn new(routes: &str, flags: Flags) -> Bed {
        Bed::with_ports(&format!("ip_dst,action\n{routes}"), flags, Vec::new())
    }

    /// The same with a tunnel, and with names of a VNI and an IP address.
    pub fn with_tunnel(routes: &str, flags: Flags) -> Bed {
        Bed::with_ports(&format!("vni,ip_target,action\n{routes}"), flags, overlay_ports().into())
    }

    fn with_ports(file: &str, flags: Flags, more: Vec<PortInfo>) -> Bed {
        let routes = Routes::read(file.as_bytes(), "routes", &ReadOptions::default()).unwrap();
        let width = Width(CellBits::new(32).ok());
        let Image { mut schema, table } =
            routes.build(Layout::Othello, Builder::new().seed(1), width).unwrap();
        let members = MEMBERS.map(|(name, hop)| (name.parse().unwrap(), hop.parse().unwrap()));
        schema.pools.insert("up".parse().unwrap(), Arc::new(members.into()));

        let switch = Arc::new(Switch::new((0..PORTS.len()).map(port).chain(more).collect(), flags));
        let fib = FibWriter::new(&schema, switch.clone()).fib(&schema, Writer::new(table).share());
        let classifier = Classifier::new(Publisher::new(fib).reader(), Arc::default(), OwnTable);
        let pipeline = Pipeline::new(classifier, Arc::<Counters>::default(), 0);
        let now = Instant::now();
        let router = Router::new(switch.clone(), now);
        let mut bed = Bed { switch, wires: Wires::default(), pipeline, router, now };
        bed.pass(Duration::ZERO);
        bed
    }

    /// Lets a frame come in, and lets the router deal with what comes of it.
    pub fn receive(&mut self, port: PortId, frame: Vec<u8>) {
        let mut input = Input::new(port, Sizes::Ordinary);
        input.frames.push(frame);
        self.pipeline.forward(&mut input, &mut self.wires);
        self.pass(Duration::ZERO);
    }

    /// Moves the clock on, and then runs the router once.
    pub fn pass(&mut self, time: Duration) {
        self.now += time;
        for output in self.router.run(self.switch.clone(), self.now) {
            match output {
                Output::Send(port, frame) => {
                    self.pipeline.inject(&mut vec![frame], port.into(), &mut self.wires);
                }
                Output::Replay(port, frame) => {
                    self.pipeline.replay(&mut vec![frame], port, &mut self.wires);
                }
            }
        }
    }
}
