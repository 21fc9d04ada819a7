//! The rules for frames that are not plain unicast to a known port.

use othello::Answer;

use super::verdict::{DropReason, Verdict};
use crate::frame::{self, Ethernet, Frame, Unroutable};
use crate::name::Field;
use crate::port::{PortId, PortSet};
use crate::table::{Fib, ResolvedAction, ResolvedHop, Switch};

/// After this many lots for members that are not usable, a flow draws among the usable ones alone.
const DRAWS: usize = 32;

#[derive(Clone, Copy)]
pub struct SlowPath<'a> {
    pub switch: &'a Switch,
    pub fib: &'a Fib,
    pub from: PortId,
}

/// What is learned of a frame before the lookup.
#[derive(Clone, Copy, PartialEq)]
pub enum Precheck {
    /// Unicast, and of a size that suits every port.
    Plain,
    LookUp,
    /// It is for a kind of group that has no routes.
    Group,
    NoName,
    Drop(DropReason),
}

impl SlowPath<'_> {
    /// Sorts out the frames that need no lookup.
    #[cold]
    pub fn screen(self, frame: &impl Frame) -> Precheck {
        let bytes = frame.bytes();
        if frame.len() > bytes.len()
            || frame::mtu_needed(bytes) > self.switch.ports[self.from.index()].mtu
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
            Precheck::Group
        } else {
            Precheck::LookUp
        }
    }

    pub fn without_lookup(self, frame: &mut impl Frame, precheck: Precheck) -> Verdict {
        match precheck {
            Precheck::Plain | Precheck::LookUp => Verdict::Park,
            Precheck::Group => self.take(&self.fib.unknown_group, frame, DropReason::Unknown),
            Precheck::NoName if matches!(self.fib.no_name, ResolvedAction::Controller) => {
                Verdict::Punt(DropReason::Unknown)
            }
            Precheck::NoName => self.take(&self.fib.no_name, frame, DropReason::Action),
            Precheck::Drop(reason) => Verdict::Drop(reason),
        }
    }

    #[inline(never)]
    pub fn after_lookup(self, frame: &mut impl Frame, answer: Answer) -> Verdict {
        let is_group =
            Ethernet::outermost(frame.bytes()).is_ok_and(|ethernet| ethernet.dst().is_group());
        match self.fib.resolve(answer) {
            Some(step) => self.take(step, frame, DropReason::Action),
            None if answer == Answer::BUSY => Verdict::Park,
            None if is_group => self.take(&self.fib.unknown_group, frame, DropReason::Unknown),
            None => self.take(&self.fib.unknown, frame, DropReason::Unknown),
        }
    }

    /// `dropped` is the reason if the step is to drop, or to refer.
    fn take(self, step: &ResolvedAction, frame: &mut impl Frame, dropped: DropReason) -> Verdict {
        let ports = match step {
            ResolvedAction::Drop => Err(dropped),
            ResolvedAction::Controller => return Verdict::Punt(dropped),
            ResolvedAction::Flood => Ok(self.switch.all() - self.from.into()),
            ResolvedAction::Ports(ports) if self.switch.hairpin => Ok(*ports),
            ResolvedAction::Ports(ports) => Ok(*ports - self.from.into()),
            ResolvedAction::OneOf(members) => {
                self.choose(members, frame.bytes()).and_then(|exit| self.leave(exit, frame))
            }
        };
        let mtu = frame::mtu_needed(frame.bytes());
        let fits = |port: &PortId| self.switch.ports[port.index()].mtu >= mtu;
        match ports.map(|ports| (ports, ports.iter().filter(fits).collect::<PortSet>())) {
            Err(reason) => Verdict::Drop(reason),
            Ok((ports, _)) if ports.is_empty() => Verdict::Drop(DropReason::SamePort),
            Ok((_, fitting)) if fitting.is_empty() => Verdict::Drop(DropReason::TooBig),
            Ok((_, fitting)) => Verdict::Send(fitting),
        }
    }

    /// A flow draws lots among all members until it draws a usable one. The lots are its own and always
    /// the same, so a link that goes down moves its own flows and no others.
    fn choose(
        self,
        members: &[(ResolvedHop, u16)],
        frame: &[u8],
    ) -> Result<ResolvedHop, DropReason> {
        if let [(only, _)] = members {
            return Ok(*only);
        }
        let (hash, down) = (frame::flow_hash(frame), self.switch.down());
        let allowed = |exit: &ResolvedHop| {
            exit.port != self.from || exit.via.is_some() || self.switch.hairpin
        };
        let usable = |exit: &ResolvedHop| allowed(exit) && !down.contains(exit.port);
        let next =
            |lot: &u64| Some((lot ^ lot >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9).wrapping_add(1));
        let mut lots = std::iter::successors(Some(hash), next).map(|lot| (lot >> 32) as u32);
        let drawn =
            lots.by_ref().take(DRAWS).find_map(|lot| draw(members.iter(), lot).filter(usable));
        drawn
            .or_else(|| draw(members.iter().filter(|(exit, _)| usable(exit)), lots.next()?))
            .ok_or_else(|| {
                if members.iter().any(|(exit, _)| allowed(exit)) {
                    DropReason::LinkDown
                } else {
                    DropReason::SamePort
                }
            })
    }

    fn leave(self, exit: ResolvedHop, frame: &mut impl Frame) -> Result<PortSet, DropReason> {
        if let Some(dst) = exit.via {
            let bytes = frame.bytes_mut().ok_or(DropReason::Malformed)?;
            frame::route(bytes, self.switch.ports[exit.port.index()].mac, dst).map_err(|why| {
                match why {
                    Unroutable::Malformed => DropReason::Malformed,
                    Unroutable::Expired => DropReason::Ttl,
                }
            })?;
        }
        Ok(exit.port.into())
    }
}

/// The member whose share of the weights `lot` falls in.
fn draw<'a>(
    mut members: impl Iterator<Item = &'a (ResolvedHop, u16)> + Clone,
    lot: u32,
) -> Option<ResolvedHop> {
    let total: u64 = members.clone().map(|&(_, weight)| u64::from(weight)).sum();
    let (point, mut reach) = ((u64::from(lot) * total) >> 32, 0);
    let found = members.find(|(_, weight)| {
        reach += u64::from(*weight);
        point < reach
    });
    found.map(|&(exit, _)| exit)
}
