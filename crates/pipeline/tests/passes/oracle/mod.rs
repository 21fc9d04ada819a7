//! What the manual says must become of a frame, worked out for one frame at a time and with no care
//! for speed.

mod tunnel;

use std::net::{IpAddr, Ipv4Addr};

use frame::{Frame, HashSeed, Mac};
use model::action::{Action, Hop, Via};
use model::name::Match;
use model::policy::{FlowTag, RuleKey};
use model::port::PortName;
use model::station::Station;

use crate::packet::{LLDP, Outer, Packet, Payload, TestFrame};
use crate::setup::{Condition, NEIGHBOR, Outcome, Rule, Setup};
pub use tunnel::underlay_tag;

/// The name of the reason for a drop.
type Reason = &'static str;

/// This stands in for a reason if the frame waits for a neighbour.
const HELD: Reason = "held";

/// This stands in for the VLAN of a frame whose VNI is joined to none.
const FOREIGN: u16 = u16::MAX;

pub fn expect(setup: &Setup, from: usize, packets: &[Packet]) -> Outcome {
    let mut outcome = Outcome::default();
    for &packet in packets {
        let segments = packet.to_frame().segments();
        outcome.received[0] += segments.len() as u64;
        outcome.received[1] += segments.iter().map(|frame| frame.len() as u64).sum::<u64>();
        let came_with = Packet { outer: None, ..packet }.to_frame().len();
        let mut journey = Journey {
            setup,
            from,
            device: from,
            outer: None,
            packet,
            vlan: None,
            came_with,
            outcome: &mut outcome,
        };
        match journey.run() {
            Ok(()) => {}
            Err(HELD) => outcome.held += 1,
            Err(reason) => *outcome.drops.entry(reason).or_default() += segments.len() as u64,
        }
    }
    outcome
}

/// The text of a packet's name, if it has one.
pub fn name(fields: &str, packet: &Packet, vni: u32) -> Option<String> {
    Some(match fields {
        "vni,eth_dst" => format!("{vni},{}", packet.dst),
        "vni,ip_target" if vni != 0 && packet.payload == Payload::Arp => format!("{vni},0.0.0.0"),
        "vni,ip_target" => format!("{vni},{}", packet.addresses()?[1]),
        "eth_dst" => packet.dst.to_string(),
        "vlan,eth_dst" => format!("{},{}", packet.vlan(), packet.dst),
        "ip_dst" => packet.addresses()?[1].clone(),
        _ => format!("{},6,{},80", packet.addresses()?.join(","), packet.flow),
    })
}

struct Journey<'a> {
    setup: &'a Setup,
    /// The port that the frame counts as from, and the one that received it.
    from: usize,
    device: usize,
    /// The headers that the frame has lost.
    outer: Option<Outer>,
    packet: Packet,
    /// The frame's VLAN, or `None` if its port does not carry that.
    vlan: Option<u16>,
    came_with: usize,
    outcome: &'a mut Outcome,
}

