//! The passes that apply a port's configuration and its rules.

use frame::Frame;
use othello::Answer;

use crate::burst::Burst;
use crate::notes::Class;
use crate::verdict::DropReason;

/// Drops the frames of a port that has been told not to receive.
#[inline(always)]
pub fn admit<F>(burst: &mut Burst<F>) {
    if burst.fib.rules(burst.from).config.receives() {
        return;
    }
    for class in &mut burst.notes.classes[..burst.frames.len()] {
        if !matches!(class, Class::Dropped(_)) {
            *class = Class::Dropped(DropReason::Action);
        }
    }
}

/// Gives each frame the first rule that it meets, if that outranks the frame's route.
#[inline(always)]
pub fn run<F: Frame>(burst: &mut Burst<F>) {
    let rules = burst.fib.rules(burst.from);
    if rules.is_empty() {
        return;
    }
    for (at, frame) in burst.frames.iter().enumerate() {
        let class = burst.notes.classes[at];
        let answer = burst.notes.answers[at];
        let route = match class {
            Class::Plain | Class::Unusual if answer == Answer::BUSY => continue,
            Class::Plain | Class::Unusual => burst.fib.action(answer).map(|own| own.marks.priority),
            Class::Dropped(_) => continue,
            _ => None,
        };
        let is_safe = |priority| !rules.may_outrank(frame.bytes(), priority);
        if class == Class::Plain && route.is_some_and(is_safe) {
            continue;
        }
        if let Some(index) = rules.find(frame.bytes(), burst.origin(at), route) {
            burst.notes.classes[at] = Class::Rule(index);
        }
    }
}
