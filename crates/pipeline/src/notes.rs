//! What the passes learn of the frames of a burst. A frame's notes travel beside it, so that no
//! later pass has to read them from its bytes again.

use std::net::IpAddr;

use arrayvec::ArrayVec;
use frame::{BURST, Lifetime, Mac};
use model::port::{MAX_PORTS, PortId, PortSet};
use othello::Answer;

use crate::balancer::server::Server;
use crate::counters::Volume;
use crate::next_hop::hop::HopId;
use crate::next_hop::shortcut::Shortcut;
use crate::next_hop::tallies::TallyId;
use crate::tunnel::remote::Reached;
use crate::verdict::{DropReason, Verdict};
use crate::vlan::members::Vlan;

/// The most frames in the pipeline at once: the parked frames of an input, and then a new burst.
pub const MAX_FRAMES: usize = 1024;

/// The most frames that one input may have parked.
pub const MAX_PARKED: usize = MAX_FRAMES - BURST;

/// The length of each array of notes. With a power of two, the arrays would compete for the same
/// places in the cache.
const SLOTS: usize = MAX_FRAMES + 80;

const NO_SINGLE_PORT: u8 = 0x80;

/// Where a frame's action is to come from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Class {
    /// From the table. The frame is unicast, and fits the MTU of every port.
    Plain,
    /// From the table, for any other frame.
    Unusual,
    /// The destination is multicast or broadcast, and the table has no route of that kind.
    UnroutedMulticast,
    /// The frame lacks the fields of the match.
    NoName,
    /// From the rule at this position among those of the input port.
    Rule(u8),
    /// The frame is dropped, unless a rule takes it.
    Refused(DropReason),
    Dropped(DropReason),
}

impl Class {
    #[inline(always)]
    pub fn is_looked_up(self) -> bool {
        matches!(self, Class::Plain | Class::Unusual)
    }
}

#[derive(Clone, Copy)]
pub struct Rewrite {
    pub dst: Mac,
    pub src: Mac,
    pub lifetime: Lifetime,
    /// The VLAN in which the frame leaves, if it changes its VLAN.
    pub vlan: Option<u16>,
    /// The ends of the outer header, if the packet goes by IP-in-IP.
    pub ipip: Option<[IpAddr; 2]>,
}

/// The notes of a burst. Each array has an entry for each frame, at the frame's position.
pub struct Notes {
    pub classes: [Class; SLOTS],
    /// These are written only while some port has a VLAN mode or is a tunnel.
    pub vlans: [Vlan; SLOTS],
    /// The VLAN of all frames if none has been given its tag yet, or else 0.
    pub deferred_vlan: u16,
    /// The answer counts only if the frame's class is looked up.
    pub answers: [Answer; SLOTS],
    /// How many frames are for services. `servers` holds only if there are any.
    pub balanced: usize,
    pub servers: [Server; SLOTS],
    pub shortcuts: [Shortcut; SLOTS],
    pub reached: [Option<Reached>; SLOTS],
    /// The index of each frame's one output, or else [`NO_SINGLE_PORT`].
    pub ports: [u8; SLOTS],
    /// The verdict on each frame that has no single output.
    verdicts: [Verdict; SLOTS],
    /// The positions of the frames that have taken no shortcut.
    pub rest: ArrayVec<u16, MAX_FRAMES>,
    /// The positions of those of them that are routed, each with its new headers.
    pub rewrites: ArrayVec<(u16, Rewrite), MAX_FRAMES>,
    /// The positions of those of them that are for an endpoint, each with its next hop.
    pub wraps: ArrayVec<(u16, HopId), MAX_FRAMES>,
    /// The positions of those of them that are dropped, each with any next hop that it was given.
    pub dropped: ArrayVec<(u16, Option<HopId>), MAX_FRAMES>,
    /// The counter of the member that each frame goes to. These hold only if `has_members` is set.
    pub members: [TallyId; SLOTS],
    pub has_members: bool,
    /// Whether any frame must be fragmented.
    pub are_any_too_big: bool,
    /// Whether any frame is for all the endpoints of a tunnel port.
    pub floods_tunnels: bool,
    /// What has gone into each tunnel, and is not yet in the counters.
    pub tunnelled: ArrayVec<(PortId, Volume), MAX_PORTS>,
    /// The positions of the frames that the controller gets, each with the reason that it is told.
    pub punted: ArrayVec<(u16, DropReason), MAX_FRAMES>,
}

impl Notes {
    pub fn new() -> Box<Notes> {
        Box::new(Notes {
            classes: [Class::Plain; SLOTS],
            vlans: [Vlan::NOWHERE; SLOTS],
            deferred_vlan: 0,
            answers: [Answer::UNKNOWN; SLOTS],
            balanced: 0,
            servers: [Server::NONE; SLOTS],
            shortcuts: [Shortcut::NONE; SLOTS],
            reached: [None; SLOTS],
            ports: [NO_SINGLE_PORT; SLOTS],
            verdicts: [Verdict::Park; SLOTS],
            rest: ArrayVec::new(),
            rewrites: ArrayVec::new(),
            wraps: ArrayVec::new(),
            dropped: ArrayVec::new(),
            members: [TallyId::NONE; SLOTS],
            has_members: false,
            are_any_too_big: false,
            floods_tunnels: false,
            tunnelled: ArrayVec::new(),
            punted: ArrayVec::new(),
        })
    }

    #[inline(always)]
    pub fn verdict(&self, at: usize) -> Verdict {
        match self.ports[at] {
            NO_SINGLE_PORT => self.verdicts[at],
            index => Verdict::Send(PortSet::from_bits(1 << index)),
        }
    }

    /// The server that the frame at `at` has been given, if it is for a service.
    #[inline(always)]
    pub fn server(&self, at: usize) -> Option<&Server> {
        Some(&self.servers[at]).filter(|server| self.balanced > 0 && server.is_some())
    }

    pub fn set_verdict(&mut self, at: usize, verdict: Verdict) {
        self.verdicts[at] = verdict;
        self.ports[at] = match verdict {
            Verdict::Send(ports) => ports.only().map_or(NO_SINGLE_PORT, PortId::to_byte),
            _ => NO_SINGLE_PORT,
        };
    }

    /// Notes that the frame at `at`, of `count` frames, goes to a member of a pool.
    pub fn set_member(&mut self, at: usize, count: usize, member: TallyId) {
        if !self.has_members && member.index() != TallyId::NONE.index() {
            self.has_members = true;
            self.members[..count].fill(TallyId::NONE);
        }
        self.members[at] = member;
    }

    pub fn count_tunnelled(&mut self, port: PortId, volume: Volume) {
        match self.tunnelled.iter_mut().find(|(own, _)| *own == port) {
            Some((_, sum)) => {
                sum.packets += volume.packets;
                sum.bytes += volume.bytes;
            }
            None => self.tunnelled.push((port, volume)),
        }
    }

    #[inline(always)]
    pub fn has_single_port(&self, at: usize) -> bool {
        self.ports[at] != NO_SINGLE_PORT
    }

    /// Whether each of the first `count` frames has one output.
    #[inline(always)]
    pub fn have_single_ports(&self, count: usize) -> bool {
        self.ports[..count].iter().fold(0, |all, port| all | port) < NO_SINGLE_PORT
    }
}