impl Journey<'_> {
    fn run(&mut self) -> Result<(), Reason> {
        self.decapsulate()?;
        self.admit()?;
        self.learn();
        let (mut action, mut reason) = self.action()?;
        if self.must_not_route(&action) {
            (action, reason) = (self.no_name(), "no name");
            if self.is_routed(self.from) || self.must_not_route(&action) {
                return Err("martian");
            }
        }
        let (sent, mut punts) = match action.bare() {
            Action::Controller => (&Action::Drop, true),
            Action::AndController(sent) => (&**sent, true),
            sent => (sent, false),
        };
        let reason =
            if reason == "no name" { ["action", "unknown"][usize::from(punts)] } else { reason };
        punts &= reason != "unknown" || self.setup.ports[self.from].config.punts_misses();
        if punts {
            let segments = self.packet.to_frame().segments();
            self.outcome.punted.extend(segments.into_iter().map(|frame| (reason, frame.bytes)));
        }
        match self.send(sent, reason) {
            Err(_) if punts => Err("controller"),
            Err("same_port") if self.packet.dst != LLDP => self.send_on_link(sent),
            result => result,
        }
    }

    fn is_routed(&self, index: usize) -> bool {
        self.setup.ports[index].is_routed && !self.setup.ports[index].is_removed
    }

    /// A pool's member on a port that the switch lacks counts as one that routes.
    fn must_not_route(&self, action: &Action) -> bool {
        let is_present = |hop: &Hop| self.find(&hop.port).is_some();
        let member = self.setup.member.as_ref().filter(|_| action.pool().is_some());
        let routes = |hop: &Hop| hop.via.is_some() || self.is_misplaced(hop);
        let routes =
            action.hops().any(|hop| routes(hop) && is_present(hop) && !action.is_learned())
                || member.is_some_and(|hop| routes(hop) || !is_present(hop));
        routes && self.packet.is_link_local && self.packet.payload != Payload::Arp
    }

    fn no_name(&self) -> Action {
        let Setup { miss, default_no_name, no_name, .. } = self.setup;
        miss.iter().chain(default_no_name).chain(no_name).next().cloned().unwrap_or(Action::Flood)
    }

    /// Follows an action that names only a routed port. No host answers there.
    fn send_on_link(&self, action: &Action) -> Result<(), Reason> {
        let named: Vec<_> = action.ports().into_iter().filter_map(|name| self.find(name)).collect();
        let is_plain = matches!(action, Action::Send(_) | Action::Copies(_));
        match named[..] {
            [port] if is_plain && self.is_routed(port) && self.is_routed(self.from) => {
                if !self.is_open(port) {
                    return Err("link_down");
                }
                let vlan = self.vlan_of_routed(port);
                if ![0, self.vni_of(vlan)].contains(&self.vni()) {
                    return Err("vlan");
                }
                self.check_routable(port)?;
                Err(self.unresolved())
            }
            _ => Err("same_port"),
        }
    }

    fn unresolved(&self) -> Reason {
        let can_hold = (0..self.setup.ports.len()).any(|index| self.is_routed(index));
        if can_hold && self.packet.segment.is_none() { HELD } else { "no_neighbor" }
    }

    fn admit_to_router(&self) -> Result<(), Reason> {
        let port = &self.setup.ports[self.from];
        let Packet { dst, payload, is_link_local, .. } = self.packet;
        if dst != port.mac && !dst.is_group() {
            Err("not_for_us")
        } else if self.packet.vlan() != 0 && !port.vlans.is_set() {
            Err("vlan")
        } else if payload == Payload::Arp {
            Err(if dst == port.mac || dst == Mac::BROADCAST { "local" } else { "not_for_us" })
        } else if dst != port.mac {
            Err("not_for_us")
        } else if is_link_local {
            Err("martian")
        } else {
            Ok(())
        }
    }

    fn admit(&mut self) -> Result<(), Reason> {
        let port = &self.setup.ports[self.from];
        if port.is_removed {
            return Err("link_down");
        }
        if self.packet.mtu_needed() > port.mtu {
            return Err("too_big");
        }
        let vlan = match self.packet.vlan() {
            _ if self.outer.is_some() => self.vlan_of_arrival()?,
            0 => port.vlans.native().unwrap_or(0),
            tagged => tagged,
        };
        self.vlan = self.carries(self.from, Some(vlan)).then_some(vlan);
        if self.packet.dst != LLDP {
            self.vlan.ok_or("vlan")?;
            self.put_in(vlan);
        }
        if !port.config.receives() {
            return Err("action");
        }
        if port.is_routed && self.packet.dst != LLDP { self.admit_to_router() } else { Ok(()) }
    }

    /// Gives the packet the tag of `vlan`, with the priority that it has.
    fn put_in(&mut self, vlan: u16) {
        if vlan != 0 && vlan != FOREIGN {
            self.packet.tag = Some(self.packet.tag.unwrap_or(0) & !0xfff | vlan);
        }
    }

    fn learn(&mut self) {
        let Setup { fields, learns, routes, ports, .. } = self.setup;
        if !learns
            || self.is_routed(self.from)
            || !["eth_dst", "vlan,eth_dst"].contains(fields)
            || self.vlan == Some(FOREIGN)
            || self.packet.dst == LLDP
        {
            return;
        }
        let reply = Packet { dst: self.packet.src, ..self.packet };
        let is_known_here =
            name(fields, &reply, 0).and_then(|name| routes.get(&name)).is_some_and(|route| {
                let sent = match route.bare() {
                    Action::AndController(sent) => sent,
                    sent => sent,
                };
                let is_here = sent.ports().contains(&&ports[self.from].name);
                let is_behind = |hop: &Hop| {
                    hop.to.is_none_or(|to| self.outer.is_some_and(|outer| to == outer.src))
                };
                match sent {
                    Action::Learned(hop) => is_here && is_behind(hop) && !route.marks().is_watched,
                    Action::Send(hop) if hop.to.is_some() => is_here && is_behind(hop),
                    Action::Copies(_) | Action::Send(Hop { via: None, .. }) => is_here,
                    _ => false,
                }
            });
        if !is_known_here {
            let vlan = if *fields == "eth_dst" { 0 } else { self.packet.vlan() };
            self.outcome.learned.insert(Station { vlan, mac: self.packet.src }.to_bytes());
        }
    }

    fn meets(&self, rule: &Rule) -> bool {
        match rule.condition {
            Condition::Any => true,
            Condition::Arp => self.packet.payload == Payload::Arp,
            Condition::Dst(mac) => self.packet.dst == mac,
            Condition::Vlan(id) => self.packet.vlan() == id,
            Condition::InPort(index) => self.from == index,
        }
    }

    /// The frame's action, and the reason that it gives if it drops or punts.
    fn action(&mut self) -> Result<(Action, Reason), Reason> {
        let setup = self.setup;
        let name = name(setup.fields, &self.packet, self.vni());
        let route = name.as_ref().and_then(|name| setup.routes.get(name));
        let route = route.filter(|_| self.packet.dst != LLDP);
        let rule =
            setup.rules.iter().filter(|rule| self.meets(rule)).max_by_key(|rule| rule.priority);
        if let Some(rule) = rule
            && route.is_none_or(|route| rule.priority > route.marks().priority)
        {
            self.outcome.used.extend(rule.is_watched.then(|| FlowTag::of_rule(&rule.key()).0));
            return Ok((rule.action.clone(), "action"));
        }
        if self.packet.dst == LLDP {
            return Err("reserved");
        }
        if let Some((route, name)) = route.zip(name.as_ref()) {
            if route.marks().is_watched && !route.is_learned() {
                let name = setup.fields.parse::<Match>().unwrap().parse(name).unwrap();
                self.outcome.used.insert(FlowTag::of_name(&name).0);
            }
            return Ok((route.clone(), "action"));
        }
        if setup.miss.is_some() && setup.is_miss_watched {
            self.outcome.used.insert(FlowTag::of_rule(&RuleKey::default()).0);
        }
        let is_for_service = name.is_some() && self.packet.host == 1 && self.is_routed(self.from);
        if setup.has_services && is_for_service {
            return Ok(("@up".parse().unwrap(), "action"));
        }
        let own = setup.unknown_from_p0.clone().filter(|_| self.from == 0);
        let (sources, last, reason) = match name {
            None => (vec![&setup.default_no_name, &setup.no_name], Action::Flood, "no name"),
            Some(_) if self.packet.dst.is_group() => (vec![], Action::Flood, "unknown"),
            Some(_) => {
                (vec![&own, &setup.default_unknown, &setup.unknown], Action::Drop, "unknown")
            }
        };
        let first = setup.miss.iter().chain(sources.into_iter().flatten()).next();
        Ok((first.cloned().unwrap_or(last), reason))
    }

    fn find(&self, name: &PortName) -> Option<usize> {
        self.setup.ports.iter().position(|port| port.name == *name)
    }

    fn carries(&self, index: usize, vlan: Option<u16>) -> bool {
        let port = &self.setup.ports[index];
        vlan.is_some_and(|vlan| match &port.tunnel {
            _ if vlan == FOREIGN => self.is_tunnel(index),
            _ if port.is_removed => true,
            Some(tunnel) => tunnel.joins.contains(&vlan),
            None => port.vlans.carries(vlan),
        })
    }

    /// A port that a frame has just come from is up, whatever the last poll said.
    fn is_open(&self, index: usize) -> bool {
        let port = &self.setup.ports[index];
        (port.is_up || index == self.device) && !port.is_removed && port.config.forwards()
    }

    fn may_use(&self, index: usize) -> bool {
        if self.is_routed(self.from) {
            !self.is_routed(index)
        } else if self.is_tunnel(self.from) {
            !self.is_tunnel(index)
        } else {
            index != self.from || self.setup.hairpin
        }
    }

    fn send(&mut self, action: &Action, reason: Reason) -> Result<(), Reason> {
        let named: Vec<_> = action.ports().into_iter().filter_map(|name| self.find(name)).collect();
        let is_usable = |&index: &usize| {
            self.carries(index, self.vlan) && self.is_open(index) && !self.is_routed(index)
        };
        let is_remote = action.is_learned() && action.hops().any(|hop| hop.to.is_some());
        let has_way =
            named.iter().any(|index| is_usable(index) && (!is_remote || self.is_tunnel(*index)));
        let ports = match action {
            Action::Flood | Action::Learned(_) if !has_way => self.flooded()?,
            Action::Learned(_) if is_remote && self.outer.is_some() => return Err("same_port"),
            Action::Learned(hop) if is_remote => return self.route(hop),
            Action::Pool(_) => {
                let member = self.setup.member.as_ref().ok_or("no_neighbor")?;
                self.find(&member.port).ok_or("link_down")?;
                return self.route(member);
            }
            Action::Back(others) => {
                let is_plain = !self.is_routed(self.from) && !self.is_tunnel(self.from);
                let mut ports = match **others {
                    Action::Flood if is_plain => self.flooded()?,
                    Action::Flood => return self.send(others, reason),
                    _ => named
                        .into_iter()
                        .filter(|&at| at != self.from && self.may_use(at))
                        .collect(),
                };
                ports.extend(is_plain.then_some(self.from));
                ports
            }
            Action::Drop => return Err(reason),
            _ if named.is_empty() => return Err("link_down"),
            Action::Send(hop) => return self.route(hop),
            Action::Group(members) => return self.route(self.pick(members)?),
            _ => named.into_iter().filter(|&index| self.may_use(index)).collect(),
        };
        let ports = self.fitting(self.narrow(ports, self.vlan)?)?;
        self.emit(&ports);
        Ok(())
    }

    fn flooded(&self) -> Result<Vec<usize>, Reason> {
        let mut all = Vec::from_iter(0..self.setup.ports.len());
        all.retain(|&at| !self.is_routed(at) && self.may_use(at));
        all.retain(|&at| at != self.from && !self.setup.ports[at].is_removed);
        let has_nowhere = !all.iter().any(|&at| self.carries(at, self.vlan));
        if self.is_routed(self.from) || self.outer.is_some() && has_nowhere {
            return Err("unknown");
        }
        Ok(all)
    }

    fn narrow(&self, ports: Vec<usize>, vlan: Option<u16>) -> Result<Vec<usize>, Reason> {
        let keep = |mut ports: Vec<usize>, holds: &dyn Fn(usize) -> bool, reason| {
            ports.retain(|&index| holds(index));
            if ports.is_empty() { Err(reason) } else { Ok(ports) }
        };
        let ports = keep(ports, &|_| true, "same_port")?;
        let ports = keep(ports, &|index| self.carries(index, vlan), "vlan")?;
        keep(ports, &|index| self.is_open(index), "link_down")
    }

    fn fitting(&self, mut ports: Vec<usize>) -> Result<Vec<usize>, Reason> {
        ports.retain(|&index| self.setup.ports[index].mtu >= self.packet.mtu_needed());
        if ports.is_empty() { Err("too_big") } else { Ok(ports) }
    }

    /// The VLAN in which a frame leaves by `hop`, if that changes its VLAN.
    fn vlan_of(&self, hop: &Hop) -> Option<u16> {
        let index = self.find(&hop.port)?;
        let is_routed = self.setup.ports[index].is_routed && hop.via.is_some();
        hop.vlan.or(is_routed.then(|| self.vlan_of_routed(index)))
    }

    fn vlan_of_routed(&self, index: usize) -> u16 {
        let port = &self.setup.ports[index];
        port.vlans.native().or(underlay_tag(port)).unwrap_or(0)
    }

    fn port_of(&self, hop: &Hop) -> Result<Vec<usize>, Reason> {
        let is_back = self.outer.is_some_and(|outer| hop.to == Some(outer.src.into()));
        let may_use = |&index: &usize| if hop.is_plain() { self.may_use(index) } else { !is_back };
        let port = self.find(&hop.port).filter(may_use);
        if self.is_misplaced(hop) {
            return Err("no_neighbor");
        }
        if let Some(Via::Ip(_) | Via::Ipip(_)) = hop.via
            && !port.is_some_and(|index| self.setup.ports[index].is_routed)
        {
            return Err("no_neighbor");
        }
        let keeps_vni = |&vlan: &u16| [0, self.vni_of(vlan)].contains(&self.vni());
        let vlan = self.vlan_of(hop).map_or(self.vlan, |vlan| Some(vlan).filter(keeps_vni));
        let ports = self.narrow(Vec::from_iter(port), vlan)?;
        hop.to.map_or(Ok(0), |to| self.underlay_for(to))?;
        Ok(ports)
    }

    /// The member that release 0.2.0 picks.
    fn pick<'a>(&self, members: &'a [(Hop, u16)]) -> Result<&'a Hop, Reason> {
        let fault = |hop: &Hop| self.port_of(hop).err();
        let mut candidates: Vec<_> =
            members.iter().filter(|(hop, _)| self.find(&hop.port).is_some()).collect();
        let faults: Vec<_> = candidates.iter().map(|(hop, _)| fault(hop)).collect();
        if !faults.contains(&None) {
            let is_given = |&reason: &Reason| faults.contains(&Some(reason));
            return Err(["no_neighbor", "link_down", "vlan"]
                .into_iter()
                .find(is_given)
                .unwrap_or("same_port"));
        }
        let mut hash = frame::flow_hash(&self.packet.to_frame().bytes, HashSeed::default());
        for attempt in 0.. {
            if attempt == 32 {
                candidates.retain(|(hop, _)| fault(hop).is_none());
            }
            let total: u64 = candidates.iter().map(|(_, weight)| u64::from(*weight)).sum();
            let point = ((hash >> 32) * total) >> 32;
            let mut end = 0;
            let picked = candidates.iter().find(|(_, weight)| {
                end += u64::from(*weight);
                point < end
            });
            if let Some((hop, _)) = picked.filter(|(hop, _)| fault(hop).is_none()) {
                return Ok(hop);
            }
            hash = (hash ^ hash >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9).wrapping_add(1);
        }
        unreachable!("some member is usable")
    }

    fn route(&mut self, hop: &Hop) -> Result<(), Reason> {
        let ports = self.port_of(hop)?;
        if let Some(to) = hop.to {
            self.check_fits_tunnel(self.underlay_for(to)?)?;
        }
        if let Some(via) = hop.via {
            if let Via::Ipip(IpAddr::V4(to)) = via {
                self.packet.ipip = Some([Ipv4Addr::new(10, to.octets()[1], 0, 1), to]);
            }
            self.check_routable(ports[0])?;
            let dst = match via {
                Via::Mac(mac) => mac,
                Via::Ipip(_) if self.packet.payload == Payload::Arp => return Err("martian"),
                Via::Ip(address) | Via::Ipip(address) if address.to_string().ends_with(".2") => {
                    NEIGHBOR
                }
                Via::Ip(_) | Via::Ipip(_) => return Err(self.unresolved()),
            };
            let src = self.setup.ports[ports[0]].mac;
            self.packet =
                Packet { dst, src, ttl: self.packet.ttl.saturating_sub(1), ..self.packet };
        }
        if self.vlan_of(hop) == Some(0) {
            self.packet.tag = None;
        }
        self.vlan = self.vlan_of(hop).or(self.vlan);
        if let Some(to) = hop.to {
            return self.send_to_endpoint(ports[0], to);
        }
        self.emit(&self.fitting(ports)?);
        Ok(())
    }

    /// A routed port counts a packet that is both expired and too big as expired.
    fn check_routable(&self, output: usize) -> Result<(), Reason> {
        let is_expired = self.packet.payload != Payload::Arp && self.packet.ttl <= 1;
        if !(is_expired && self.is_routed(self.from)) {
            self.fitting(vec![output])?;
        }
        if is_expired { Err("ttl") } else { Ok(()) }
    }

    fn emit(&mut self, ports: &[usize]) {
        let vlan = self.vlan.expect("its outputs carry it");
        self.put_in(vlan);
        let (tunnels, ports): (Vec<_>, Vec<_>) = ports.iter().partition(|&&at| self.is_tunnel(at));
        self.flood_tunnels(&tunnels, ports.is_empty());
        for index in ports {
            let port = &self.setup.ports[index];
            let frame = self.frame(port.vlans.native() != Some(vlan));
            let frames = if port.takes_large && self.packet.ipip.is_none() {
                vec![frame]
            } else {
                frame.segments()
            };
            self.outcome.sent.entry(index).or_default().extend(frames);
        }
    }

    fn frame(&self, keeps_tag: bool) -> TestFrame {
        let mut frame =
            Packet { tag: self.packet.tag.filter(|_| keeps_tag), ..self.packet }.to_frame();
        // A frame that is routed out of every VLAN is padded before it gets an outer header.
        let least = if self.packet.ipip.is_some() && self.vlan == Some(0) { 80 } else { 60 };
        if self.came_with >= 60 && frame.len() < least {
            frame.bytes.resize(least, 0);
        }
        frame
    }
}
