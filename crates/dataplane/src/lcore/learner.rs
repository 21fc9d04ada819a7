//! The lcores' part in MAC learning. An lcore looks up the source of each frame, and offers a learn
//! event unless the table already has that source on the ingress port.

use agent::{LearnQueue, Standing};
use frame::{Ethernet, Frame};
use model::name::NameExtractor;
use model::port::PortId;
use model::station::{LearnEvent, Station};
use othello::Answer;
use pipeline::Fib;
use pipeline::is_refused;

/// How many sources are looked up in one batch.
const CHUNK: usize = 128;

/// Queues a learn event for each source in `frames` that is news on the port `from`.
pub fn check_sources<F: Frame>(fib: &Fib, from: PortId, frames: &[F], learn_queue: &LearnQueue) {
    for frames in frames.chunks(CHUNK) {
        // A truncated frame gives a source of all zeros, which is never learned.
        match fib.fields.extractor() {
            NameExtractor::Mac => look_up_sources(fib, from, frames, learn_queue, |frame| {
                Ethernet::outermost(frame).map_or([0; 6], |ethernet| ethernet.src().0)
            }),
            NameExtractor::VlanMac => look_up_sources(fib, from, frames, learn_queue, |frame| {
                let name =
                    |ethernet: Ethernet| Station { vlan: ethernet.vlan(), mac: ethernet.src() };
                Ethernet::parse(frame).map(name).unwrap_or_default().to_bytes()
            }),
            _ => {}
        }
    }
}

#[inline(always)]
fn look_up_sources<F: Frame, const LEN: usize>(
    fib: &Fib,
    from: PortId,
    frames: &[F],
    learn_queue: &LearnQueue,
    source: impl Fn(&[u8]) -> [u8; LEN],
) {
    let (mut names, mut answers) = ([[0; LEN]; CHUNK], [Answer::UNKNOWN; CHUNK]);
    let (names, answers) = (&mut names[..frames.len()], &mut answers[..frames.len()]);
    names.iter_mut().zip(frames).for_each(|(name, frame)| *name = source(frame.bytes()));
    fib.table.get_batch(names, answers);
    // The stations on one port share an action, so checking that one action nearly always covers
    // the whole burst.
    let (is_uniform, is_watching) = (
        answers.iter().fold(true, |all, &answer| all & (answer == answers[0])),
        learn_queue.is_watching(),
    );
    if is_uniform && fib.is_known_on(answers[0], from) && !is_watching {
        return;
    }
    for ((name, &answer), frame) in names.iter().zip(&*answers).zip(frames) {
        let standing = match fib.resolve(answer) {
            _ if fib.is_known_on(answer, from) => Standing::Here,
            Some(_) if fib.ports(answer).contains(from) => Standing::Doubted,
            Some(_) => Standing::Elsewhere,
            // The writer is changing this source's cells, so only a move can be told.
            None if answer == Answer::BUSY => Standing::Here,
            None => Standing::Unknown,
        };
        if standing != Standing::Here || is_watching {
            let event = LearnEvent { station: Station::from_name(name), port: from };
            learn_queue.offer(event, standing, || !is_refused(fib, from, frame));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use frame::Mac;
    use model::action::Action;
    use model::layout::{Layout, Writer};
    use model::routes::{ReadOptions, Routes};
    use model::station::LearnMode;
    use othello::{Builder, CellBits};
    use pipeline::{PortInfo, Switch};

    use super::*;

    #[test]
    fn a_source_is_reported_once_a_round_unless_it_is_where_the_table_has_it() {
        let routes = b"02:00:00:00:00:01,in\n02:00:00:00:00:02,a\n";
        let routes = Routes::read(&routes[..], "routes", &ReadOptions::default()).unwrap();
        let image = routes
            .build(Layout::Othello, Builder::new().seed(1), CellBits::new(32).unwrap())
            .unwrap();
        let port =
            |name: &str| PortInfo { name: name.parse().unwrap(), mac: Mac::default(), mtu: 1500 };
        let switch = Switch::new(["in", "a"].map(port).into(), Action::Drop, Action::Flood, false);
        let fib = Fib::new(&image.schema, Writer::new(image.table).share(), &Arc::new(switch));

        let from =
            |first: u8, last: u8| [&[0xff; 6][..], &[first, 0, 0, 0, 0, last], &[0; 48]].concat();
        let frames =
            [from(2, 1), from(2, 3), from(2, 3), from(2, 2), from(1, 4), from(0, 0), vec![2; 13]];
        let learn_queue = LearnQueue::default();
        let reported = |learn_mode| {
            learn_queue.set_mode(learn_mode);
            check_sources(&fib, PortId::new(0), &frames, &learn_queue);
            learn_queue.take(10).map(|event| event.station.mac.0[5]).collect::<Vec<_>>()
        };
        assert_eq!(reported(LearnMode::All), [2, 3]);
        assert_eq!(reported(LearnMode::All), [0; 0]);
        learn_queue.next_round();
        assert_eq!(reported(LearnMode::KnownOnly), [2]);
    }
}
