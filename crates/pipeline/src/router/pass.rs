//! The pass that looks again at the frames which are about to be dropped. It sends some to a host
//! on a link, and passes to the router's thread those that are to be answered or held.

use frame::discovery::Message;
use frame::{Frame, Ip};
use model::address::is_link_local;
use model::port::PortId;
use othello::swap::Reader;

use super::inbox::{Failure, Lane, Topic};
use super::neighbor::NeighborKey;
use super::neighbors::NeighborMap;
use crate::burst::Burst;
use crate::decision::Decision;
use crate::fib::action::Target;
use crate::next_hop::hop::{HopId, Via};
use crate::route::{self, Destination};
use crate::verdict::{DropReason, Verdict};

#[inline(always)]
pub fn run<F: Frame>(burst: &mut Burst<F>, neighbors: &mut Reader<NeighborMap>) {
    if burst.fib.switch.routed().is_empty() || burst.notes.dropped.is_empty() {
        return;
    }
    neighbors.read(|_| ());
    for index in 0..burst.notes.dropped.len() {
        let (at, hop) = burst.notes.dropped[index];
        Case { burst, neighbors: neighbors.held(), at: at.into() }.reconsider(hop);
    }
}

/// One frame that is about to be dropped.
struct Case<'a, 'b, F> {
    burst: &'a mut Burst<'b, F>,
    neighbors: &'a NeighborMap,
    at: usize,
}

impl<F: Frame> Case<'_, '_, F> {
    fn bytes(&self) -> &[u8] {
        self.burst.frames[self.at].bytes()
    }

    /// `hop` is the next hop that was chosen for the frame, if one was.
    #[inline(never)]
    fn reconsider(mut self, hop: Option<HopId>) {
        let Burst { fib, from, .. } = *self.burst;
        let Verdict::Drop(reason) = self.burst.notes.verdict(self.at) else { return };
        let hop = hop.map(|id| fib.next_hop(id));
        if let (DropReason::NoNeighbor, Some(Via::Neighbor(neighbor))) =
            (reason, hop.map(|hop| &hop.via))
        {
            return self.hold(neighbor.key);
        }
        let Some(subnets) = fib.switch.subnets_for(from) else { return };
        if reason == DropReason::Local {
            return self.deliver();
        }
        let Some([_, dst]) = frame::ip_in(self.bytes()).map(Ip::addresses) else { return };
        let link = match reason {
            DropReason::Unknown => subnets.port_for(dst),
            DropReason::SamePort => self.link_of_action(),
            _ => None,
        };
        match link {
            Some(port) => self.send_on_link(NeighborKey { port, address: dst }),
            None => self.tell_sender(reason, hop.map(|hop| hop.mtu(&fib.switch))),
        }
    }

    /// The routed port that the frame's action names, if it names nothing more.
    fn link_of_action(&self) -> Option<PortId> {
        let Burst { fib, from, ref notes, .. } = *self.burst;
        let decision = Decision::on(fib, from, notes, self.at, &self.burst.frames[self.at]);
        let Decision::Take(action, _) = decision else { return None };
        let Target::Ports(ports) = action.target else { return None };
        let is_for_port = self.bytes().starts_with(&self.burst.in_port().mac.0);
        ports.only().filter(|&port| is_for_port && fib.switch.routed().contains(port))
    }

    fn send_on_link(&mut self, key: NeighborKey) {
        let Burst { fib, from, .. } = *self.burst;
        let port = &fib.switch.ports[key.port.index()];
        let addresses = &port.settings.addressing.addresses;
        let neighbor = self.neighbors.get(key);
        let sent = if addresses.iter().any(|own| model::address::is_broadcast(own, key.address)) {
            Err(DropReason::NotForUs)
        } else if fib.down().contains(key.port) {
            Err(DropReason::LinkDown)
        } else {
            let mac = neighbor.and_then(|neighbor| neighbor.mac());
            let vlan = port.settings.routed_vlan();
            let to = Destination { port: key.port, mac, vlan, mtu: port.mtu, ipip: None };
            route::plan(fib, from, &self.burst.frames[self.at], to, self.burst.notes, self.at)
        };
        if let Some(neighbor) = neighbor {
            neighbor.used.set();
        }
        let verdict = sent.map_or_else(Verdict::Drop, |()| Verdict::Send(key.port.into()));
        self.burst.notes.set_verdict(self.at, verdict);
        match sent {
            Ok(()) => {}
            Err(DropReason::NoNeighbor) => self.hold(key),
            Err(reason) => self.tell_sender(reason, Some(port.mtu)),
        }
    }

    fn hold(&mut self, neighbor: NeighborKey) {
        if self.neighbors.get(neighbor).is_some_and(|neighbor| neighbor.is_full.get()) {
            return;
        }
        let is_held = Lane::can_hold(&self.burst.frames[self.at]);
        if self.report(Lane::Unresolved, Topic::Unresolved { neighbor, is_held }) && is_held {
            self.burst.notes.set_verdict(self.at, Verdict::Held);
        }
    }

    /// `mtu` is that of the way by which the frame was to leave.
    fn tell_sender(&self, reason: DropReason, mtu: Option<usize>) {
        let is_beyond_scope = |ip: Ip| {
            let [src, dst] = ip.addresses();
            src.is_ipv6() && is_link_local(src) && !is_link_local(dst)
        };
        let failure = match (reason, mtu) {
            (DropReason::Unknown, _) => Failure::NoRoute,
            (DropReason::LinkDown | DropReason::NoNeighbor, _) => Failure::NoNeighbor,
            (DropReason::Ttl, _) => Failure::Expired,
            (DropReason::TooBig, Some(mtu)) => Failure::TooBig { mtu },
            (DropReason::Martian, _) if frame::ip_in(self.bytes()).is_some_and(is_beyond_scope) => {
                Failure::BeyondScope
            }
            _ => return,
        };
        let lane = if reason == DropReason::TooBig { Lane::TooBig } else { Lane::Errors };
        self.report(lane, Topic::Failed(failure));
    }

    /// Passes on a frame for the forwarder itself. A neighbour's answer that tells nothing new is
    /// only noted, so no storm can keep it from counting.
    fn deliver(&self) {
        let Some(message) = Message::of(self.bytes()) else {
            if frame::ip_in(self.bytes()).is_some() {
                self.report(Lane::Local, Topic::Local);
            }
            return;
        };
        let port = self.burst.in_port();
        let is_asking_us = message.target.is_some_and(|target| port.has_address(target));
        let neighbor =
            self.neighbors.get(NeighborKey { port: self.burst.from, address: message.sender });
        let Some(neighbor) = neighbor else {
            if is_asking_us || port.has_address(message.sender) {
                self.report(Lane::Strangers, Topic::Local);
            }
            return;
        };
        let is_news = message.mac.is_some() && message.mac != neighbor.mac();
        if message.is_answer && !is_news {
            neighbor.answered.set();
        }
        if is_asking_us || is_news {
            self.report(Lane::Neighbors, Topic::Local);
        }
    }

    fn report(&self, lane: Lane, topic: Topic) -> bool {
        self.burst.fib.switch.inbox.put(lane, self.burst.from, topic, self.bytes())
    }
}
