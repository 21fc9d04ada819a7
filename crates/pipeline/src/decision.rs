//! The step from a frame's class and its answer to its action.

use frame::Frame;
use model::port::PortId;
use othello::Answer;

use crate::fib::action::ResolvedAction;
use crate::fib::contents::Fib;
use crate::notes::{Class, Notes};
use crate::verdict::DropReason;

pub enum Decision<'a> {
    Take(&'a ResolvedAction, Source),
    /// The frame is for a service, and its notes have its server.
    Serve,
    /// The frame's cells were being written, so it must be looked up again.
    Park,
    Drop(DropReason),
}

/// Where an action has come from.
#[derive(Clone, Copy)]
pub enum Source {
    Route,
    /// The rule at this position among those of the input port.
    Rule(u8),
    Unknown,
    UnknownMulticast,
    NoName,
}

impl<'a> Decision<'a> {
    /// The decision on `frame`, which has the position `at` and has come in on the port `from`.
    #[inline(always)]
    pub fn on(fib: &'a Fib, from: PortId, notes: &Notes, at: usize, frame: &impl Frame) -> Self {
        let answer = notes.answers[at];
        let misses = fib.misses.of(from);
        let multicast = Decision::Take(&misses.unknown_multicast, Source::UnknownMulticast);
        match notes.classes[at] {
            Class::Refused(reason) | Class::Dropped(reason) => Decision::Drop(reason),
            Class::Plain | Class::Unusual if answer == Answer::BUSY => Decision::Park,
            Class::Plain | Class::Unusual if notes.server(at).is_some() => Decision::Serve,
            Class::Plain | Class::Unusual => match fib.action(answer) {
                Some(action) => Decision::Take(action, Source::Route),
                None if frame.bytes()[0] & 1 == 1 => multicast,
                None => Decision::Take(&misses.unknown, Source::Unknown),
            },
            Class::UnroutedMulticast => multicast,
            Class::NoName => Decision::Take(&misses.no_name, Source::NoName),
            Class::Rule(index) => {
                Decision::Take(&fib.rules(from).get(index).action, Source::Rule(index))
            }
        }
    }
}
