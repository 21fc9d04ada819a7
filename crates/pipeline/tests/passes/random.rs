//! Random switches, changes and frames. The sets of values are small, so that features often meet.

use std::net::Ipv4Addr;

use fastrand::Rng;
use frame::Mac;
use model::action::{Action, DEFAULT_PRIORITY, Marks};
use model::layout::Layout;
use model::policy::PortConfig;

use crate::oracle;
use crate::packet::{LLDP, MULTICAST, Outer, Packet, Payload, host};
use crate::setup::{Condition, LOCAL, Port, Rule, Setup, Tunnel, vni_for};

/// Actions name this many ports, of which a switch has only some at first.
const PORTS: usize = 6;

pub struct Random {
    rng: Rng,
    has_vlans: bool,
    has_openflow: bool,
    has_router: bool,
    has_tunnels: bool,
    /// One in this many frames, actions and ports is of an uncommon kind.
    rarity: u32,
}

impl Random {
    pub fn new(seed: u64) -> Random {
        let mut rng = Rng::with_seed(seed);
        let has_tunnels = rng.u8(..3) == 0;
        Random {
            has_tunnels,
            has_vlans: has_tunnels || rng.bool(),
            has_openflow: rng.bool(),
            has_router: has_tunnels || rng.u8(..3) == 0,
            rarity: 1 << rng.u8(1..7),
            rng,
        }
    }

    pub fn one_in(&mut self, odds: u32) -> bool {
        self.rng.u32(..odds) == 0
    }

    pub fn below(&mut self, end: usize) -> usize {
        self.rng.usize(..end)
    }

    fn any<T: Clone>(&mut self, values: &[T]) -> T {
        values[self.below(values.len())].clone()
    }

    /// The first of `values`, or rarely any of them.
    fn mostly<T: Clone>(&mut self, values: &[T]) -> T {
        if self.one_in(self.rarity) { self.any(values) } else { values[0].clone() }
    }

    fn port(&mut self, index: usize) -> Port {
        let modes = ["none", "access:10", "access:20", "trunk:10,20", "trunk:20,native=10"];
        let mode = if self.has_vlans { self.any(&modes) } else { "none" };
        let is_underlay = self.has_tunnels && index == 0 && !self.one_in(8);
        let mode = if is_underlay { self.any(&["none", "access:10", "trunk:20"]) } else { mode };
        let config = if self.has_openflow { self.mostly(&[0, 0, 1, 4, 32, 64, 64]) } else { 0 };
        let port = Port {
            mac: Mac([2, 0, 0, 7, self.rng.u8(..2), index as u8]),
            mtu: self.any(&[1500, 9000, 9000]),
            config: PortConfig::from_bits(config).unwrap(),
            is_up: self.mostly(&[true, false]),
            is_removed: self.mostly(&[false, false, true]),
            takes_large: self.rng.bool(),
            is_routed: self.has_router
                && mode != "trunk:10,20"
                && mode != modes[4]
                && (is_underlay || !self.one_in(3)),
            ..Port::new(index, mode)
        };
        if !self.has_tunnels || index == 0 || index != 1 && !self.one_in(5) {
            return port;
        }
        let joins = self.any(&[&[][..], &[10], &[10, 20], &[10, 20]]).to_vec();
        let vteps = (0..self.below(4)).map(|_| self.endpoint()).collect();
        let tunnel = Some(Tunnel { joins, vteps });
        Port { tunnel, mtu: 65_535, is_routed: false, vlans: Default::default(), ..port }
    }

    fn endpoint(&mut self) -> Ipv4Addr {
        Ipv4Addr::new(10, self.any(&[1, 1, 3, 4]), 0, self.mostly(&[2, 3]))
    }

    fn tunnel_hop(&mut self) -> String {
        format!("p{} to {}", self.mostly(&[1, 2, 3]), self.endpoint())
    }

