//! The pass that takes each frame from its action to its outputs, through a pool and a next hop if
//! the action has them.

use frame::{Frame, flow_hash};
use model::port::{PortId, PortSet};
use othello::Answer;

use crate::burst::Burst;
use crate::fib::action::{ResolvedAction, Target};
use crate::fib::contents::Fib;
use crate::next_hop::hop::{HopId, NextHop, Via};
use crate::next_hop::survivors::{Circumstances, Survivors};
use crate::next_hop::tallies::TallyId;
use crate::notes::{Class, Notes};
use crate::route::{self, Destination};
use crate::verdict::{DropReason, Verdict};

#[inline(always)]
pub fn run<F: Frame>(burst: &mut Burst<F>, survivors: &mut Survivors) {
    burst.notes.rewrites.clear();
    burst.notes.punted.clear();
    burst.notes.dropped.clear();
    burst.notes.are_any_too_big = false;
    if !burst.notes.rest.is_empty() {
        resolve_rest(burst, survivors);
    }
}

#[inline(never)]
fn resolve_rest<F: Frame>(burst: &mut Burst<F>, survivors: &mut Survivors) {
    let Burst { fib, from, .. } = *burst;
    let notes = &mut *burst.notes;
    let mut now = Circumstances {
        fib: fib.serial,
        neighbors: fib.switch.neighbors.epoch(),
        carriers: PortSet::ALL,
        back: fib.switch.barred_from(from),
        down: fib.down(),
    };
    for index in 0..notes.rest.len() {
        let at = usize::from(notes.rest[index]);
        if fib.switch.vlans.is_some() {
            now.carriers = notes.vlans[at].members.all;
        }
        let frame = &burst.frames[at];
        let mut resolver = Resolver { fib, from, now, frame, at, hop: None, member: TallyId::NONE };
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
        let answer = notes.answers[self.at];
        let misses = self.fib.misses.of(self.from);
        let mut action = match notes.classes[self.at] {
            Class::Refused(reason) | Class::Dropped(reason) => return Verdict::Drop(reason),
            Class::Plain | Class::Unusual if answer == Answer::BUSY => return Verdict::Park,
            Class::Plain | Class::Unusual => match self.fib.action(answer) {
                Some(action) => action,
                None if self.frame.bytes()[0] & 1 == 1 => &misses.unknown_multicast,
                None => &misses.unknown,
            },
            Class::UnroutedMulticast => &misses.unknown_multicast,
            Class::NoName => &misses.no_name,
            Class::Rule(index) => &self.fib.rules(self.from).get(index).action,
        };
        if self.must_not_route(action) {
            action = &misses.no_name;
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
        let routes = matches!(action.target, Target::NextHop(_))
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
            Target::Ports(ports) => return self.fitting(self.usable(ports - back, carriers)?),
            Target::Learned(port) if self.usable(port, carriers).is_ok() => {
                return self.fitting(self.usable(port - back, carriers)?);
            }
            Target::Flood | Target::Learned(_) => return self.fitting(self.flood()?),
            Target::NextHop(id) => self.check(self.fib.next_hop(id)).map(|()| id)?,
            Target::Group(_) | Target::Pool(_) => {
                let pool = self.fib.pool(target).ok_or(DropReason::NoNeighbor)?;
                let hash = flow_hash(self.frame.bytes(), self.fib.switch.flags.hash_seed);
                let member = survivors.pick(pool, hash, self.now, |id| {
                    let hop = self.fib.next_hop(id);
                    self.check(hop)?;
                    if hop.has_failed() { Err(DropReason::NoNeighbor) } else { Ok(()) }
                })?;
                self.member = member.tally;
                member.hop
            }
        };
        self.hop = Some(id);
        let hop = self.fib.next_hop(id);
        if !hop.is_routed() {
            return self.fitting(hop.port.into());
        }
        let to = Destination { port: hop.port, mac: hop.mac(), vlan: hop.vlan };
        route::plan(self.fib, self.from, self.frame, to, notes, self.at).map(|()| hop.port.into())
    }

    /// Routed ports take no part in floods.
    fn flood(&self) -> Result<PortSet, DropReason> {
        let switch = &self.fib.switch;
        if switch.routed().contains(self.from) {
            return Err(DropReason::Unknown);
        }
        if switch.flags.flood_limit.as_ref().is_some_and(|limit| !limit.allows(self.from)) {
            return Err(DropReason::FloodLimit);
        }
        self.usable(switch.all() - switch.routed() - self.from.into(), self.now.carriers)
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
        let back = match hop.via {
            Via::Unreachable => return Err(DropReason::NoNeighbor),
            Via::None => self.now.back,
            _ => PortSet::EMPTY,
        };
        let carriers = hop.vlan.map_or(self.now.carriers, |vlan| self.fib.switch.vlan(vlan).all);
        self.usable(PortSet::from(hop.port) - back, carriers).map(drop)
    }

    /// Those of `ports` whose MTU the frame fits, if there are any.
    fn fitting(&self, ports: PortSet) -> Result<PortSet, DropReason> {
        let needed = self.frame.mtu_needed();
        if needed <= self.fib.switch.least_mtu {
            return Ok(ports);
        }
        let fits = |port: &PortId| self.fib.switch.ports[port.index()].mtu >= needed;
        let fitting: PortSet = ports.iter().filter(fits).collect();
        if fitting.is_empty() { Err(DropReason::TooBig) } else { Ok(fitting) }
    }
}
