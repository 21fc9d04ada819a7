//! What the passes learn of the frames of a burst. A frame's notes travel beside it, so that no
//! later pass has to read them from its bytes again.

use arrayvec::ArrayVec;
use frame::{BURST, Lifetime};
use model::port::PortSet;
use othello::Answer;

use crate::verdict::{DropReason, Verdict};
use crate::vlan::members::Vlan;

/// The most frames in the pipeline at once: the parked frames of an input, and then a new burst.
pub const MAX_FRAMES: usize = 1024;

/// The most frames that one input may have parked.
pub const MAX_PARKED: usize = MAX_FRAMES - BURST;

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
    pub macs: [u8; 12],
    pub lifetime: Lifetime,
    /// The VLAN in which the frame leaves, if it changes its VLAN.
    pub vlan: Option<u16>,
}

/// The notes of a burst. Each array has an entry for each frame, at the frame's position.
pub struct Notes {
    pub classes: [Class; MAX_FRAMES],
    /// These are written only while some port has a VLAN mode.
    pub vlans: [Vlan; MAX_FRAMES],
    /// The answer counts only if the frame's class is looked up.
    pub answers: [Answer; MAX_FRAMES],
    /// The ports by which each frame leaves.
    pub outputs: [PortSet; MAX_FRAMES],
    /// The verdict on each frame that has no outputs.
    pub unsent: [Verdict; MAX_FRAMES],
    /// The new headers of each frame that is routed.
    pub rewrites: [Option<Rewrite>; MAX_FRAMES],
    pub are_any_routed: bool,
    /// The positions of the frames that the controller gets, each with the reason that it is told.
    pub punted: ArrayVec<(u16, DropReason), MAX_FRAMES>,
}

impl Notes {
    pub fn new() -> Box<Notes> {
        Box::new(Notes {
            classes: [Class::Plain; MAX_FRAMES],
            vlans: [Vlan::NOWHERE; MAX_FRAMES],
            answers: [Answer::UNKNOWN; MAX_FRAMES],
            outputs: [PortSet::default(); MAX_FRAMES],
            unsent: [Verdict::Park; MAX_FRAMES],
            rewrites: [None; MAX_FRAMES],
            are_any_routed: false,
            punted: ArrayVec::new(),
        })
    }

    #[inline(always)]
    pub fn verdict(&self, at: usize) -> Verdict {
        if self.outputs[at].is_empty() { self.unsent[at] } else { Verdict::Send(self.outputs[at]) }
    }

    pub fn set_verdict(&mut self, at: usize, verdict: Verdict) {
        self.unsent[at] = verdict;
        self.outputs[at] = match verdict {
            Verdict::Send(ports) => ports,
            _ => PortSet::default(),
        };
    }
}
