//! The pass that looks up the sources of a burst, and reports those that are news.

use frame::{Ethernet, Frame};
use model::name::NameExtractor;
use model::port::PortId;
use model::station::{LearnEvent, Station};
use othello::Answer;

use super::queue::{LearnQueue, Offer, Standing};
use crate::burst::Burst;
use crate::fib::action::Target;
use crate::fib::contents::Fib;
use crate::notes::Class;
use crate::usage::queue::Usage;

/// How many sources are looked up in one batch.
const CHUNK: usize = 64;

#[inline(always)]
pub fn run<F: Frame>(burst: &Burst<F>, queue: &LearnQueue, usage: &Usage) {
    if !queue.is_enabled() || burst.fib.switch.routed().contains(burst.from) {
        return;
    }
    // A truncated frame gives a source of all zeros, which is never learned.
    match burst.fib.fields.extractor() {
        NameExtractor::Mac => check_sources(burst, queue, usage, |frame| {
            Ethernet::outermost(frame).map_or([0; 6], |ethernet| ethernet.src().0)
        }),
        NameExtractor::VlanMac => check_sources(burst, queue, usage, |frame| {
            let name = |ethernet: Ethernet| Station { vlan: ethernet.vlan(), mac: ethernet.src() };
            Ethernet::parse(frame).map(name).unwrap_or_default().to_bytes()
        }),
        _ => {}
    }
}

#[inline(never)]
fn check_sources<F: Frame, const LEN: usize>(
    burst: &Burst<F>,
    queue: &LearnQueue,
    usage: &Usage,
    source: impl Fn(&[u8]) -> [u8; LEN],
) {
    let Burst { fib, from, .. } = *burst;
    for (frames, classes) in burst.frames.chunks(CHUNK).zip(burst.notes.classes.chunks(CHUNK)) {
        let names = &mut [[0; LEN]; CHUNK][..frames.len()];
        let answers = &mut [Answer::UNKNOWN; CHUNK][..frames.len()];
        for (name, frame) in names.iter_mut().zip(frames) {
            *name = source(frame.bytes());
        }
        fib.table.get_batch(names, answers);
        // The stations on one port share an action, so checking that one action nearly always
        // covers the whole burst.
        let is_uniform = answers.iter().fold(true, |all, &answer| all & (answer == answers[0]));
        let follows_moves = queue.follows_moves();
        if is_uniform && standing(fib, answers[0], from) == Standing::Here && !follows_moves {
            continue;
        }
        for ((name, &answer), class) in names.iter().zip(&*answers).zip(classes) {
            let standing = standing(fib, answer, from);
            let is_admitted = !matches!(class, Class::Refused(_) | Class::Dropped(_));
            if is_admitted && (standing != Standing::Here || follows_moves) {
                let event = LearnEvent { station: Station::from_name(name), port: from };
                if queue.offer(event, standing) == Offer::Lost && standing != Standing::Unknown {
                    usage.note_loss();
                }
            }
        }
    }
}

/// What the table says of a source with this answer, whose frame came in on `port`.
#[inline(always)]
fn standing(fib: &Fib, answer: Answer, port: PortId) -> Standing {
    let Some(action) = fib.action(answer) else {
        // While the writer is changing this source's cells, only a move can be told.
        return if answer == Answer::BUSY { Standing::Here } else { Standing::Unknown };
    };
    match action.target {
        Target::Learned(own) if own.contains(port) && action.marks.is_watched => Standing::Watched,
        Target::Learned(own) | Target::Ports(own) if own.contains(port) => Standing::Here,
        _ => Standing::Elsewhere,
    }
}