    fn hop(&mut self) -> String {
        if self.has_tunnels && !self.one_in(3) {
            let via = self.mostly(&["", " via 2:0:0:0:9:1", " via 2:0:0:0:9:1 vlan 20"]);
            return self.tunnel_hop() + via;
        }
        let port = self.below(PORTS);
        let via = self.any(&["", " via 2:0:0:0:9:1", " via 2:0:0:0:9:2"]);
        let via = match self.has_router && self.rng.bool() {
            true => {
                let way = self.any(&["via", "via", "ipip"]);
                format!(" {way} 10.{}.0.{}", port + 1, self.mostly(&[2, 3]))
            }
            false => via.into(),
        };
        let vlans = ["", " vlan 0", " vlan 10", " vlan 20"];
        let vlan = if via.contains("via") { self.mostly(&vlans) } else { "" };
        format!("p{port}{via}{vlan}")
    }

    /// An action that a flow can have.
    fn flow_action(&mut self) -> Action {
        let port = self.below(PORTS);
        let copies = format!("p{port}+p{}", (port + 1 + self.below(PORTS - 1)) % PORTS);
        let sent = self.any(&[format!("p{port}"), copies, "flood".into()]);
        let sent = self.mostly(&[sent.clone(), format!("{sent}+input port"), "input port".into()]);
        let punted = format!("{sent}+controller");
        self.any(&[&*sent, &sent, &punted, "controller", "drop"]).parse().unwrap()
    }

    fn action(&mut self) -> Action {
        if self.one_in(self.rarity) {
            return self.flow_action();
        }
        if self.has_router && self.one_in(4) {
            return "@up".parse().unwrap();
        }
        let mut members = Vec::new();
        for _ in 0..self.any(&[1, 1, 1, 2, 3, 20]) {
            members.push(format!("{}*{}", self.hop(), self.any(&[1, 1, 2, 7, 65535])));
        }
        members.join("|").parse().unwrap()
    }

    fn maybe_action(&mut self) -> Option<Action> {
        self.one_in(3).then(|| if self.rng.bool() { self.action() } else { self.flow_action() })
    }

    fn route(&mut self, setup: &Setup) -> Action {
        let is_watched = self.mostly(&[false, true]);
        if setup.learns && self.rng.bool() {
            let is_remote = self.has_tunnels && self.rng.bool();
            let hop = if is_remote { self.tunnel_hop() } else { format!("p{}", self.below(PORTS)) };
            let learned = Action::Learned(hop.parse().unwrap());
            return learned.marked(Marks { is_watched, ..Marks::default() });
        }
        let marks = Marks { priority: self.any(&[DEFAULT_PRIORITY, 100, 50_000]), is_watched };
        self.action().marked(if self.has_openflow { marks } else { Marks::default() })
    }

    pub fn change_a_route(&mut self, setup: &mut Setup) {
        let packet = Packet { tag: Some(self.any(&[0, 10, 20])), ..self.packet() };
        let vni = self.any(&[0, vni_for(10), vni_for(20), vni_for(30)]);
        let Some(name) = oracle::name(setup.fields, &packet, vni) else { return };
        if self.one_in(6) {
            setup.routes.remove(&name);
        } else {
            setup.routes.insert(name, self.route(setup));
        }
    }

    fn change_the_policy(&mut self, setup: &mut Setup) {
        setup.default_unknown = self.maybe_action();
        setup.default_no_name = self.maybe_action();
        setup.member = (self.has_router && !self.one_in(5)).then(|| self.hop().parse().unwrap());
        setup.has_services = setup.member.is_some() && setup.fields == "flow";
        if !self.has_openflow {
            return;
        }
        setup.miss = self.one_in(3).then(|| self.flow_action());
        setup.is_miss_watched = self.rng.bool();
        setup.rules.clear();
        for priority in [5, 100, DEFAULT_PRIORITY, 40_000, 60_000] {
            let in_port = Condition::InPort(self.below(PORTS));
            let dst = Condition::Dst(self.any(&[LLDP, Mac::BROADCAST, host(1)]));
            let condition =
                self.any(&[Condition::Arp, Condition::Vlan(20), in_port, dst, Condition::Any]);
            let rule = Rule {
                priority,
                condition,
                action: self.flow_action(),
                is_watched: self.rng.bool(),
            };
            setup.rules.extend(self.one_in(3).then_some(rule));
        }
    }

