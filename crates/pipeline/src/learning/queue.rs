//! The queues that carry learn events from the lcores to the management thread.
//!
//! The table lags behind a station that moves. If the station moves back meanwhile, the table seems
//! right, although the first move is still to be applied. So the lcores note each move, and for a
//! while compare every source with those notes as well as with the table.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam::queue::ArrayQueue;
use model::station::{LearnEvent, LearnMode, Place, Station};

use super::sightings::{Sightings, Spot};

const CAPACITY: usize = 4096;

/// For how many rounds after a move the lcores compare sources with the moves.
const ROUNDS_AFTER_A_MOVE: u8 = 100;

/// What the table says of a frame's source.
#[derive(Clone, Copy, PartialEq)]
pub enum Standing {
    Unknown,
    /// The table has the source on the frame's port, and behind any endpoint that it came from.
    Here,
    /// It has the source there, and wants to hear that the station is still there.
    Watched,
    Elsewhere,
}

/// What became of a learn event.
#[derive(PartialEq)]
pub enum Offer {
    /// The event is queued, or it was no news.
    Taken,
    /// The queue had no room for it.
    Lost,
}

/// Bounded queues of learn events, with the settings that tell the lcores what to report.
///
/// The atomics are `Relaxed` and need no partner, because an event that is lost is reported again
/// with a later frame.
pub struct LearnQueue {
    learn_mode: AtomicU8,
    /// The number of the current round. A source is reported once in a round, unless it moves.
    round: AtomicU8,
    rounds_to_follow: AtomicU8,
    /// The last event of each station, and the last event of each station that has moved.
    reported: Sightings,
    moves: Sightings,
    /// Events for stations that the table has or that have moved. They have their own queue, so
    /// that a storm of new addresses cannot crowd them out.
    known: ArrayQueue<LearnEvent>,
    new: ArrayQueue<LearnEvent>,
}

impl Default for LearnQueue {
    fn default() -> Self {
        LearnQueue {
            learn_mode: AtomicU8::new(LearnMode::Off as u8),
            round: AtomicU8::new(0),
            rounds_to_follow: AtomicU8::new(0),
            reported: Sightings::default(),
            moves: Sightings::default(),
            known: ArrayQueue::new(CAPACITY),
            new: ArrayQueue::new(CAPACITY),
        }
    }
}

impl LearnQueue {
    pub fn set_mode(&self, learn_mode: LearnMode) {
        self.learn_mode.store(learn_mode as u8, Relaxed);
    }

    /// Whether the controller wants any learn events.
    #[inline(always)]
    pub fn is_enabled(&self) -> bool {
        self.learn_mode.load(Relaxed) != LearnMode::Off as u8
    }

    /// Whether a station has moved so lately that even a source which is [`Standing::Here`] may be
    /// news.
    #[inline(always)]
    pub fn follows_moves(&self) -> bool {
        self.rounds_to_follow.load(Relaxed) > 0
    }

    /// Whether the last move of `station` took it away from `place`.
    #[inline(always)]
    pub(crate) fn has_left(&self, station: Station, place: Place) -> bool {
        self.moves.get(station).is_some_and(|(to, _)| to != place.into())
    }

    pub fn next_round(&self) {
        self.round.fetch_add(1, Relaxed);
        let _ =
            self.rounds_to_follow.fetch_update(Relaxed, Relaxed, |rounds| rounds.checked_sub(1));
    }

    /// Queues `event` if it is news.
    #[inline]
    pub(crate) fn offer(&self, event: LearnEvent, standing: Standing) -> Offer {
        let station = event.station;
        let spot = Spot::from(event.place);
        let round = self.round.load(Relaxed);
        let moved = self.moves.get(station);
        let has_left = moved.is_some_and(|(to, _)| to != spot);
        if standing == Standing::Here && !has_left {
            return Offer::Taken;
        }
        let reported = self.reported.get(station);
        let is_move = has_left
            || standing == Standing::Elsewhere
            || reported.is_some_and(|(last, _)| last != spot);
        let is_new = standing == Standing::Unknown && !is_move;
        let queue = if is_new { &self.new } else { &self.known };
        let is_wanted = !is_new || self.learn_mode.load(Relaxed) == LearnMode::All as u8;
        let is_repeat = reported == Some((spot, round)) && !has_left;
        if !is_wanted || is_repeat || !station.is_learnable() {
            return Offer::Taken;
        }
        if queue.is_full() {
            return Offer::Lost;
        }
        if is_move {
            self.moves.set(station, Some((spot, round)));
            self.rounds_to_follow.store(ROUNDS_AFTER_A_MOVE, Relaxed);
        }
        if queue.push(event).is_ok() {
            self.reported.set(station, Some((spot, round)));
            return Offer::Taken;
        }
        if is_move {
            self.moves.set(station, moved);
        }
        Offer::Lost
    }

    /// Takes up to `most` events for known stations, and then up to `most` for new stations. The
    /// latter can be older, so each is left out if a move has overtaken it.
    pub fn take(&self, most: usize) -> impl Iterator<Item = LearnEvent> {
        let take = move |queue| std::iter::from_fn(move || ArrayQueue::pop(queue)).take(most);
        let is_latest = |event: &LearnEvent| !self.has_left(event.station, event.place);
        take(&self.known).chain(take(&self.new).filter(is_latest))
    }
}
