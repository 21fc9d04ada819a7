//! MAC learning (`--learn`), which makes routes from the source addresses that a switch reports.
//!
//! A station that is watched is reported by a learn event, as a new one is.

mod flaps;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use model::action::{Action, Hop};
use model::name::{Match, NameExtractor};
use model::station::{LearnEvent, LearnMode, Place, Station};
use model::text::count;
use othello::CellBits;
use protocol::client::PortStates;
use tokio::sync::mpsc;

use crate::edit::Origin;
use crate::rib::Diff;
use crate::switch_handle::SwitchHandle;
use crate::usage::{PART, Reports, Wake, Watch, Watcher};
use flaps::{Flaps, Move};

/// How often the stations are looked at within their ageing time.
const SWEEPS: u32 = 16;

#[derive(Clone, Copy)]
pub struct Settings {
    /// How long a station may be silent before it is forgotten.
    pub age: Duration,
    /// The most stations that one switch learns.
    pub limit: usize,
}

/// Refuses a match or a cell width with which learning cannot work.
pub fn check(fields: &Match, bits: CellBits) -> Result<()> {
    ensure!(
        matches!(fields.extractor(), NameExtractor::Mac | NameExtractor::VlanMac),
        "--learn needs the match eth_dst or vlan,eth_dst, not {fields}"
    );
    ensure!(bits.get() >= 8, "--learn needs --cell-bits 8 or more");
    Ok(())
}

fn name(fields: &Match, station: Station) -> Vec<u8> {
    if let NameExtractor::Mac = fields.extractor() {
        station.mac.0.into()
    } else {
        station.to_bytes().into()
    }
}

/// The stations that gain or lose a learned route, each with whether it has one afterwards.
type Turns = Vec<(Station, bool)>;

fn turns(diff: Diff) -> Option<Turns> {
    let mut turns = Turns::new();
    for (name, route) in diff.routes() {
        let is_learned = route.is_some_and(|route| route.action.is_learned());
        if is_learned != diff.before.get(name).is_some_and(Action::is_learned) {
            turns.push((Station::from_name(name), is_learned));
        }
    }
    (!turns.is_empty()).then_some(turns)
}

/// Warns if a forwarder that has just connected is not set up for learning.
async fn check_forwarder(handle: SwitchHandle) -> Result<()> {
    let stats = handle.events.stats().await?;
    let name = handle.name();
    let default = handle.read(|view| view.defaults().unknown.clone()).await?;
    // A forwarder with a built-in controller floods unless told not to. The first release does not
    // report its flag.
    if handle.switch.settings.addr.is_some()
        && default.is_none()
        && !["flood", ""].contains(&&*stats.unknown)
    {
        log::warn!(
            "switch {name}: the forwarder does not flood unknown frames, so a station that is silent \
             or forgotten cannot be reached; start the forwarder with --unknown flood"
        );
    }
    let has_modes = stats.ports.values().any(|port| !["none", ""].contains(&&*port.vlans));
    if has_modes && matches!(handle.controller.fields().extractor(), NameExtractor::Mac) {
        log::warn!(
            "switch {name} has VLANs, which learning tells apart only with --match vlan,eth_dst"
        );
    }
    Ok(())
}

/// Learns for one switch, for as long as the future is polled.
pub async fn run(handle: SwitchHandle, settings: Settings) -> Result<()> {
    Learner::new(handle, settings).run().await
}

struct Learner {
    handle: SwitchHandle,
    stations: Watcher<Station, Place>,
    settings: Settings,
    flaps: Flaps,
    /// The last port states that the switch reported while it was connected.
    port_states: PortStates,
}

impl Learner {
    fn new(handle: SwitchHandle, settings: Settings) -> Learner {
        let stations = Watcher::new(handle.clone(), settings.age / SWEEPS);
        let flaps = Flaps::new(Instant::now());
        Learner { handle, stations, settings, flaps, port_states: PortStates::default() }
    }

    async fn run(mut self) -> Result<()> {
        let mut port_states = self.handle.events.port_states.clone();
        let mut is_connected = false;
        let (sender, mut turned) = mpsc::unbounded_channel();
        // Following and sending fail only when the switch is gone, or the controller is stopping.
        let follower = move |diff: Diff| {
            if let Some(turns) = turns(diff) {
                let _ = sender.send(turns);
            }
        };
        let _ = self.handle.follow(|_| Box::new(follower)).await;
        loop {
            tokio::select! {
                biased;
                Some(turns) = turned.recv() => self.note_turns(turns, &mut turned),
                Ok(()) = port_states.changed() => {
                    let latest = port_states.borrow_and_update().clone();
                    let was_connected = std::mem::replace(&mut is_connected, latest.is_some());
                    if is_connected && !was_connected {
                        tokio::spawn(check_forwarder(self.handle.clone()));
                    }
                    if let Some(latest) = latest {
                        self.update_ports(latest).await;
                    }
                }
                wake = self.stations.wait() => match wake {
                    Wake::Sweep => self.sweep().await,
                    Wake::Reports(all) => self.learn(all).await,
                },
            }
            self.update_learn_mode();
        }
    }

    fn is_full(&self) -> bool {
        self.stations.entries.len() >= self.settings.limit
    }

