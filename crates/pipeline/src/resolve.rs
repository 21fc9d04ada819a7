//! The pass that takes each frame from its action to its outputs, through a pool and a next hop if
//! the action has them.

use frame::{Frame, flow_hash};
use model::port::{PortId, PortSet};

use crate::arrival::Arrival;
use crate::burst::Burst;
use crate::decision::Decision;
use crate::fib::action::{ResolvedAction, Target};
use crate::fib::contents::Fib;
use crate::next_hop::hop::{HopId, NextHop, Via};
use crate::next_hop::pool::Pool;
use crate::next_hop::survivors::{Circumstances, Survivors};
use crate::next_hop::tallies::TallyId;
use crate::notes::{Class, Notes};
use crate::route::{self, Destination};
use crate::verdict::{DropReason, Verdict};
use crate::{tunnel, vlan};

#[inline(always)]
pub fn run<F: Frame>(burst: &mut Burst<F>, survivors: &mut Survivors) {
    burst.notes.rewrites.clear();
    burst.notes.punted.clear();
    burst.notes.dropped.clear();
    burst.notes.wraps.clear();
    burst.notes.are_any_too_big = false;
    burst.notes.floods_tunnels = false;
    if !burst.notes.rest.is_empty() {
        resolve_rest(burst, survivors);
    }
}

#[inline(never)]
fn resolve_rest<F: Frame>(burst: &mut Burst<F>, survivors: &mut Survivors) {
    let Burst { fib, from, .. } = *burst;
    let mut now = Circumstances {
        fib: fib.serial,
        neighbors: fib.switch.neighbors.epoch(),
        carriers: PortSet::ALL,
        back: fib.switch.barred_from(from),
        down: fib.down(),
        vni: 0,
        endpoint: None,
    };
    for index in 0..burst.notes.rest.len() {
        let at = usize::from(burst.notes.rest[index]);
        let arrival = burst.arrivals.get(at).copied();
        if fib.switch.vlans.is_some() {
            if vlan::ingress::settle(burst, at).is_none() {
                burst.notes.classes[at] = Class::Dropped(DropReason::TooBig);
            }
            now.carriers = burst.notes.vlans[at].members.all;
            now.vni = burst.notes.vlans[at].vni;
            now.endpoint = arrival.map(|arrival| arrival.endpoint);
        }
        let notes = &mut *burst.notes;
        let frame = &burst.frames[at];
        let member = TallyId::NONE;
        let mut resolver = Resolver { fib, from, arrival, now, frame, at, hop: None, member };
        let verdict = resolver.verdict(notes, survivors);
        notes.set_verdict(at, verdict);
        notes.set_member(at, burst.frames.len(), resolver.member);
        if let Verdict::Drop(_) = verdict {
            notes.dropped.push((at as u16, resolver.hop));
        }
    }
}

/// The way of one frame, at the position `at`.
struct Resolver<'a, F> {
    fib: &'a Fib,
    from: PortId,
    arrival: Option<Arrival>,
    now: Circumstances,
    frame: &'a F,
    at: usize,
    /// The next hop and the member that the frame has been given.
    hop: Option<HopId>,
    member: TallyId,
}

impl<'a, F: Frame> Resolver<'a, F> {
    #[inline(always)]
    fn verdict(&mut self, notes: &mut Notes, survivors: &mut Survivors) -> Verdict {
        let mut action = match Decision::on(self.fib, self.from, notes, self.at, self.frame) {
            Decision::Take(action, _) => action,
            Decision::Serve => {
                return self.serve(notes, survivors).map_or_else(Verdict::Drop, Verdict::Send);
            }
            Decision::Park => return Verdict::Park,
            Decision::Drop(reason) => return Verdict::Drop(reason),
        };
        if self.must_not_route(action) {
            action = &self.fib.misses.of(self.from).no_name;
            if self.fib.switch.routed().contains(self.from) || self.must_not_route(action) {
                return Verdict::Drop(DropReason::Martian);
            }
        }
        notes.punted.extend(action.punt.map(|reason| (self.at as u16, reason)));
        match self.outputs(&action.target, notes, survivors) {
            Ok(ports) => Verdict::Send(ports),
            Err(reason) => action.punt.map_or(Verdict::Drop(reason), Verdict::Punt),
        }
    }

