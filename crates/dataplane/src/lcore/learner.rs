//! The lcores' part in MAC learning. An lcore looks up the source of each frame, and queues a learn
//! event unless the table already has that source on the ingress port. An lcore keeps no state for
//! a station, apart from a small cache of its recent events.

use model::frame::{Ethernet, Frame};
use model::name::NameExtractor;
use model::port::PortId;
use model::table::Fib;
use othello::Answer;
use protocol::management::LearnQueue;
use protocol::wire::{LearnEvent, Station};

/// How many sources are looked up in one batch.
const CHUNK: usize = 128;
/// The cache of recent events has 2 to the power of this many slots.
const RECENT_BITS: u32 = 10;

pub struct SourceLearner {
    /// Recent learn events, each with the learn queue's round in which it was queued. An event is
    /// not repeated within a round, so that one busy sender does not fill a queue.
    recent: Box<[Option<(LearnEvent, u8)>; 1 << RECENT_BITS]>,
}

impl Default for SourceLearner {
    fn default() -> Self {
        SourceLearner { recent: Box::new([None; 1 << RECENT_BITS]) }
    }
}

impl SourceLearner {
    /// Queues a learn event for each source in `frames` that is not known on the port `from`.
    pub fn check_sources<F: Frame>(
        &mut self,
        fib: &Fib,
        from: PortId,
        frames: &[F],
        learn_queue: &LearnQueue,
    ) {
        for frames in frames.chunks(CHUNK) {
            // A truncated frame gives a source of all zeros, which is never learned.
            match fib.fields.extractor() {
                NameExtractor::Mac => {
                    self.look_up_sources(fib, from, frames, learn_queue, |frame| {
                        Ethernet::outermost(frame).map_or([0; 6], |ethernet| ethernet.src().0)
                    })
                }
                NameExtractor::VlanMac => {
                    self.look_up_sources(fib, from, frames, learn_queue, |frame| {
                        let name = |ethernet: Ethernet| Station {
                            vlan: ethernet.vlan(),
                            mac: ethernet.src(),
                        };
                        Ethernet::parse(frame).map(name).unwrap_or_default().to_bytes()
                    })
                }
                _ => {}
            }
        }
    }

    #[inline(always)]
    fn look_up_sources<F: Frame, const LEN: usize>(
        &mut self,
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

        // The stations on one port share an action, so checking that one action nearly always
        // covers the whole burst.
        let is_uniform = answers.iter().fold(true, |all, &answer| all & (answer == answers[0]));
        if is_uniform && fib.is_known_on(answers[0], from) {
            return;
        }
        let round = learn_queue.round();
        let takes_new = learn_queue.takes_new();
        let takes_known = !learn_queue.known.is_full();
        for (name, &answer) in names.iter().zip(&*answers) {
            let queue = match fib.resolve(answer) {
                Some(_) if takes_known && !fib.is_known_on(answer, from) => &learn_queue.known,
                None if takes_new && answer != Answer::BUSY => &learn_queue.new,
                _ => continue,
            };
            let event = LearnEvent { station: Station::from_name(name), port: from };
            let hash =
                u64::from_be_bytes(event.station.to_bytes()).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            let recent = &mut self.recent[(hash >> (64 - RECENT_BITS)) as usize];
            if event.station.is_learnable()
                && *recent != Some((event, round))
                && queue.push(event).is_ok()
            {
                *recent = Some((event, round));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use model::action::Action;
    use model::frame::Mac;
    use model::layout::{Layout, Writer};
    use model::routes::{ReadOptions, Routes};
    use model::table::{PortInfo, Switch};
    use othello::{Builder, CellBits};
    use protocol::wire::LearnMode;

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
        let (mut learner, learn_queue) = (SourceLearner::default(), LearnQueue::default());
        let mut reported = |learn_mode| {
            learn_queue.set_mode(learn_mode);
            learner.check_sources(&fib, PortId::new(0), &frames, &learn_queue);
            learn_queue.take(10).map(|event| event.station.mac.0[5]).collect::<Vec<_>>()
        };
        assert_eq!(reported(LearnMode::All), [2, 3]);
        assert_eq!(reported(LearnMode::All), [0; 0]);
        learn_queue.next_round();
        assert_eq!(reported(LearnMode::KnownOnly), [2]);
    }
}
