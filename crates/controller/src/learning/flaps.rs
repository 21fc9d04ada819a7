//! Notices stations that move back and forth, as those behind a loop do.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use model::station::Station;

/// A move is a flap if the station has already moved in this period or the one before it. One flap
/// in each period is logged.
const PERIOD: Duration = Duration::from_secs(5);

pub struct Flaps {
    /// The stations that have moved in this period, and in the one before it.
    moved: [HashSet<Station>; 2],
    period_start: Instant,
    has_logged: bool,
}

#[derive(Debug, PartialEq)]
pub enum Move {
    Ordinary,
    Flap { is_logged: bool },
}

impl Flaps {
    pub fn new(now: Instant) -> Flaps {
        Flaps { moved: Default::default(), period_start: now, has_logged: false }
    }

    pub fn note_move(&mut self, station: Station, now: Instant) -> Move {
        let age = now - self.period_start;
        if age >= PERIOD {
            let last = std::mem::take(&mut self.moved[0]);
            self.moved[1] = if age < 2 * PERIOD { last } else { HashSet::new() };
            (self.period_start, self.has_logged) = (now, false);
        }
        match self.moved[0].insert(station) && !self.moved[1].contains(&station) {
            true => Move::Ordinary,
            false => Move::Flap { is_logged: !std::mem::replace(&mut self.has_logged, true) },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_move_soon_after_another_is_a_flap_and_few_are_logged() {
        let (start, flap) = (Instant::now(), |is_logged| Move::Flap { is_logged });
        let mut flaps = Flaps::new(start);
        let moves = [0, 1, 2, 6, 60]
            .map(|second| flaps.note_move(Station::default(), start + Duration::from_secs(second)));
        assert_eq!(moves, [Move::Ordinary, flap(true), flap(false), flap(true), Move::Ordinary]);
    }
}
