//! The rules for frames that are not plain unicast to a known port.

use othello::Answer;

use super::verdict::{Reason, Verdict};
use crate::frame::{self, Ethernet, Frame, Unroutable};
use crate::name::Field;
use crate::table::{Exit, PortId, PortSet, Step, Switch, View};

/// After this many lots for members that are not usable, a flow draws among the usable ones alone.
const DRAWS: usize = 32;

#[derive(Clone, Copy)]
pub struct Rules<'a> {
    pub switch: &'a Switch,
    pub view: &'a View,
    pub from: PortId,
}

/// What is learned of a frame before the lookup.
#[derive(Clone, Copy, PartialEq)]
pub enum Triage {
    /// Unicast, and of a size that suits every port.
    Plain,
    LookUp,
    /// It is for a kind of group that has no routes.
    Group,
    NoName,
    Drop(Reason),
}

impl Rules<'_> {
    /// Sorts out the frames that need no lookup.
    #[cold]
    pub fn screen(self, frame: &impl Frame) -> Triage {
        let bytes = frame.bytes();
        if frame.len() > bytes.len()
            || frame::mtu_needed(bytes) > self.switch.ports[self.from.index()].mtu
        {
            return Triage::Drop(Reason::TooBig);
        }
        let Ok(dst) = Ethernet::outermost(bytes).map(Ethernet::dst) else {
            return Triage::Drop(Reason::Malformed);
        };
        if dst.is_reserved() {
            Triage::Drop(Reason::Reserved)
        } else if !self.view.groups.admit(dst) && self.view.fields.fields().contains(&Field::EthDst)
        {
            Triage::Group
        } else {
            Triage::LookUp
        }
    }

    pub fn without_lookup(self, frame: &mut impl Frame, triage: Triage) -> Verdict {
        match triage {
            Triage::Plain | Triage::LookUp => Verdict::Park,
            Triage::Group => self.take(&self.view.unknown_group, frame, Reason::Unknown),
            Triage::NoName if matches!(self.view.no_name, Step::Controller) => {
                Verdict::Refer(Reason::Unknown)
            }
            Triage::NoName => self.take(&self.view.no_name, frame, Reason::Action),
            Triage::Drop(reason) => Verdict::Drop(reason),
        }
    }

    #[inline(never)]
    pub fn after_lookup(self, frame: &mut impl Frame, answer: Answer) -> Verdict {
        let is_group =
            Ethernet::outermost(frame.bytes()).is_ok_and(|ethernet| ethernet.dst().is_group());
        match self.view.step(answer) {
            Some(step) => self.take(step, frame, Reason::Action),
            None if answer == Answer::BUSY => Verdict::Park,
            None if is_group => self.take(&self.view.unknown_group, frame, Reason::Unknown),
            None => self.take(&self.view.unknown, frame, Reason::Unknown),
        }
    }

    /// `dropped` is the reason if the step is to drop, or to refer.
    fn take(self, step: &Step, frame: &mut impl Frame, dropped: Reason) -> Verdict {
        let ports = match step {
            Step::Drop => Err(dropped),
            Step::Controller => return Verdict::Refer(dropped),
            Step::Flood => Ok(self.switch.all() - self.from.into()),
            Step::Ports(ports) if self.switch.hairpin => Ok(*ports),
            Step::Ports(ports) => Ok(*ports - self.from.into()),
            Step::OneOf(members) => {
                self.choose(members, frame.bytes()).and_then(|exit| self.leave(exit, frame))
            }
        };
        let mtu = frame::mtu_needed(frame.bytes());
        let fits = |port: &PortId| self.switch.ports[port.index()].mtu >= mtu;
        match ports.map(|ports| (ports, ports.iter().filter(fits).collect::<PortSet>())) {
            Err(reason) => Verdict::Drop(reason),
            Ok((ports, _)) if ports.is_empty() => Verdict::Drop(Reason::SamePort),
            Ok((_, fitting)) if fitting.is_empty() => Verdict::Drop(Reason::TooBig),
            Ok((_, fitting)) => Verdict::Send(fitting),
        }
    }

    /// A flow draws lots among all members until it draws a usable one. The lots are its own and always
    /// the same, so a link that goes down moves its own flows and no others.
    fn choose(self, members: &[(Exit, u16)], frame: &[u8]) -> Result<Exit, Reason> {
        if let [(only, _)] = members {
            return Ok(*only);
        }
        let (hash, down) = (frame::flow_hash(frame), self.switch.down());
        let allowed =
            |exit: &Exit| exit.port != self.from || exit.via.is_some() || self.switch.hairpin;
        let usable = |exit: &Exit| allowed(exit) && !down.contains(exit.port);
        let next =
            |lot: &u64| Some((lot ^ lot >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9).wrapping_add(1));
        let mut lots = std::iter::successors(Some(hash), next).map(|lot| (lot >> 32) as u32);
        let drawn =
            lots.by_ref().take(DRAWS).find_map(|lot| draw(members.iter(), lot).filter(usable));
        drawn
            .or_else(|| draw(members.iter().filter(|(exit, _)| usable(exit)), lots.next()?))
            .ok_or_else(|| {
                if members.iter().any(|(exit, _)| allowed(exit)) {
                    Reason::LinkDown
                } else {
                    Reason::SamePort
                }
            })
    }

    fn leave(self, exit: Exit, frame: &mut impl Frame) -> Result<PortSet, Reason> {
        if let Some(dst) = exit.via {
            let bytes = frame.bytes_mut().ok_or(Reason::Malformed)?;
            frame::route(bytes, self.switch.ports[exit.port.index()].mac, dst).map_err(|why| {
                match why {
                    Unroutable::Malformed => Reason::Malformed,
                    Unroutable::Expired => Reason::Ttl,
                }
            })?;
        }
        Ok(exit.port.into())
    }
}

/// The member whose share of the weights `lot` falls in.
fn draw<'a>(mut members: impl Iterator<Item = &'a (Exit, u16)> + Clone, lot: u32) -> Option<Exit> {
    let total: u64 = members.clone().map(|&(_, weight)| u64::from(weight)).sum();
    let (point, mut reach) = ((u64::from(lot) * total) >> 32, 0);
    let found = members.find(|(_, weight)| {
        reach += u64::from(*weight);
        point < reach
    });
    found.map(|&(exit, _)| exit)
}
