//! The pass that looks up the sources of a burst, and reports those that are news.

use std::ops::Range;

use frame::{BURST, Ethernet, Frame};
use model::name::NameExtractor;
use model::station::{LearnEvent, Place, Station};
use othello::Answer;
use othello::parts::Probes;

use super::queue::{LearnQueue, Offer, Standing};
use crate::burst::Burst;
use crate::fib::action::Target;
use crate::fib::contents::Fib;
use crate::notes::Class;
use crate::queues::Queues;
use crate::vlan::members::Tag;

/// The lookup of the sources of at most [`BURST`] frames.
pub struct Sources {
    /// Each source as its name under `vlan,eth_dst`. The VLAN is 0 under `eth_dst`.
    stations: [[u8; 8]; BURST],
    answers: [Answer; BURST],
    probes: Probes,
    /// The serial of the FIB whose cells are loading, if the burst is worked ahead.
    probed_by: Option<u64>,
}

/// A source's name under `eth_dst`.
#[derive(Clone, Copy)]
struct MacOf<'a>(&'a [u8; 8]);

impl AsRef<[u8]> for MacOf<'_> {
    #[inline(always)]
    fn as_ref(&self) -> &[u8] {
        &self.0[2..]
    }
}

#[inline(always)]
fn is_wanted<F>(burst: &Burst<F>, queue: &LearnQueue) -> bool {
    queue.is_enabled()
        && !burst.fib.switch.routed().contains(burst.from)
        && matches!(burst.fib.fields.extractor(), NameExtractor::Mac | NameExtractor::VlanMac)
}

impl Sources {
    pub fn new() -> Box<Sources> {
        Box::new(Sources {
            stations: [[0; 8]; BURST],
            answers: [Answer::UNKNOWN; BURST],
            probes: Probes::default(),
            probed_by: None,
        })
    }

    /// Starts loading the cells that [`Self::run`] will read for a full burst.
    #[inline(always)]
    pub fn probe<F: Frame>(&mut self, burst: &Burst<F>, queue: &LearnQueue) {
        self.probed_by = is_wanted(burst, queue).then(|| self.probe_all(burst));
    }

    #[inline(never)]
    fn probe_all<F: Frame>(&mut self, burst: &Burst<F>) -> u64 {
        let fib = burst.fib;
        self.read(burst, burst.frames);
        if let NameExtractor::Mac = fib.fields.extractor() {
            fib.table.probe(&self.stations.each_ref().map(MacOf), &mut self.probes);
        } else {
            fib.table.probe(&self.stations, &mut self.probes);
        }
        fib.serial
    }

    #[inline(always)]
    pub fn run<F: Frame>(&mut self, burst: &Burst<F>, queues: &Queues) {
        let probed_by = self.probed_by.take();
        if is_wanted(burst, &queues.learn) {
            self.check_all(burst, queues, probed_by);
        }
    }

    #[inline(never)]
    fn check_all<F: Frame>(&mut self, burst: &Burst<F>, queues: &Queues, probed_by: Option<u64>) {
        let fib = burst.fib;
        for (part, frames) in burst.frames.chunks(BURST).enumerate() {
            let is_answered = probed_by == Some(fib.serial)
                && fib.table.answer_probed(&self.probes, &mut self.answers);
            if !is_answered {
                self.look_up(burst, frames);
            }
            if self.may_have_news(burst, frames.len(), &queues.learn) {
                self.offer(burst, part * BURST..part * BURST + frames.len(), queues);
            }
        }
    }

    /// A truncated frame gives a source of all zeros, which is never learned.
    #[inline(always)]
    fn read<F: Frame>(&mut self, burst: &Burst<F>, frames: &[F]) {
        let has_vlans = matches!(burst.fib.fields.extractor(), NameExtractor::VlanMac);
        let implied = burst.notes.deferred_vlan;
        for (name, frame) in self.stations.iter_mut().zip(frames) {
            let station = if has_vlans {
                Ethernet::parse(frame.bytes())
                    .map(|own| Station { vlan: own.vlan() | implied, mac: own.src() })
            } else {
                Ethernet::outermost(frame.bytes()).map(|own| Station { vlan: 0, mac: own.src() })
            };
            *name = station.unwrap_or_default().to_bytes();
        }
    }

    fn look_up<F: Frame>(&mut self, burst: &Burst<F>, frames: &[F]) {
        let fib = burst.fib;
        self.read(burst, frames);
        let answers = &mut self.answers[..frames.len()];
        if let NameExtractor::Mac = fib.fields.extractor() {
            fib.table.get_batch(&self.stations.each_ref().map(MacOf)[..frames.len()], answers);
        } else {
            fib.table.get_batch(&self.stations[..frames.len()], answers);
        }
    }

    /// The stations on one port share an action, so checking that one action nearly always covers
    /// the whole burst.
    #[inline(always)]
    fn may_have_news<F>(&self, burst: &Burst<F>, count: usize, queue: &LearnQueue) -> bool {
        let first = self.answers[0];
        let is_uniform = self.answers[..count].iter().fold(true, |all, &own| all & (own == first));
        let place = burst.from.into();
        let has_left = |name: &[u8; 8]| queue.has_left(Station::from_bytes(*name), place);
        !is_uniform
            || !burst.arrivals.is_empty()
            || standing(burst.fib, first, place) != Standing::Here
            || queue.follows_moves() && self.stations[..count].iter().any(has_left)
    }

    /// Offers the sources of the frames at `positions`.
    #[inline(never)]
    fn offer<F>(&self, burst: &Burst<F>, positions: Range<usize>, queues: &Queues) {
        let Burst { fib, from, .. } = *burst;
        let follows_moves = queues.learn.follows_moves();
        for ((at, &name), &answer) in positions.zip(&self.stations).zip(&self.answers) {
            let endpoint = burst.arrivals.get(at).map(|arrival| arrival.endpoint);
            let place = Place { port: from, endpoint };
            let standing = standing(fib, answer, place);
            let class = burst.notes.classes[at];
            let is_admitted = !matches!(class, Class::Refused(_) | Class::Dropped(_));
            let is_in_transit = endpoint.is_some() && burst.notes.vlans[at].tag == Tag::Foreign;
            if !is_admitted || is_in_transit || standing == Standing::Here && !follows_moves {
                continue;
            }
            let event = LearnEvent { station: Station::from_bytes(name), place };
            if queues.learn.offer(event, standing) == Offer::Lost && standing != Standing::Unknown {
                queues.usage.note_loss();
            }
        }
    }
}

/// What the table says of a source with this answer, whose frame came from `place`.
#[inline(always)]
fn standing(fib: &Fib, answer: Answer, Place { port, endpoint }: Place) -> Standing {
    let Some(action) = fib.action(answer) else {
        // While the writer is changing this source's cells, only a move can be told.
        return if answer == Answer::BUSY { Standing::Here } else { Standing::Unknown };
    };
    let is_behind = |id| {
        let hop = fib.next_hop(id);
        hop.port == port && hop.remote.as_ref().is_some_and(|own| Some(own.address) == endpoint)
    };
    let learned = if action.marks.is_watched { Standing::Watched } else { Standing::Here };
    match action.target {
        Target::Learned(own) if own.contains(port) => learned,
        Target::LearnedRemote(id) if is_behind(id) => learned,
        Target::Ports(own) if own.contains(port) => Standing::Here,
        Target::NextHop(id) if is_behind(id) => Standing::Here,
        _ => Standing::Elsewhere,
    }
}
