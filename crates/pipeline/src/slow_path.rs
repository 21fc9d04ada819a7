//! The classifier's slow path, for frames that are not plain unicast to a known port.

use othello::Answer;

use super::verdict::{DropReason, Verdict};
use crate::fib::Fib;
use crate::resolve::{ResolvedAction, ResolvedHop};
use crate::rules::PortRules;
use crate::switch::Switch;
use frame::{Ethernet, Frame, Unroutable, tag};
use model::name::Field;
use model::policy::FlowTag;
use model::port::{PortId, PortSet};

/// How many hashes a flow tries over all members of a group. If none of them picks a usable member,
/// the flow picks among the usable members only.
const MAX_PICKS: usize = 32;

#[derive(Clone, Copy)]
pub struct SlowPath<'a> {
    pub switch: &'a Switch,
    pub fib: &'a Fib,
    pub from: PortId,
}

/// What the classifier knows of a frame before the lookup.
#[derive(Clone, Copy, PartialEq)]
pub enum Precheck {
    /// The frame is unicast, and fits the MTU of every port.
    Plain,
    /// The frame needs a lookup, and then the slow path.
    LookUp,
    /// The destination is multicast or broadcast, and the table has no route of that kind.
    UnroutedMulticast,
    /// The frame lacks the fields of the match.
    NoName,
    Drop(DropReason),
}

impl<'a> SlowPath<'a> {
    #[inline(always)]
    pub fn new(fib: &'a Fib, from: PortId) -> Self {
        SlowPath { switch: &fib.switch, fib, from }
    }

    /// Decides whether a frame that is not plain needs a lookup.
    #[cold]
    pub fn precheck(self, frame: &impl Frame) -> Precheck {
        let bytes = frame.bytes();
        if frame.len() > bytes.len()
            || frame.mtu_needed() > self.switch.ports[self.from.index()].mtu
        {
            return Precheck::Drop(DropReason::TooBig);
        }
        let Ok(dst) = Ethernet::outermost(bytes).map(Ethernet::dst) else {
            return Precheck::Drop(DropReason::Malformed);
        };
        if dst.is_reserved() {
            Precheck::Drop(DropReason::Reserved)
        } else if !self.fib.multicast_routes.admit(dst)
            && self.fib.fields.fields().contains(&Field::EthDst)
        {
            Precheck::UnroutedMulticast
        } else {
            Precheck::LookUp
        }
    }

    /// The verdict for a frame that was not looked up. A frame that needed a lookup found no room
    /// for its name, and is parked: it is classified again with the next burst.
    pub fn without_lookup(self, frame: &mut impl Frame, precheck: Precheck) -> Verdict {
        let rules = match precheck {
            Precheck::Plain | Precheck::LookUp => return Verdict::Park,
            Precheck::Drop(reason @ DropReason::TooBig) => return Verdict::Drop(reason),
            _ => self.rules(),
        };
        let is_refused = matches!(precheck, Precheck::Drop(_));
        if let Some(verdict) = rules.and_then(|rules| self.by_rule(rules, frame, None, is_refused))
        {
            return verdict;
        }
        match (precheck, &self.fib.no_name) {
            (Precheck::Drop(reason), _) => Verdict::Drop(reason),
            (
                Precheck::NoName,
                punt @ (ResolvedAction::Controller | ResolvedAction::AndController(_)),
            ) => self.apply(punt, frame, DropReason::Unknown),
            (Precheck::NoName, action) => self.apply(action, frame, DropReason::Action),
            _ => self.apply(&self.fib.unknown_group, frame, DropReason::Unknown),
        }
    }

    /// The verdict for a frame whose lookup gave `answer`.
    #[inline(never)]
    pub fn after_lookup(self, frame: &mut impl Frame, answer: Answer) -> Verdict {
        if answer == Answer::BUSY {
            return Verdict::Park;
        }
        let marks = self.fib.marks(answer);
        let priority = marks.map(|marks| marks.priority);
        if let Some(verdict) =
            self.rules().and_then(|rules| self.by_rule(rules, frame, priority, false))
        {
            return verdict;
        }
        if marks.is_some_and(|marks| marks.is_watched) {
            self.fib.fields.with_short_name(frame.bytes(), self.in_port(), |name| {
                self.switch.usage.report(FlowTag::of_name(name))
            });
        }
        let is_group =
            Ethernet::outermost(frame.bytes()).is_ok_and(|ethernet| ethernet.dst().is_group());
        match self.fib.resolve(answer) {
            Some(action) => self.apply(action, frame, DropReason::Action),
            None if is_group => self.apply(&self.fib.unknown_group, frame, DropReason::Unknown),
            None => self.apply(&self.fib.unknown[self.from.index()], frame, DropReason::Unknown),
        }
    }