    pub fn setup(&mut self) -> Setup {
        let fields = ["eth_dst", "vlan,eth_dst", "ip_dst", "flow", "vni,eth_dst", "vni,ip_target"];
        let mut setup = Setup {
            fields: self.any(&fields[..if self.has_tunnels { 6 } else { 4 }]),
            layout: self.any(&[Layout::Othello, Layout::Compact]),
            ports: (0..2 + self.below(PORTS - 1)).map(|index| self.port(index)).collect(),
            learns: self.rng.bool(),
            hairpin: self.one_in(4),
            unknown: self.maybe_action(),
            unknown_from_p0: self.maybe_action(),
            no_name: self.maybe_action(),
            ..Setup::default()
        };
        for _ in 0..40 {
            self.change_a_route(&mut setup);
        }
        self.change_the_policy(&mut setup);
        setup
    }

    /// Changes a port, the policy or some routes, or adds a port.
    pub fn change(&mut self, setup: &mut Setup) {
        let index = self.below(setup.ports.len());
        match self.below(5) {
            0 => setup.ports[index] = self.port(index),
            1 => setup.ports[index].is_removed ^= true,
            2 if setup.ports.len() < PORTS => setup.ports.push(self.port(setup.ports.len())),
            3 => self.change_the_policy(setup),
            _ => (0..5).for_each(|_| self.change_a_route(setup)),
        }
    }

    /// A packet that comes in on the port `from`. Most of those on a routed port are for its MAC.
    pub fn packet_on(&mut self, setup: &Setup, from: usize) -> Packet {
        let port = &setup.ports[from];
        let packet = self.packet();
        let tunnel = self.mostly(&[1, 2, 3]);
        let is_underlay = |port: &Port| port.is_routed && !port.is_removed;
        let is_open = |port: &Port| port.tunnel.is_some() && !port.is_removed;
        if is_underlay(port)
            && is_underlay(&setup.ports[0])
            && setup.ports.get(tunnel).is_some_and(is_open)
            && !self.one_in(self.rarity)
        {
            let vni = self.any(&[10, 20, 30].map(vni_for));
            let outer = Outer {
                macs: [port.mac, host(7)],
                tag: oracle::underlay_tag(port),
                src: self.endpoint(),
                dst: LOCAL,
                tunnel,
                vni: self.mostly(&[vni, vni, 0]),
            };
            let tag = self.mostly(&[None, packet.tag]);
            return Packet { outer: Some(outer), tag, ..packet };
        }
        if port.is_routed && !self.one_in(5) {
            return Packet { dst: port.mac, ..packet };
        }
        // Some ports get no tags at all, as access ports do.
        if port.vlans.native().is_some() && port.takes_large {
            Packet { tag: None, ..packet }
        } else {
            packet
        }
    }

    pub fn packet(&mut self) -> Packet {
        let unicast = host(self.rng.u8(1..5));
        let payload = self.mostly(&[Payload::Tcp4, Payload::Tcp6, Payload::Arp]);
        let size = self.mostly(&[46, 28, 42, 43, 45, 47, 1500, 1501, 2986, 9000, 9001]);
        let segment = self.mostly(&[None, None, Some(1000), Some(2000)]);
        let segment = segment.filter(|_| payload != Payload::Arp);
        let usual_tag = self.any(&[None, Some(10), Some(20)]).filter(|_| self.has_vlans);
        Packet {
            outer: None,
            ipip: None,
            dst: self.mostly(&[unicast, Mac::BROADCAST, MULTICAST, LLDP]),
            src: host(self.rng.u8(1..5)),
            tag: self.mostly(&[usual_tag, None, Some(0xa000), Some(0x600a), Some(20), Some(30)]),
            payload,
            host: self.rng.u8(1..5),
            flow: self.rng.u16(..4),
            is_link_local: self.mostly(&[false, false, true]),
            ttl: self.mostly(&[64, 0, 1, 2]),
            size: match payload {
                _ if segment.is_some() => 4500,
                Payload::Arp => size,
                Payload::Tcp4 => size.max(40),
                Payload::Tcp6 => size.max(60),
            },
            segment,
        }
    }
}
