//! Tells the way of one frame through the passes. They run on a copy of the FIB whose queues nobody
//! reads, so the frame is not sent, counted, learned from or answered.

use std::sync::Arc;

use frame::offload::Offload;
use frame::{Checksum, Frame, Mac, UDP, big_endian, tag};
use model::name::Field;
use model::port::{PortId, PortSet};
use model::synthetic::Composer;
use othello::swap::Publisher;

use crate::counters::{Counters, Sizes};
use crate::fib::action::Target;
use crate::fib::contents::Fib;
use crate::input::Input;
use crate::look_up::OwnTable;
use crate::notes::{Class, Notes};
use crate::passes::Classifier;
use crate::router::inbox::{Lane, Topic};
use crate::router::neighbor::Reach;
use crate::switch::Switch;
use crate::tunnel::arrival::Arrival;
use crate::tunnel::decapsulate;
use crate::verdict::{DropReason, Verdict};

/// The length of a frame that is made up, which stays a whole one without a tag.
const MADE_UP: usize = 64;

#[derive(Default)]
pub struct Way {
    /// What each step is about, and what happened in it.
    pub steps: Vec<(&'static str, String)>,
    /// The frame's name, if it was looked up, and any action that the table gave it.
    pub looked_up: Option<(Vec<u8>, Option<String>)>,
}

/// The way of a frame that is made up to have `name`, as a sender would give it to the port `from`.
pub fn of_name(fib: &Fib, from: PortId, name: &[u8]) -> Result<Way, String> {
    let port = &fib.switch.ports[from.index()];
    let has = |field| fib.fields.fields().contains(&field);
    let mut composer = Composer::new(&fib.fields);
    composer.is_in_overlay = !fib.switch.tunnels.ports.is_empty();
    let mut frame = composer.compose(name, 0, MADE_UP, &[]).map_err(|error| error.to_string())?;
    if fib.switch.routed().contains(from) && !has(Field::EthDst) {
        frame[..6].copy_from_slice(&port.mac.0);
    }
    let vlan = tag::id(&frame);
    let is_tunnel = fib.switch.tunnels.ports.contains(from);
    if vlan.is_some() && (is_tunnel || vlan == port.settings.vlans.native()) {
        tag::remove(&mut frame);
    }
    let mut input = Input::new(from, Sizes::Ordinary);
    input.frames.push(frame);
    if is_tunnel {
        let given = fib.fields.value(name, Field::Vni).map(|vni| big_endian(vni) as u32);
        let vnis = &port.settings.overlay.vnis;
        let joined = vlan.and_then(|vlan| vnis.get(&vlan)).or(vnis.values().next());
        let vni =
            given.or(joined.copied()).ok_or("the name has no VNI, and the port carries none")?;
        input.arrivals.list.push(Arrival { vni, ..Arrival::direct(from) });
    }
    let way = trace(fib, from, input);
    let vni = |name| fib.fields.value(name, Field::Vni);
    let has_other_vni = way.looked_up.as_ref().is_some_and(|(own, _)| vni(own) != vni(name));
    if has_other_vni && !fib.switch.tunnels.ports.is_empty() {
        return Err(format!("no frame of port {} has that VNI; give a tunnel port", port.name));
    }
    Ok(way)
}

/// The way of a frame that comes in on the port `from`.
pub fn of_frame(fib: &Fib, from: PortId, mut frame: Vec<u8>) -> Result<Way, String> {
    if fib.switch.tunnels.ports.contains(from) {
        return Err("give the frame's name, or the port of the underlay and the frame with its outer headers".into());
    }
    if frame.len() < frame::HEADER {
        return Err("the frame is shorter than an Ethernet header".into());
    }
    if has_unfinished_checksum(&frame) {
        Offload::of_unfinished(&frame).finish_checksum(&mut frame);
    }
    let mut input = Input::new(from, Sizes::Ordinary);
    input.frames.push(frame);
    decapsulate::run(fib, &mut input, Sizes::Ordinary, &Counters::default());
    let from = input.arrivals.sole_port(from).unwrap_or(from);
    Ok(trace(fib, from, input))
}

/// Whether a datagram was captured before its sender's NIC had filled in its checksum.
fn has_unfinished_checksum(frame: &[u8]) -> bool {
    let Some(ip) = frame::ip_in(frame) else { return false };
    ip.transport().is_ok_and(|udp| {
        let start = Checksum::of_pseudo_header(ip.src(), ip.dst(), UDP, udp.bytes.len()).fold();
        udp.protocol == UDP && udp.bytes.get(6..8) == Some(&start.to_be_bytes())
    })
}

fn trace(fib: &Fib, from: PortId, mut input: Input<Vec<u8>>) -> Way {
    let copy = Publisher::new(fib.within(fib.switch.silenced()));
    let mut classifier = Classifier::new(copy.reader(), Arc::default(), OwnTable);
    let arrivals = input.arrivals.list.clone();
    let mut way = Way::default();
    way.note("input", fib.switch.ports[from.index()].name.to_string());
    if let [Arrival { vni, endpoint, .. }] = arrivals[..] {
        let source =
            if endpoint.is_unspecified() { String::new() } else { format!(" from {endpoint}") };
        way.note("tunnel", format!("VNI {vni}{source}"));
    }
    let native = fib.switch.ports[from.index()].settings.vlan_mode().native();
    let joined = arrivals.first().and_then(|own| fib.switch.tunnels.get(from)?.vlan_of(own.vni));
    let vlan = tag::id(&input.frames[0]).filter(|&id| id != 0).or(joined).or(native);
    if let Some(vlan) = vlan {
        way.note("vlan", vlan.to_string());
    }

    let (name, notes) = classifier.inspect(from, (&mut input.frames, &arrivals));
    way.note_action(fib, from, name, notes, &input.frames[0]);
    if let Some(server) = notes.server(0) {
        way.note("service", fib.services.get(server.service).key.to_string());
    }
    if notes.has_members {
        let members = fib.pools().flat_map(|named| {
            let members = named.members.iter().zip(named.pool.members());
            members
                .map(move |((name, given), member)| (member.tally, &named.name, name, &given.hop))
        });
        for (_, pool, name, hop) in members.filter(|(tally, ..)| *tally == notes.members[0]) {
            way.note("member", format!("{name} of pool {pool}, which is `{hop}`"));
        }
    }
    way.note_verdict(fib, notes, &input.frames[0], vlan);
    way.note_wait(&classifier.refresh().switch);
    way
}

impl Way {
    fn note(&mut self, topic: &'static str, text: String) {
        self.steps.push((topic, text));
    }