    /// Forgets the stations on each port that went down, was removed, or left their VLAN.
    async fn update_ports(&mut self, latest: PortStates) {
        let kept = latest.ports.shared_with(&self.port_states.ports) - latest.down;
        let before = std::mem::replace(&mut self.port_states, latest);
        let ports = &self.port_states.ports;
        // Without this check, every change of any link would scan all the stations.
        if (before.ports.present() - before.down - kept).is_empty()
            && ports.has_same_settings(&before.ports, kept)
        {
            return;
        }
        let stays = |station, port| {
            kept.contains(port) && ports.keeps_station(&before.ports, port, self.vlan_of(station))
        };
        let stations = self.stations.entries.iter();
        let lost = stations.filter(|&(station, place)| !stays(station, place.port));
        self.forget(lost.map(|(station, _)| station).collect()).await;
    }

    fn vlan_of(&self, station: Station) -> Option<u16> {
        let extractor = self.handle.controller.fields().extractor();
        matches!(extractor, NameExtractor::VlanMac).then_some(station.vlan)
    }

    /// Forgets the stations whose routes have been removed or made static, unless they have been
    /// learned again. `first` is the oldest news, and `rest` has all that came after it.
    fn note_turns(&mut self, first: Turns, rest: &mut mpsc::UnboundedReceiver<Turns>) {
        let all = std::iter::successors(Some(first), |_| rest.try_recv().ok());
        let latest: HashMap<_, _> = all.flatten().collect();
        for (station, is_learned) in latest {
            if !is_learned {
                self.stations.entries.remove(station);
            }
        }
    }

    /// A station that is already known is learned again, because a user may have removed its route.
    async fn learn(&mut self, all: Vec<Reports>) {
        let now = Instant::now();
        let mut latest = HashMap::new();
        for &LearnEvent { station, place } in all.iter().flat_map(|reports| &reports.1.learn_events)
        {
            let PortStates { ports, down } = &self.port_states;
            match self.stations.entries.get(station) {
                _ if place.port.index() >= ports.names.len() || down.contains(place.port) => {
                    continue;
                }
                // The event may be older than a change of its port.
                _ if !ports.keeps_station(ports, place.port, self.vlan_of(station)) => continue,
                None if self.is_full() || !station.is_learnable() => continue,
                Some(&before) if before != place => self.note_move(station, [before, place], now),
                _ => {}
            }
            self.stations.entries.insert(station, place, Watch::Trusted, now);
            latest.insert(station, place);
        }
        self.update_learn_mode();
        for part in Vec::from_iter(latest).chunks(PART) {
            let learn = |&(station, place): &(Station, Place)| {
                let action = Action::Learned(self.hop_to(place));
                ((), name(self.handle.controller.fields(), station), Some(action))
            };
            self.stations.edit(Origin::Dynamic, part.iter().map(learn).collect()).await;
        }
    }

    fn hop_to(&self, place: Place) -> Hop {
        let port = self.port_states.ports.names[place.port.index()].clone();
        Hop { to: place.endpoint, ..Hop::plain(port) }
    }

    fn note_move(&mut self, station: Station, places: [Place; 2], now: Instant) {
        let Move::Flap { is_logged } = self.flaps.note_move(station, now) else { return };
        let SwitchHandle { controller, switch, .. } = &self.handle;
        let flaps = switch.station_flaps.fetch_add(1, Relaxed) + 1;
        if is_logged {
            let [from, to] = places.map(|place| self.hop_to(place));
            log::warn!(
                "switch {}: station {} flaps between ports {from} and {to}, so there may be a loop; {} so far",
                switch.name(),
                controller.fields().print(&name(controller.fields(), station)),
                count(flaps, "flap")
            );
        }
    }

    async fn forget(&mut self, stations: Vec<Station>) {
        for part in stations.chunks(PART) {
            let forget = |&station| (station, name(self.handle.controller.fields(), station), None);
            let changes = part.iter().map(forget).collect();
            for station in self.stations.edit(Origin::Dynamic, changes).await {
                self.stations.entries.remove(station);
            }
        }
    }

    async fn sweep(&mut self) {
        if self.is_full() {
            self.make_room().await;
        }
        let fields = self.handle.controller.fields();
        let age = self.settings.age;
        let idle = self.stations.sweep(|_| age, |station, _| name(fields, station)).await;
        self.forget(idle).await;
    }

    /// Forgets the stations that were not learned, because they have static routes.
    async fn make_room(&mut self) {
        let all: Vec<_> = self.stations.entries.iter().map(|(station, _)| station).collect();
        for part in all.chunks(PART) {
            let mut part = part.to_vec();
            let fields = self.handle.controller.fields().clone();
            let others = self.handle.read(move |view| {
                part.retain(|&station| {
                    !view.get(&name(&fields, station)).is_some_and(Action::is_learned)
                });
                part
            });
            for station in others.await.unwrap_or_default() {
                self.stations.entries.remove(station);
            }
        }
    }

    /// Tells the switch to report only known stations while the limit is reached.
    fn update_learn_mode(&self) {
        let SwitchHandle { switch, events, .. } = &self.handle;
        let learn_mode = if self.is_full() { LearnMode::KnownOnly } else { LearnMode::All };
        switch.is_learning_full.store(self.is_full(), Relaxed);
        if events.learn_mode.send_replace(learn_mode) == learn_mode {
            return;
        }
        // The switch hears of the mode with the next request for events.
        events.hurry();
        if self.is_full() {
            let name = switch.name();
            log::warn!("switch {name}: --learn-limit is reached, so no new stations are learned");
        }
    }
}
