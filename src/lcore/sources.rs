//! The lcores' part in learning: they look each frame's source up too, and report it if the table
//! does not have it on the port that it came in on. They keep nothing for a station.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam::queue::ArrayQueue;
use othello::Answer;

use crate::frame::{Ethernet, Frame};
use crate::name::{Mac, Namer};
use crate::table::{PortId, View};

const QUEUE: usize = 4096;
const CHUNK: usize = 128;
const RECENT_BITS: u32 = 10;

/// A source address, on a port.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sighting {
    pub station: Station,
    pub port: PortId,
}

/// Its VLAN is 0 unless the match has that field.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Station {
    pub vlan: u16,
    pub mac: Mac,
}

/// The sources that the controller wants to hear of.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Interest {
    None = 0,
    /// It has no room for more stations.
    Known = 1,
    All = 2,
}

/// Reports on their way to the management thread. One that is lost comes again with a later frame,
/// so nothing here needs an ordering.
pub struct Reports {
    interest: AtomicU8,
    /// An lcore reports a source once in a round.
    round: AtomicU8,
    /// Apart, so that a storm of new addresses cannot crowd out the stations that move or live on.
    known: ArrayQueue<Sighting>,
    new: ArrayQueue<Sighting>,
}

impl Default for Reports {
    fn default() -> Self {
        let queue = || ArrayQueue::new(QUEUE);
        Reports {
            interest: AtomicU8::new(0),
            round: AtomicU8::new(0),
            known: queue(),
            new: queue(),
        }
    }
}

impl Reports {
    pub fn set_interest(&self, interest: Interest) {
        self.interest.store(interest as u8, Relaxed);
    }

    #[inline(always)]
    pub fn are_wanted(&self) -> bool {
        self.interest.load(Relaxed) != Interest::None as u8
    }

    pub fn next_round(&self) {
        self.round.fetch_add(1, Relaxed);
    }

    /// Up to `most` of each kind.
    pub fn take(&self, most: usize) -> impl Iterator<Item = Sighting> {
        let take = move |queue| std::iter::from_fn(move || ArrayQueue::pop(queue)).take(most);
        take(&self.known).chain(take(&self.new))
    }
}

pub struct Spotter {
    /// What was reported, and in which round, so that one busy sender does not fill a queue.
    recent: Box<[Option<(Sighting, u8)>; 1 << RECENT_BITS]>,
}

impl Default for Spotter {
    fn default() -> Self {
        Spotter { recent: Box::new([None; 1 << RECENT_BITS]) }
    }
}

impl Spotter {
    pub fn watch<F: Frame>(&mut self, view: &View, from: PortId, frames: &[F], reports: &Reports) {
        for frames in frames.chunks(CHUNK) {
            // A frame that is cut short gives a zero source, which is never reported.
            match view.fields.namer() {
                Namer::Mac => self.check(view, from, frames, reports, |frame| {
                    Ethernet::outermost(frame).map_or([0; 6], |ethernet| ethernet.src().0)
                }),
                Namer::VlanMac => self.check(view, from, frames, reports, |frame| {
                    let name =
                        |ethernet: Ethernet| Station { vlan: ethernet.vlan(), mac: ethernet.src() };
                    Ethernet::parse(frame).map(name).unwrap_or_default().to_bytes()
                }),
                _ => {}
            }
        }
    }

    #[inline(always)]
    fn check<F: Frame, const LEN: usize>(
        &mut self,
        view: &View,
        from: PortId,
        frames: &[F],
        reports: &Reports,
        source: impl Fn(&[u8]) -> [u8; LEN],
    ) {
        let (mut names, mut answers) = ([[0; LEN]; CHUNK], [Answer::UNKNOWN; CHUNK]);
        let (names, answers) = (&mut names[..frames.len()], &mut answers[..frames.len()]);
        names.iter_mut().zip(frames).for_each(|(name, frame)| *name = source(frame.bytes()));
        view.table.get_batch(names, answers);

        // The stations of a port share an action, so one look at it nearly always settles the burst.
        let is_uniform = answers.iter().fold(true, |all, &answer| all & (answer == answers[0]));
        if is_uniform && view.is_home(answers[0], from) {
            return;
        }
        let round = reports.round.load(Relaxed);
        let takes_new =
            reports.interest.load(Relaxed) == Interest::All as u8 && !reports.new.is_full();
        let takes_known = !reports.known.is_full();
        for (name, &answer) in names.iter().zip(&*answers) {
            let queue = match view.step(answer) {
                Some(_) if takes_known && !view.is_home(answer, from) => &reports.known,
                None if takes_new && answer != Answer::BUSY => &reports.new,
                _ => continue,
            };
            let sighting = Sighting { station: Station::from_name(name), port: from };
            let hash =
                u64::from_be_bytes(sighting.station.to_bytes()).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            let recent = &mut self.recent[(hash >> (64 - RECENT_BITS)) as usize];
            if sighting.station.is_learnable()
                && *recent != Some((sighting, round))
                && queue.push(sighting).is_ok()
            {
                *recent = Some((sighting, round));
            }
        }
    }
}

impl Station {
    /// Its name under `vlan,eth_dst`, which ends in that under `eth_dst`.
    #[inline(always)]
    pub fn to_bytes(self) -> [u8; 8] {
        let ([high, low], [a, b, c, d, e, f]) = (self.vlan.to_be_bytes(), self.mac.0);
        [high, low, a, b, c, d, e, f]
    }

    /// From either name.
    #[inline]
    pub fn from_name(name: &[u8]) -> Station {
        let (vlan, mac) = name.split_last_chunk().expect("a station's name ends in a MAC");
        Station { vlan: crate::codec::big_endian(vlan) as u16, mac: Mac(*mac) }
    }

    #[inline]
    pub fn is_learnable(self) -> bool {
        !self.mac.is_group() && self.mac != Mac::default()
    }
}
