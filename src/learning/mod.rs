//! `--learn`: a source of routes, from the source addresses that a switch reports.

mod stations;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use othello::CellBits;
use tokio::sync::mpsc;
use tokio::time::{Instant, MissedTickBehavior, interval_at};

use crate::action::{Action, PortName};
use crate::controller::{Controller, Edit, Line, Links, Origin, RouteEdit, SwitchId};
use crate::lcore::{Interest, Sighting, Station};
use crate::name::{Match, Namer};
use crate::table::{PortId, PortSet};
use stations::{AGE, Change, Stations};

/// The changes in one edit, so that others' edits do not wait for a whole sweep.
const EDIT: usize = 8192;

#[derive(Clone, Copy)]
pub struct Settings {
    pub age: Duration,
    pub limit: usize,
}

pub fn check(fields: &Match, widths: &[CellBits]) -> Result<()> {
    ensure!(
        matches!(fields.namer(), Namer::Mac | Namer::VlanMac),
        "--learn needs the match eth_dst or vlan,eth_dst, not {fields}"
    );
    ensure!(widths.iter().all(|bits| bits.get() >= 8), "--learn needs --cell-bits 8 or more");
    Ok(())
}

fn name(fields: &Match, station: Station) -> Vec<u8> {
    if let Namer::Mac = fields.namer() { station.mac.0.into() } else { station.to_bytes().into() }
}

pub struct Learner {
    controller: Controller,
    switch: SwitchId,
    line: Line,
    stations: Stations,
    /// As they last were, while it was connected.
    links: Links,
    is_failing: bool,
}

impl Learner {
    /// Learns for one switch, for as long as it is polled.
    pub async fn run(
        controller: Controller,
        switch: SwitchId,
        line: Line,
        mut sightings: mpsc::Receiver<Vec<Sighting>>,
        Settings { age, limit }: Settings,
    ) -> Result<()> {
        let links = Links { ports: Arc::new([]), down: PortSet::default() };
        let mut learner = Learner {
            controller,
            switch,
            line,
            stations: Stations::new(limit),
            links,
            is_failing: false,
        };
        let tick = age / AGE.into();
        let mut ticks = interval_at(Instant::now() + tick, tick);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut batches = Vec::new();
        loop {
            let changes = tokio::select! {
                biased;
                Ok(()) = learner.line.links.changed() => learner.follow_links(),
                _ = ticks.tick() => {
                    learner.make_room().await?;
                    learner.stations.tick()
                }
                1.. = sightings.recv_many(&mut batches, usize::MAX) => learner.see(batches.drain(..).flatten()),
            };
            learner.tell_of_room();
            // Removals go apart, since nothing would repeat them if a lack of actions refused the rest.
            let (gone, rest): (Vec<_>, Vec<_>) =
                changes.into_iter().partition(|&(_, change)| change == Change::Forget);
            for changes in gone.chunks(EDIT).chain(rest.chunks(EDIT)) {
                learner.commit(changes).await;
            }
        }
    }

    fn follow_links(&mut self) -> Vec<(Station, Change)> {
        let Some(links) = self.line.links.borrow_and_update().clone() else { return Vec::new() };
        let lost = match links.ports == self.links.ports {
            true => links.down - self.links.down,
            false => PortSet::from_bits(u64::MAX),
        };
        self.links = links;
        self.stations.flush(lost)
    }

    fn see(&mut self, sightings: impl Iterator<Item = Sighting>) -> Vec<(Station, Change)> {
        let Links { ports, down } = &self.links;
        let is_up = |seen: &Sighting| seen.port.index() < ports.len() && !down.contains(seen.port);
        sightings.filter(is_up).filter_map(|seen| self.stations.see(seen)).collect()
    }

    /// When it matters, gives up the places of stations whose routes a user has removed or replaced.
    async fn make_room(&mut self) -> Result<()> {
        let all = if self.stations.is_full() { self.stations.all() } else { Vec::new() };
        for some in all.chunks(EDIT) {
            let (mut some, switch) = (some.to_vec(), self.switch);
            let others = self.controller.read(move |ledger| {
                some.retain(|&station| !ledger.is_learned(switch, &name(&ledger.fields, station)));
                some
            });
            others.await?.into_iter().for_each(|station| self.stations.remove(station));
        }
        Ok(())
    }

    fn tell_of_room(&self) {
        let interest = if self.stations.is_full() { Interest::Known } else { Interest::All };
        if self.line.interest.send_replace(interest) != interest && interest == Interest::Known {
            log::warn!(
                "switch {}: no more stations are learned, as --learn-limit is reached",
                self.name()
            );
        }
    }

    fn name(&self) -> &PortName {
        &self.controller.switches()[self.switch]
    }

    async fn commit(&mut self, changes: &[(Station, Change)]) {
        let learned = |port: PortId, doubted| {
            Some(Action::Learned { port: self.links.ports[port.index()].clone(), doubted })
        };
        let edit = |&(station, change): &(Station, Change)| RouteEdit {
            name: name(self.controller.fields(), station),
            switch: Some(self.switch),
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