    /// Whether `action` would route a packet that must stay on its link.
    fn must_not_route(&self, action: &ResolvedAction) -> bool {
        let routes = matches!(action.target, Target::NextHop(id) if self.fib.next_hop(id).is_routed())
            || self.fib.pool(&action.target).is_some_and(|pool| pool.routes);
        routes && frame::is_confined_to_link(self.frame.bytes())
    }

    fn outputs(
        &mut self,
        target: &'a Target,
        notes: &mut Notes,
        survivors: &mut Survivors,
    ) -> Result<PortSet, DropReason> {
        let Circumstances { carriers, back, .. } = self.now;
        let id = match *target {
            Target::Drop(reason) => return Err(reason),
            Target::Ports(ports) => {
                return self.fitting(self.usable(ports - back, carriers)?, notes);
            }
            Target::Learned(port) if self.usable(port, carriers).is_ok() => {
                return self.fitting(self.usable(port - back, carriers)?, notes);
            }
            Target::LearnedRemote(id)
                if self.usable(self.fib.next_hop(id).port.into(), carriers).is_ok() =>
            {
                // The endpoints of a VNI all reach each other, so nothing is passed between them.
                if self.arrival.is_some() {
                    return Err(DropReason::SamePort);
                }
                self.check(self.fib.next_hop(id)).map(|()| id)?
            }
            Target::Flood | Target::Learned(_) | Target::LearnedRemote(_) => {
                return self.fitting(self.flood()?, notes);
            }
            Target::Back { others, floods } => {
                let switch = &self.fib.switch;
                let own = PortSet::from(self.from) - switch.routed() - switch.tunnels.ports;
                let others = match floods.then(|| self.flood()) {
                    Some(Err(reason)) if own.is_empty() => return Err(reason),
                    Some(flooded) => flooded.unwrap_or_default(),
                    None => others - back,
                };
                return self.fitting(self.usable(own | others, carriers)?, notes);
            }
            Target::NextHop(id) => self.check(self.fib.next_hop(id)).map(|()| id)?,
            Target::Group(_) | Target::Pool(_) => {
                self.pick(self.fib.pool(target).ok_or(DropReason::NoNeighbor)?, survivors)?
            }
        };
        self.leave_by(id, notes)
    }

    /// Sends a service's frame to its server, or to another member if that one is of no use.
    fn serve(
        &mut self,
        notes: &mut Notes,
        survivors: &mut Survivors,
    ) -> Result<PortSet, DropReason> {
        let server = notes.servers[self.at];
        self.member = server.member;
        let id = match self.check_member(server.hop) {
            Ok(()) => server.hop,
            Err(_) => self.pick(self.fib.services.get(server.service).pool(), survivors)?,
        };
        self.leave_by(id, notes)
    }

    fn pick(&mut self, pool: &Pool, survivors: &mut Survivors) -> Result<HopId, DropReason> {
        let hash = flow_hash(self.frame.bytes(), self.fib.switch.flags.hash_seed);
        let member = survivors.pick(pool, hash, self.now, |id| self.check_member(id))?;
        self.member = member.tally;
        Ok(member.hop)
    }

    #[inline(always)]
    fn check_member(&self, id: HopId) -> Result<(), DropReason> {
        let hop = self.fib.next_hop(id);
        self.check(hop)?;
        if hop.has_failed() { Err(DropReason::NoNeighbor) } else { Ok(()) }
    }