    /// Notes where the frame's action came from.
    fn note_action(
        &mut self,
        fib: &Fib,
        from: PortId,
        name: Option<&[u8]>,
        notes: &Notes,
        frame: &[u8],
    ) {
        let misses = fib.misses.of(from);
        let mut has_route = false;
        if let Some(name) = name {
            let entry = fib.table.answer(name).value().and_then(|id| fib.entry(id));
            let action = entry.map(|(_, action)| action);
            has_route = action.is_some();
            self.note("name", fib.fields.print(name));
            self.note(
                "route",
                match action {
                    Some(action) if action.is_learned() => format!("{}, learned", action.shown()),
                    Some(action) => action.shown(),
                    None => "none".into(),
                },
            );
            self.looked_up = Some((name.into(), action.map(|action| action.shown())));
        }
        let is_multicast = frame[0] & 1 == 1;
        let (why, action) = match notes.classes[0] {
            Class::Rule(index) => {
                return self.note("rule", fib.rules(from).get(index).key.to_string());
            }
            Class::Refused(_) | Class::Dropped(_) => return,
            _ if has_route || notes.server(0).is_some() => return,
            Class::NoName => ("without a name", &misses.no_name),
            _ if is_multicast => {
                ("of a multicast frame without a route", &misses.unknown_multicast)
            }
            _ => ("of an unknown name", &misses.unknown),
        };
        let what = match action.target {
            Target::Flood => "flood",
            Target::Back { .. } => "the input port",
            Target::Drop(_) if action.punt.is_some() => "controller",
            Target::Drop(_) => "drop",
            Target::Group(_) => "a group",
            Target::Pool(_) => "a pool",
            Target::NextHop(_) | Target::LearnedRemote(_) => "a next hop",
            Target::Ports(_) | Target::Learned(_) => "ports",
        };
        self.note("default", format!("{what}, which is the action {why}"));
    }

    /// Notes the neighbour for which the frame was held, if it was.
    fn note_wait(&mut self, silenced: &Switch) {
        let Some(Topic::Unresolved { neighbor: key, .. } | Topic::Wrapped { neighbor: key }) =
            silenced.inbox.take(Lane::Unresolved).map(|report| report.topic)
        else {
            return;
        };
        let neighbor = format!("{} on port {}", key.address, silenced.ports[key.port.index()].name);
        if silenced.neighbors.snapshot().get(key).is_some_and(|own| own.reach() == Reach::Failed) {
            self.note("dropped", format!("no_neighbor, because {neighbor} does not answer"));
        } else {
            self.note("held", format!("until {neighbor} answers"));
        }
    }

    /// `frame` has been rewritten, and came in the VLAN `vlan`.
    fn note_verdict(&mut self, fib: &Fib, notes: &Notes, frame: &Vec<u8>, vlan: Option<u16>) {
        let reason = |reason: DropReason| DropReason::NAMES[reason as usize];
        let ports: PortSet = match notes.verdict(0) {
            Verdict::Send(ports) => ports,
            Verdict::Drop(why) => return self.note("dropped", reason(why).into()),
            Verdict::Punt(_) => return self.note("output", "the controller".into()),
            Verdict::Held => return,
            Verdict::Park => return self.note("held", "while its route changes; ask again".into()),
        };
        // A routed frame has its port's MAC as its source.
        if ports.only().is_some_and(|port| frame[6..12] == fib.switch.ports[port.index()].mac.0) {
            let mac = Mac(frame[..6].try_into().expect("a frame has a header"));
            self.note("next hop", mac.to_string());
        }
        if !notes.tunnelled.is_empty()
            && let Some(headers) = frame::vxlan::Headers::of(frame)
        {
            self.note("tunnel", format!("VNI {} to {}", headers.vni, headers.dst));
        }
        let vlan = if fib.switch.routed().contains(ports.first()) {
            None
        } else {
            tag::id(frame.bytes()).or(vlan)
        };
        for port in ports.iter().map(|port| &fib.switch.ports[port.index()]) {
            let tagged = vlan.filter(|&id| port.settings.vlans.native() != Some(id));
            let how = tagged.map(|id| format!(", in VLAN {id}")).unwrap_or_default();
            self.note("output", format!("{}{how}", port.name));
        }
        if !notes.punted.is_empty() {
            self.note("output", "the controller".into());
        }
    }
}
