//! The stations that a switch has learned, and their ages. The caller supplies the time, in ticks.
//!
//! The lcores keep no timestamp for a station. Instead, a few ticks after a station was last seen,
//! its route becomes *doubted*. A doubted route forwards as before, but has a different action,
//! which makes the lcores report the station's next frame. A station whose route stays doubted for
//! the whole ageing time has been silent for that long, and is forgotten.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use model::port::{PortId, PortSet};
use model::station::{LearnEvent, Station};

/// The ageing time, in ticks.
pub const AGE: u8 = 16;

/// The ticks from a station's learn event until its route is doubted.
const TRUST: u8 = 3;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Change {
    Learn(PortId),
    Doubt(PortId),
    Forget,
}

pub struct Stations {
    /// Each station's port, and the ticks since the station was last seen.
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

    /// Records a learn event, and returns the change to make. A station that is already known is
    /// learned again, because a user may have removed its route.
    pub fn learn(&mut self, LearnEvent { station, port }: LearnEvent) -> Option<(Station, Change)> {
        let is_full = self.is_full();
        match self.known.entry(station) {
            Entry::Vacant(_) if is_full || !station.is_learnable() => return None,
            entry => entry.insert_entry((port, 0)),
        };
        Some((station, Change::Learn(port)))
    }

    pub fn port_of(&self, station: Station) -> Option<PortId> {
        self.known.get(&station).map(|&(port, _)| port)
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

    /// Collects the change that `change_for` gives each station, and removes the forgotten ones.
    fn sweep(
        &mut self,
        change_for: impl Fn(PortId, &mut u8) -> Option<Change>,
    ) -> Vec<(Station, Change)> {
        let mut changes = Vec::new();
        self.known.retain(|&station, (port, ticks)| {
            let change = change_for(*port, ticks);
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
    use frame::Mac;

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
        stations.learn(silent);
        stations.learn(talker);
        let mut history = Vec::new();
        for tick in 1..100 {
            for (station, change) in stations.tick() {
                if station == talker.station {
                    assert_eq!(change, Change::Doubt(talker.port));
                    stations.learn(talker);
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
    fn at_the_limit_stations_still_move_and_a_flush_makes_room() {
        let mut stations = Stations::new(2);
        let learned = [1, 2, 3].map(|number| stations.learn(event(number, 0)).is_some());
        assert_eq!(learned, [true, true, false]);
        assert_eq!(stations.learn(event(2, 1)).unwrap().1, Change::Learn(PortId::new(1)));
        assert_eq!(stations.flush(PortId::new(0).into()), [(event(1, 0).station, Change::Forget)]);
        assert!(stations.learn(event(3, 0)).is_some());
    }
}
