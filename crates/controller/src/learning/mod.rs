//! MAC learning (`--learn`), which makes routes from the source addresses that a switch reports.
//!
//! A *doubted* route is a learned route that is waiting for a frame to confirm it. The `stations`
//! module explains how that ages stations out.

mod flaps;
mod stations;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Result, ensure};
use model::action::{Action, Marks};
use model::name::{Match, NameExtractor};
use model::port::{PortId, PortName, PortSet};
use model::station::{LearnEvent, LearnMode, Station};
use model::text::count;
use othello::CellBits;
use protocol::client::{EventChannel, PortStates};
use tokio::sync::mpsc;
use tokio::time::{Instant, MissedTickBehavior, interval_at};

use crate::edit::{Edit, Origin, RouteEdit};
use crate::fleet::Switch;
use crate::handle::Controller;
use flaps::{Flaps, Move};
use stations::{AGE, Change, Stations};

/// The most changes in one edit, so that other clients' edits do not wait for a whole sweep.
const MAX_EDIT_CHANGES: usize = 8192;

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

/// Warns if a forwarder that has just connected is not set up for learning.
async fn check_forwarder(
    controller: Controller,
    switch: Arc<Switch>,
    event_channel: EventChannel,
) -> Result<()> {
    let (stats, name) = (event_channel.stats().await?, switch.name());
    let default = controller.read_switch(switch.id, |view| view.defaults().unknown.clone()).await?;
    // A forwarder with a built-in controller floods unless told not to. The first release does not
    // report its flag.
    if switch.settings.addr.is_some()
        && default.is_none()
        && !["flood", ""].contains(&&*stats.unknown)
    {
        log::warn!(
            "switch {name}: the forwarder does not flood unknown frames, so a station that is silent \
             or forgotten cannot be reached; start the forwarder with --unknown flood"
        );
    }
    let has_modes = stats.ports.values().any(|port| !["none", ""].contains(&&*port.vlans));
    if has_modes && matches!(controller.fields().extractor(), NameExtractor::Mac) {
        log::warn!(
            "switch {name} has VLANs, which learning tells apart only with --match vlan,eth_dst"
        );
    }
    Ok(())
}

pub struct Learner {
    controller: Controller,
    switch: Arc<Switch>,
    event_channel: EventChannel,
    stations: Stations,
    flaps: Flaps,
    /// The last port states that the switch reported while it was connected.
    port_states: PortStates,
    /// Whether the last edit failed. Only the first failure in a row is logged.
    is_failing: bool,
}

