//! The pass that takes each frame from its action to its outputs, through a pool and a next hop if
//! the action has them.

use frame::{Frame, Lifetime, flow_hash};
use model::port::{PortId, PortSet};
use othello::Answer;

use crate::burst::Burst;
use crate::fib::action::Target;
use crate::fib::contents::Fib;
use crate::next_hop::hop::{HopId, NextHop};
use crate::next_hop::survivors::{Circumstances, Survivors};
use crate::notes::{Class, Notes, Rewrite};
use crate::verdict::{DropReason, Verdict};

#[inline(always)]
pub fn run<F: Frame>(burst: &mut Burst<F>, survivors: &mut Survivors) {
    burst.notes.rewrites.clear();
    burst.notes.punted.clear();
    let Burst { fib, from, .. } = *burst;
    for index in 0..burst.notes.rest.len() {
        let at = usize::from(burst.notes.rest[index]);
        let resolver = Resolver { fib, from, back: fib.switch.barred_from(from), down: fib.down() };
        let has_vlans = fib.switch.vlans.is_some();
        let carriers = if has_vlans { burst.notes.vlans[at].members.all } else { PortSet::ALL };
        let verdict = resolver.verdict(&burst.frames[at], carriers, burst.notes, survivors, at);
        burst.notes.set_verdict(at, verdict);
    }
}

#[derive(Clone, Copy)]
struct Resolver<'a> {
    fib: &'a Fib,
    from: PortId,
    /// The input port, unless a frame may leave by it without being routed.
    back: PortSet,
    down: PortSet,
}

/// The ports that an action gives a frame, and the next hop that goes with them.
type Choice = (PortSet, Option<HopId>);

impl Resolver<'_> {
    /// `carriers` are the ports that carry the frame's VLAN.
    #[inline(never)]
    fn verdict(
        self,
        frame: &impl Frame,
        carriers: PortSet,
        notes: &mut Notes,
        survivors: &mut Survivors,
        at: usize,
    ) -> Verdict {
        let answer = notes.answers[at];
        let misses = self.fib.misses.of(self.from);
        let action = match notes.classes[at] {
            Class::Refused(reason) | Class::Dropped(reason) => return Verdict::Drop(reason),
            Class::Plain | Class::Unusual if answer == Answer::BUSY => return Verdict::Park,
            Class::Plain | Class::Unusual => match self.fib.action(answer) {
                Some(action) => action,
                None if frame.bytes()[0] & 1 == 1 => &misses.unknown_multicast,
                None => &misses.unknown,
            },
            Class::UnroutedMulticast => &misses.unknown_multicast,
            Class::NoName => &misses.no_name,
            Class::Rule(index) => &self.fib.rules(self.from).get(index).action,
        };
        notes.punted.extend(action.punt.map(|reason| (at as u16, reason)));
        let mut send = || {
            let (ports, hop) = self.choose(&action.target, frame, carriers, survivors)?;
            let ports = self.fitting(ports, frame)?;
            if let Some(&NextHop { via: Some(dst), vlan, port }) =
                hop.map(|id| self.fib.next_hop(id))
            {
                let lifetime = Lifetime::of(frame.bytes())?;
                let src = self.fib.switch.macs[port.index()];
                notes.rewrites.push((at as u16, Rewrite { dst, src, lifetime, vlan }));
            }
            Ok(Verdict::Send(ports))
        };
        send().unwrap_or_else(|reason| action.punt.map_or(Verdict::Drop(reason), Verdict::Punt))
    }

    fn choose(
        self,
        target: &Target,
        frame: &impl Frame,
        carriers: PortSet,
        survivors: &mut Survivors,
    ) -> Result<Choice, DropReason> {
        let switch = &self.fib.switch;
        let id = match *target {
            Target::Drop(reason) => return Err(reason),
            Target::Ports(ports) => return Ok((self.usable(ports - self.back, carriers)?, None)),
            Target::Learned(port) if self.usable(port, carriers).is_ok() => {
                return Ok((self.usable(port - self.back, carriers)?, None));
            }
            Target::Flood | Target::Learned(_) => {
                if switch.flags.flood_limit.as_ref().is_some_and(|limit| !limit.allows(self.from)) {
                    return Err(DropReason::FloodLimit);
                }
                return Ok((self.usable(switch.all() - self.from.into(), carriers)?, None));
            }
            Target::NextHop(id) => self.check(self.fib.next_hop(id), carriers).map(|()| id)?,
            Target::Pool(ref pool) => {
                let Resolver { fib, back, down, .. } = self;
                let now = Circumstances { fib: fib.serial, carriers, back, down };
                let check = |id| self.check(fib.next_hop(id), carriers);
                survivors.pick(pool, flow_hash(frame.bytes()), now, check)?
            }
        };
        Ok((self.fib.next_hop(id).port.into(), Some(id)))
    }

    /// Those of `ports` that carry the frame's VLAN and are up, if there are any.
    #[inline(always)]
    fn usable(self, ports: PortSet, carriers: PortSet) -> Result<PortSet, DropReason> {
        let usable = (ports & carriers) - self.down;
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

    /// Checks that a next hop can take a frame whose VLAN has these `carriers`.
    #[inline(always)]
    fn check(self, hop: &NextHop, carriers: PortSet) -> Result<(), DropReason> {
        let back = if hop.via.is_some() { PortSet::default() } else { self.back };
        let carriers = hop.vlan.map_or(carriers, |vlan| self.fib.switch.vlan(vlan).all);
        self.usable(PortSet::from(hop.port) - back, carriers).map(drop)
    }

    /// Those of `ports` whose MTU the frame fits, if there are any.
    fn fitting(self, ports: PortSet, frame: &impl Frame) -> Result<PortSet, DropReason> {
        let needed = frame.mtu_needed();
        if needed <= self.fib.switch.least_mtu {
            return Ok(ports);
        }
        let fits = |port: &PortId| self.fib.switch.ports[port.index()].mtu >= needed;
        let fitting: PortSet = ports.iter().filter(fits).collect();
        if fitting.is_empty() { Err(DropReason::TooBig) } else { Ok(fitting) }
    }
}
