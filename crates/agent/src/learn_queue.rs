//! The queues that carry learn events from the lcores to the management thread.
//!
//! The table lags behind a station that moves. If the station moves back meanwhile, the table seems
//! right, although the first move is still to be applied. So the lcores note each move, and for a
//! while compare every source with those notes as well as with the table.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam::queue::ArrayQueue;

use super::sightings::Sightings;
use model::station::{LearnEvent, LearnMode};

const CAPACITY: usize = 4096;

/// For how many rounds after a move the lcores compare sources with the moves.
const WATCHED_ROUNDS: u8 = 100;

/// What the table says of a frame's source.
#[derive(Clone, Copy, PartialEq)]
pub enum Standing {
    Unknown,
    /// The table has the source on the frame's port.
    Here,
    /// It has the source on that port, and wants to hear that the station is still there.
    Doubted,
    Elsewhere,
}

/// Bounded queues of learn events, with the settings that tell the lcores what to report.
///
/// The atomics are `Relaxed` and need no partner, because an event that is lost is reported again
/// with a later frame.
pub struct LearnQueue {
    learn_mode: AtomicU8,
    /// The number of the current round. A source is reported once in a round, unless it moves.
    round: AtomicU8,
    watched_rounds: AtomicU8,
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
        let ([learn_mode, round, watched_rounds], [reported, moves]) =
            (Default::default(), Default::default());
        let [known, new] = [(); 2].map(|()| ArrayQueue::new(CAPACITY));
        LearnQueue { learn_mode, round, watched_rounds, reported, moves, known, new }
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
    pub fn is_watching(&self) -> bool {
        self.watched_rounds.load(Relaxed) > 0
    }

    pub fn next_round(&self) {
        self.round.fetch_add(1, Relaxed);
        let _ = self.watched_rounds.fetch_update(Relaxed, Relaxed, |rounds| rounds.checked_sub(1));
    }

    /// Queues `event` if it is news, and if its frame `may_teach`.
    #[inline]
    pub fn offer(&self, event: LearnEvent, standing: Standing, may_teach: impl FnOnce() -> bool) {
        let (LearnEvent { station, port }, round) = (event, self.round.load(Relaxed));
        let moved = self.moves.get(station);
        let has_left = moved.is_some_and(|(to, _)| to != port);
        if standing == Standing::Here && !has_left {
            return;
        }
        let reported = self.reported.get(station);
        let is_move = has_left
            || standing == Standing::Elsewhere
            || reported.is_some_and(|(last, _)| last != port);
        let is_new = standing == Standing::Unknown && !is_move;
        let queue = if is_new { &self.new } else { &self.known };
        let is_wanted = !is_new || self.learn_mode.load(Relaxed) == LearnMode::All as u8;
        let is_repeat = reported == Some((port, round)) && !has_left;
        if !is_wanted || is_repeat || queue.is_full() || !station.is_learnable() || !may_teach() {
            return;
        }
        if is_move {
            self.moves.set(station, Some((port, round)));
            self.watched_rounds.store(WATCHED_ROUNDS, Relaxed);
        }
        match queue.push(event) {
            Ok(()) => self.reported.set(station, Some((port, round))),
            Err(_) if is_move => self.moves.set(station, moved),
            Err(_) => {}
        }
    }

    /// Takes up to `most` events for known stations, and then up to `most` for new stations. The
    /// latter can be older, so each is given the port of any move that has overtaken it.
    pub fn take(&self, most: usize) -> impl Iterator<Item = LearnEvent> {
        let take = move |queue| std::iter::from_fn(move || ArrayQueue::pop(queue)).take(most);
        let latest = |event: LearnEvent| LearnEvent {
            port: self.moves.get(event.station).map_or(event.port, |(port, _)| port),
            ..event
        };
        take(&self.known).chain(take(&self.new).map(latest))
    }
}