impl Learner {
    /// Learns for one switch, for as long as the future is polled.
    pub async fn run(
        controller: Controller,
        switch: Arc<Switch>,
        event_channel: EventChannel,
        mut learn_events: mpsc::Receiver<Vec<LearnEvent>>,
        Settings { age, limit }: Settings,
    ) -> Result<()> {
        let port_states = PortStates::default();
        let mut learner = Learner {
            controller,
            switch,
            event_channel,
            stations: Stations::new(limit),
            flaps: Flaps::new(Instant::now().into()),
            port_states,
            is_failing: false,
        };
        let tick = age / AGE.into();
        let mut ticks = interval_at(Instant::now() + tick, tick);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut batches, mut is_connected) = (Vec::new(), false);
        loop {
            let changes = tokio::select! {
                biased;
                Ok(()) = learner.event_channel.port_states.changed() => {
                    let was_connected = is_connected;
                    is_connected = learner.event_channel.port_states.borrow().is_some();
                    if is_connected && !was_connected {
                        let Learner { controller, switch, event_channel: events, .. } = &learner;
                        let check = check_forwarder(controller.clone(), switch.clone(), events.clone());
                        tokio::spawn(check);
                    }
                    learner.update_port_states()
                }
                _ = ticks.tick() => {
                    learner.make_room().await;
                    learner.stations.tick()
                }
                1.. = learn_events.recv_many(&mut batches, usize::MAX) => {
                    learner.learn(batches.drain(..).flatten())
                }
            };
            learner.update_learn_mode();
            // Removals get edits of their own. An edit that learns can be refused when the table
            // has no room for another action, and nothing would repeat a removal refused with it.
            let (removals, rest): (Vec<_>, Vec<_>) =
                changes.into_iter().partition(|&(_, change)| change == Change::Forget);
            for changes in removals.chunks(MAX_EDIT_CHANGES).chain(rest.chunks(MAX_EDIT_CHANGES)) {
                learner.commit(changes).await;
            }
        }
    }

    /// Forgets the stations on each port that went down or was removed.
    fn update_port_states(&mut self) -> Vec<(Station, Change)> {
        let Some(port_states) = self.event_channel.port_states.borrow_and_update().clone() else {
            return Vec::new();
        };
        let kept = port_states.ports.shared_with(&self.port_states.ports) - port_states.down;
        let lost = PortSet::from_bits(u64::MAX) - kept;
        let before = std::mem::replace(&mut self.port_states, port_states);
        // Without this check, every change of any link would scan all the stations.
        let was_up = before.ports.present() - before.down;
        if (lost & was_up).is_empty() { Vec::new() } else { self.stations.flush(lost) }
    }

    fn learn(&mut self, learn_events: impl Iterator<Item = LearnEvent>) -> Vec<(Station, Change)> {
        let PortStates { ports, down } = &self.port_states;
        let is_up = |event: &LearnEvent| {
            event.port.index() < ports.names.len() && !down.contains(event.port)
        };
        let learn = |event @ LearnEvent { station, port }| {
            if let Some(before) = self.stations.port_of(station).filter(|&before| before != port)
                && let Move::Flap { is_logged } =
                    self.flaps.note_move(station, Instant::now().into())
            {
                let flaps = self.switch.station_flaps.fetch_add(1, Relaxed) + 1;
                if is_logged {
                    let ([from, to], fields) = (
                        [before, port].map(|port| &ports.names[port.index()]),
                        self.controller.fields(),
                    );
                    let (switch, station) =
                        (self.switch.name(), fields.print(&name(fields, station)));
                    log::warn!(
                        "switch {switch}: station {station} flaps between ports {from} and {to}, so there may be a loop; {} so far",
                        count(flaps, "flap")
                    );
                }
            }
            self.stations.learn(event)
        };
        learn_events.filter(is_up).filter_map(learn).collect()
    }

    /// If the limit is reached, forgets the stations whose routes a user has removed or replaced.
    async fn make_room(&mut self) {
        let all = if self.stations.is_full() { self.stations.all() } else { Vec::new() };
        for some in all.chunks(MAX_EDIT_CHANGES) {
            let (mut some, fields) = (some.to_vec(), self.controller.fields().clone());
            let others = self.controller.read_switch(self.switch.id, move |view| {
                some.retain(|&station| {
                    !view.get(&name(&fields, station)).is_some_and(Action::is_learned)
                });
                some
            });
            // The read fails only if the switch is being removed, or the controller is stopping.
            others.await.into_iter().flatten().for_each(|station| self.stations.remove(station));
        }
    }

    /// Tells the switch to report only known stations while the limit is reached.
    fn update_learn_mode(&self) {
        self.switch.is_learning_full.store(self.stations.is_full(), Relaxed);
        let learn_mode =
            if self.stations.is_full() { LearnMode::KnownOnly } else { LearnMode::All };
        if self.event_channel.learn_mode.send_replace(learn_mode) != learn_mode
            && learn_mode == LearnMode::KnownOnly
        {
            log::warn!(
                "switch {}: --learn-limit is reached, so no new stations are learned",
                self.name()
            );
        }
    }

    fn name(&self) -> &PortName {
        self.switch.name()
    }

    async fn commit(&mut self, changes: &[(Station, Change)]) {
        let learned = |port: PortId, is_watched| {
            let port = self.port_states.ports.names[port.index()].clone();
            Some(Action::Learned(port).marked(Marks { is_watched, ..Marks::default() }))
        };
        let edit = |&(station, change): &(Station, Change)| RouteEdit {
            name: name(self.controller.fields(), station),
            switch: Some(self.switch.id),
            action: match change {
                Change::Learn(port) => learned(port, false),
                Change::Doubt(port) => learned(port, true),
                Change::Forget => None,
            },
            origin: Origin::Learning,
        };
        let outcome = self.controller.edit(Edit::Routes(changes.iter().map(edit).collect())).await;
        if let (Err(error), false) = (&outcome, self.is_failing) {
            log::warn!("switch {}: cannot learn: {error}", self.name());
        }
        self.is_failing = outcome.is_err();
    }
}