    /// Plans the way of the frame through a next hop that has been checked.
    fn leave_by(&mut self, id: HopId, notes: &mut Notes) -> Result<PortSet, DropReason> {
        let hop = self.fib.next_hop(id);
        if let Some(remote) = &hop.remote {
            let frame = (self.frame, &notes.vlans[self.at]);
            tunnel::encapsulate::admit(self.fib, (self.from, self.arrival), frame, remote)?;
            notes.wraps.push((self.at as u16, id));
        } else if !hop.is_routed() {
            return self.fitting(hop.port.into(), notes);
        }
        self.hop = Some(id);
        if hop.is_routed() {
            let &NextHop { port, vlan, ipip, .. } = hop;
            let to =
                Destination { port, mac: hop.mac(), vlan, mtu: hop.mtu(&self.fib.switch), ipip };
            route::plan(self.fib, self.from, self.frame, to, notes, self.at)?;
        }
        Ok(hop.port.into())
    }

    /// Routed ports take no part in floods, and no flood goes from a tunnel into a tunnel.
    fn flood(&self) -> Result<PortSet, DropReason> {
        let switch = &self.fib.switch;
        let others = switch.all() - switch.routed() - self.now.back - self.from.into();
        let is_in_transit = self.arrival.is_some() && (others & self.now.carriers).is_empty();
        if switch.routed().contains(self.from) || is_in_transit {
            return Err(DropReason::Unknown);
        }
        if switch.flags.flood_limit.as_ref().is_some_and(|limit| !limit.allows(self.from)) {
            return Err(DropReason::FloodLimit);
        }
        self.usable(others, self.now.carriers)
    }

    /// Those of `ports` that are among the `carriers` of the frame's VLAN and are up, if any are.
    #[inline(always)]
    fn usable(&self, ports: PortSet, carriers: PortSet) -> Result<PortSet, DropReason> {
        let usable = (ports & carriers) - self.now.down;
        if !usable.is_empty() {
            Ok(usable)
        } else if ports.is_empty() {
            Err(DropReason::SamePort)
        } else if (ports & carriers).is_empty() {
            Err(DropReason::Vlan)
        } else {
            Err(DropReason::LinkDown)
        }
    }

    /// Checks that the port of a next hop can take the frame.
    #[inline(always)]
    fn check(&self, hop: &NextHop) -> Result<(), DropReason> {
        let back = match (&hop.via, &hop.remote) {
            (Via::NoPort, _) => return Err(DropReason::LinkDown),
            (Via::Unreachable, _) => return Err(DropReason::NoNeighbor),
            (_, Some(remote)) if Some(remote.address) == self.now.endpoint => PortSet::ALL,
            (Via::None, None) => self.now.back,
            _ => PortSet::EMPTY,
        };
        let carriers = match hop.vlan.map(|id| self.fib.switch.vlan(id)) {
            Some(new) if new.takes(self.now.vni) => new.members.all,
            Some(_) => PortSet::EMPTY,
            None => self.now.carriers,
        };
        self.usable(PortSet::from(hop.port) - back, carriers)?;
        if (hop.ports() & self.now.down).is_empty() { Ok(()) } else { Err(DropReason::LinkDown) }
    }

    /// Those of `ports` whose MTU the frame fits, if there are any. A tunnel among them floods it.
    fn fitting(&self, ports: PortSet, notes: &mut Notes) -> Result<PortSet, DropReason> {
        if !(ports & self.fib.switch.tunnels.ports).is_empty() {
            notes.floods_tunnels = true;
            let frame = (self.frame, &notes.vlans[self.at]);
            tunnel::flood::admit(self.fib, (self.from, self.arrival), frame, ports);
        }
        let needed = self.frame.mtu_needed();
        if needed <= self.fib.switch.least_mtu {
            return Ok(ports);
        }
        let fits = |port: &PortId| self.fib.switch.ports[port.index()].mtu >= needed;
        let fitting: PortSet = ports.iter().filter(fits).collect();
        if fitting.is_empty() { Err(DropReason::TooBig) } else { Ok(fitting) }
    }
}
