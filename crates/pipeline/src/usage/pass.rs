//! The pass that reports the watched flows which have frames.

use frame::Frame;
use model::policy::FlowTag;
use othello::Answer;

use super::queue::Usage;
use crate::burst::Burst;
use crate::notes::Class;

#[inline(always)]
pub fn run<F: Frame>(burst: &Burst<F>, usage: &Usage) {
    let fib = burst.fib;
    if !fib.watches_flows {
        return;
    }
    let notes = burst.notes.classes.iter().zip(&burst.notes.answers);
    for (at, (frame, (&class, &answer))) in burst.frames.iter().zip(notes).enumerate() {
        let tag = match class {
            Class::Plain | Class::Unusual => match fib.action(answer) {
                Some(action) if action.is_watched_flow() => {
                    fib.fields.with_short_name(frame.bytes(), burst.origin(at), FlowTag::of_name)
                }
                None if answer != Answer::BUSY => fib.misses.tag,
                _ => None,
            },
            Class::UnroutedMulticast | Class::NoName => fib.misses.tag,
            Class::Rule(index) => fib.rules(burst.from).get(index).tag,
            Class::Refused(_) | Class::Dropped(_) => None,
        };
        if let Some(tag) = tag {
            usage.report(tag);
        }
    }
}
