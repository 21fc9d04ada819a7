//! The stations that a switch has learned, and when each was last known to be there. It has no clock.
//!
//! The lcores keep no time for a station. Instead its route is doubted after a while: it forwards as
//! before, but under another action, so the next frame from it is reported. One that stays doubted for
//! the whole age has been silent that long, and goes.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use model::port::{PortId, PortSet};
use protocol::wire::{LearnEvent, Station};

/// The age, in ticks.
pub const AGE: u8 = 16;

/// The ticks for which a sighting is trusted.
const TRUST: u8 = 3;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Change {
    Learn(PortId),
    Doubt(PortId),
    Forget,
}

pub struct Stations {
    /// Each one's port, and the ticks since it was seen.
    known: HashMap<Station, (PortId, u8)>,
    limit: usize,
}

impl Stations {
    pub fn new(limit: usize) -> Stations {
        Stations { known: HashMap::new(), limit }
    }

    pub fn is_full(&self) -> bool {
        self.known.len() >= self.limit
    }

    /// Even a station that is known here is learned again, since a user may have removed its route.
    pub fn see(&mut self, LearnEvent { station, port }: LearnEvent) -> Option<(Station, Change)> {
        let is_full = self.is_full();
        match self.known.entry(station) {
            Entry::Vacant(_) if is_full || !station.is_learnable() => return None,
            entry => entry.insert_entry((port, 0)),
        };
        Some((station, Change::Learn(port)))
    }

    pub fn all(&self) -> Vec<Station> {
        self.known.keys().copied().collect()
    }

    pub fn remove(&mut self, station: Station) {
        self.known.remove(&station);
    }

    pub fn tick(&mut self) -> Vec<(Station, Change)> {
        self.sweep(|port, ticks| {
            *ticks += 1;
            match *ticks {
                TRUST => Some(Change::Doubt(port)),
                ticks => (ticks > TRUST + AGE).then_some(Change::Forget),
            }
        })
    }

    /// Forgets the stations on `ports`.
    pub fn flush(&mut self, ports: PortSet) -> Vec<(Station, Change)> {
        self.sweep(|port, _| ports.contains(port).then_some(Change::Forget))
    }

    fn sweep(
        &mut self,
        judge: impl Fn(PortId, &mut u8) -> Option<Change>,
    ) -> Vec<(Station, Change)> {
        let mut changes = Vec::new();
        self.known.retain(|&station, (port, ticks)| {
            let change = judge(*port, ticks);
            changes.extend(change.map(|change| (station, change)));
            change != Some(Change::Forget)
        });
        if self.known.len() < self.known.capacity() / 8 {
            self.known.shrink_to_fit();
        }
        changes
    }
}

#[cfg(test)]
mod tests {
    use model::frame::Mac;

    use super::*;

    fn event(number: u8, port: usize) -> LearnEvent {
        LearnEvent {
            station: Station { vlan: 0, mac: Mac([2, 0, 0, 0, 0, number]) },
            port: PortId::new(port),
        }
    }

    #[test]
    fn a_station_goes_only_after_it_was_doubted_for_the_whole_age() {
        let mut stations = Stations::new(10);
        let [silent, talker] = [event(1, 0), event(2, 0)];
        stations.see(silent);
        stations.see(talker);
        let mut history = Vec::new();
        for tick in 1..100 {
            for (station, change) in stations.tick() {
                if station == talker.station {
                    assert_eq!(change, Change::Doubt(talker.port));
                    stations.see(talker);
                } else {
                    history.push((tick, change));
                }
            }
        }
        assert_eq!(
            history,
            [(TRUST, Change::Doubt(silent.port)), (TRUST + AGE + 1, Change::Forget)]
        );
    }

    #[test]
    fn when_it_is_full_stations_still_move_and_a_flush_makes_room() {
        let mut stations = Stations::new(2);
        let learned = [1, 2, 3].map(|number| stations.see(event(number, 0)).is_some());
        assert_eq!(learned, [true, true, false]);
        assert_eq!(stations.see(event(2, 1)).unwrap().1, Change::Learn(PortId::new(1)));
        assert_eq!(stations.flush(PortId::new(0).into()), [(event(1, 0).station, Change::Forget)]);
        assert!(stations.see(event(3, 0)).is_some());
    }
}
