//! Tells the way of one frame through the passes. They run on a copy of the FIB whose queues nobody
//! reads, so the frame is not sent, counted, learned from or answered.

use std::sync::Arc;

use frame::{Frame, Mac, tag};
use model::name::Field;
use model::port::{PortId, PortSet};
use model::synthetic::Composer;
use othello::swap::Publisher;

use crate::counters::Sizes;
use crate::decision::{Decision, Source};
use crate::fib::action::Target;
use crate::fib::contents::Fib;
use crate::input::Input;
use crate::look_up::OwnTable;
use crate::notes::Notes;
use crate::passes::Classifier;
use crate::verdict::{DropReason, Verdict};
use crate::{router, tunnel};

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
        input.arrivals.list.push(tunnel::explain::arrival(fib, from, name, vlan)?);
    }
    let way = trace(fib, from, input);
    if let Some((looked_up, _)) = &way.looked_up {
        tunnel::explain::check_vni(fib, from, name, looked_up)?;
    }
    Ok(way)
}

/// The way of a frame that comes in on the port `from`.
pub fn of_frame(fib: &Fib, from: PortId, frame: Vec<u8>) -> Result<Way, String> {
    if fib.switch.tunnels.ports.contains(from) {
        return Err("give the frame's name, or the port of the underlay and the frame with its outer headers".into());
    }
    if frame.len() < frame::HEADER {
        return Err("the frame is shorter than an Ethernet header".into());
    }
    let mut input = Input::new(from, Sizes::Ordinary);
    input.frames.push(frame);
    tunnel::explain::decapsulate(fib, &mut input);
    let from = input.arrivals.sole_port(from).unwrap_or(from);
    Ok(trace(fib, from, input))
}

fn trace(fib: &Fib, from: PortId, mut input: Input<Vec<u8>>) -> Way {
    let copy = Publisher::new(fib.within(fib.switch.silenced()));
    let mut classifier = Classifier::new(copy.reader(), Arc::default(), OwnTable);
    let arrivals = input.arrivals.list.clone();
    let mut way = Way::default();
    way.note("input", fib.switch.ports[from.index()].name.to_string());
    way.steps.extend(arrivals.first().map(tunnel::explain::entry));
    let native = fib.switch.ports[from.index()].settings.vlan_mode().native();
    let joined = arrivals.first().and_then(|own| fib.switch.tunnels.get(from)?.vlan_of(own.vni));
    let vlan = tag::id(&input.frames[0]).filter(|&id| id != 0).or(joined).or(native);
    if let Some(vlan) = vlan {
        way.note("vlan", vlan.to_string());
    }

    let (name, notes) = classifier.inspect(from, (&mut input.frames, &arrivals));
    way.note_action(fib, from, name, notes, &input.frames[0]);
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
    way.steps.extend(router::explain::wait(&classifier.refresh().switch));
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
        frame: &impl Frame,
    ) {
        if let Some(name) = name {
            let entry = fib.table.answer(name).value().and_then(|id| fib.entry(id));
            let action = entry.map(|(_, action)| action);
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
        let (action, why) = match Decision::on(fib, from, notes, 0, frame) {
            Decision::Take(_, Source::Route) | Decision::Park | Decision::Drop(_) => return,
            Decision::Take(_, Source::Rule(index)) => {
                return self.note("rule", fib.rules(from).get(index).key.to_string());
            }
            Decision::Serve => {
                let service = fib.services.get(notes.servers[0].service);
                return self.note("service", service.key.to_string());
            }
            Decision::Take(action, Source::NoName) => (action, "without a name"),
            Decision::Take(action, Source::Unknown) => (action, "of an unknown name"),
            Decision::Take(action, Source::UnknownMulticast) => {
                (action, "of a multicast frame without a route")
            }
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
        if !notes.tunnelled.is_empty() {
            self.steps.extend(tunnel::explain::exit(frame));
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