    fn rules(self) -> Option<&'a PortRules> {
        Some(self.fib.rules.as_ref()?.of(self.from))
    }

    fn in_port(self) -> &'a str {
        self.switch.ports[self.from.index()].name.as_str()
    }

    /// The verdict that a rule or the port's configuration gives a frame, if any does. `route` is
    /// the priority of the frame's route. A frame that `is_refused` would be dropped without a
    /// rule.
    fn by_rule(
        self,
        rules: &PortRules,
        frame: &mut impl Frame,
        route: Option<u16>,
        is_refused: bool,
    ) -> Option<Verdict> {
        if !rules.config.receives() {
            return Some(Verdict::Drop(DropReason::Action));
        }
        let rule = rules
            .find(frame.bytes(), self.in_port(), route)
            .filter(|_| frame.len() >= frame::HEADER)?;
        // The table-miss flow is among the rules only to be watched.
        let is_miss = rule.key.priority == 0 && rule.key.condition.0.is_none();
        rule.tag
            .filter(|_| !(is_miss && is_refused))
            .into_iter()
            .for_each(|tag| self.switch.usage.report(tag));
        (!is_miss).then(|| self.apply(&rule.action, frame, DropReason::Action))
    }

    /// Applies `action` to `frame`. `reason` goes into the verdict if the action is to drop or to
    /// punt.
    fn apply(self, action: &ResolvedAction, frame: &mut impl Frame, reason: DropReason) -> Verdict {
        let is_silenced = || {
            reason == DropReason::Unknown
                && self.rules().is_some_and(|rules| !rules.config.punts_misses())
        };
        let ports = match action {
            ResolvedAction::Drop => Err(reason),
            ResolvedAction::Controller if is_silenced() => Err(reason),
            ResolvedAction::Controller => return Verdict::Punt(reason),
            ResolvedAction::AndController(action) => {
                return match self.apply(action, frame, reason) {
                    verdict if is_silenced() => verdict,
                    Verdict::Send(ports) if reason == DropReason::Unknown => {
                        Verdict::SendAndPuntUnknown(ports)
                    }
                    Verdict::Send(ports) => Verdict::SendAndPunt(ports),
                    _ => Verdict::Punt(reason),
                };
            }
            ResolvedAction::Learned(port)
                if !(*port & (self.switch.carrying(frame.bytes()) - self.fib.down()))
                    .is_empty() =>
            {
                return self.apply(&ResolvedAction::Ports(*port), frame, reason);
            }
            ResolvedAction::Flood | ResolvedAction::Learned(_) => match &self.switch.flood_limit {
                Some(limit) if !limit.allows(self.from) => Err(DropReason::FloodLimit),
                _ => Ok(self.switch.all() - self.from.into()),
            },
            ResolvedAction::Ports(ports) if self.switch.hairpin => Ok(*ports),
            ResolvedAction::Ports(ports) => Ok(*ports - self.from.into()),
            ResolvedAction::OneOf(members) => {
                self.pick_member(members, frame.bytes()).and_then(|hop| self.apply_hop(hop, frame))
            }
        };
        let carrying = self.switch.carrying(frame.bytes());
        let up = match ports.map(|ports| (ports, (ports & carrying) - self.fib.down())) {
            Err(reason) => return Verdict::Drop(reason),
            Ok((ports, _)) if ports.is_empty() => return Verdict::Drop(DropReason::SamePort),
            Ok((ports, _)) if (ports & carrying).is_empty() => {
                return Verdict::Drop(DropReason::Vlan);
            }
            Ok((_, up)) if up.is_empty() => return Verdict::Drop(DropReason::LinkDown),
            Ok((_, up)) => up,
        };
        let mtu = frame.mtu_needed();
        let fitting: PortSet =
            up.iter().filter(|port| self.switch.ports[port.index()].mtu >= mtu).collect();
        if fitting.is_empty() { Verdict::Drop(DropReason::TooBig) } else { Verdict::Send(fitting) }
    }

    /// Picks the member of a group that carries the frame's flow. The flow tries a sequence of
    /// hashes over all members, until one picks a usable member. The sequence depends only on the
    /// flow, so a link that goes down moves its own flows and no others.
    fn pick_member(
        self,
        members: &[(ResolvedHop, u16)],
        frame: &[u8],
    ) -> Result<ResolvedHop, DropReason> {
        if let [(only @ ResolvedHop { via: Some(_), .. }, _)] = members {
            return Ok(*only);
        }
        let (hash, down) = (frame::flow_hash(frame), self.fib.down());
        let allowed =
            |hop: &ResolvedHop| hop.port != self.from || hop.via.is_some() || self.switch.hairpin;
        let carries = |hop: &ResolvedHop| {
            let vlan = hop.vlan.or(tag::id(frame)).unwrap_or(0);
            self.switch
                .vlans
                .as_ref()
                .is_none_or(|vlans| vlans.members(vlan).all.contains(hop.port))
        };
        let usable = |hop: &ResolvedHop| allowed(hop) && carries(hop) && !down.contains(hop.port);
        let next = |hash: &u64| {
            Some((hash ^ hash >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9).wrapping_add(1))
        };
        let mut hashes = std::iter::successors(Some(hash), next).map(|hash| (hash >> 32) as u32);
        let picked = hashes
            .by_ref()
            .take(MAX_PICKS)
            .find_map(|hash| pick_by_weight(members.iter(), hash).filter(usable));
        picked
            .or_else(|| {
                pick_by_weight(members.iter().filter(|(hop, _)| usable(hop)), hashes.next()?)
            })
            .ok_or_else(|| {
                if members.iter().any(|(hop, _)| allowed(hop) && carries(hop)) {
                    DropReason::LinkDown
                } else if members.iter().any(|(hop, _)| allowed(hop)) {
                    DropReason::Vlan
                } else {
                    DropReason::SamePort
                }
            })
    }

    /// Rewrites `frame` if the hop has `via`, and returns the hop's port.
    fn apply_hop(self, hop: ResolvedHop, frame: &mut impl Frame) -> Result<PortSet, DropReason> {
        if let Some(dst) = hop.via {
            let bytes = frame.bytes_mut().ok_or(DropReason::Malformed)?;
            frame::route(bytes, self.switch.ports[hop.port.index()].mac, dst).map_err(|why| {
                match why {
                    Unroutable::Malformed => DropReason::Malformed,
                    Unroutable::Expired => DropReason::Ttl,
                }
            })?;
        }
        let retagged = match hop.vlan {
            Some(0) if tag::id(frame.bytes()).is_some() => tag::remove(frame),
            Some(0) | None => Some(()),
            Some(vlan) => tag::set(frame, vlan),
        };
        retagged.map(|()| hop.port.into()).ok_or(DropReason::Vlan)
    }
}

/// Picks the member in whose share of the total weight `hash` falls.
fn pick_by_weight<'a>(
    mut members: impl Iterator<Item = &'a (ResolvedHop, u16)> + Clone,
    hash: u32,
) -> Option<ResolvedHop> {
    let total: u64 = members.clone().map(|&(_, weight)| u64::from(weight)).sum();
    let (point, mut cumulative) = ((u64::from(hash) * total) >> 32, 0);
    let found = members.find(|(_, weight)| {
        cumulative += u64::from(*weight);
        point < cumulative
    });
    found.map(|&(hop, _)| hop)
}

/// Whether a frame is dropped as it comes in on `from`, whatever its name is.
pub fn is_refused(fib: &Fib, from: PortId, frame: &impl Frame) -> bool {
    let slow_path = SlowPath::new(fib, from);
    matches!(slow_path.precheck(frame), Precheck::Drop(_))
        || slow_path.rules().is_some_and(|rules| !rules.config.receives())
}
