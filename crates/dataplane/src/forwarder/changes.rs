//! The changes of ports that clients ask for: adding one, setting it, and removing it.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use agent::{Done, Management};
use anyhow::{Context, Result, ensure};
use model::name::Field;
use model::port::{MAX_PORTS, PortId, PortName, PortSettings, SettingsChange};
use model::text::count;
use protocol::wire::PortChange;

use super::handle::Slot;
use super::ports::PortManager;
use super::stored::StoredPorts;
use crate::port::{Kind, PortSpec, RELEASE_TIME, busy};

/// The changes that are not yet made.
#[derive(Default)]
pub struct Changes(VecDeque<Request>);

struct Request {
    change: PortChange,
    done: Done,
    /// When the change first found its device busy.
    waits_since: Option<Instant>,
}

impl Changes {
    pub fn push(&mut self, change: PortChange, done: Done) {
        self.0.push_back(Request { change, done, waits_since: None });
    }

    /// Makes the changes in order, up to one whose device may soon be free.
    pub fn make(&mut self, ports: &mut PortManager) {
        while let Some(mut request) = self.0.pop_front() {
            let outcome = match request.change.clone() {
                PortChange::Set(name, change) => ports.set(&name, change),
                PortChange::Remove(name) => ports.remove(&name),
                PortChange::Add(name, spec, change) => {
                    let added = ports.add(&name, &spec, change);
                    let waited = request.waits_since.map_or(Duration::ZERO, |at| at.elapsed());
                    if added.as_ref().is_err_and(|error| busy::is_worth_waiting(error, waited)) {
                        log::debug!("port {name}: waiting for its device");
                        request.waits_since.get_or_insert_with(Instant::now);
                        return self.0.push_front(request);
                    }
                    added.with_context(|| format!("cannot add port {name}"))
                }
            };
            ports.poll();
            (request.done)(outcome);
        }
    }
}

impl PortManager {
    fn add(&mut self, name: &PortName, spec: &str, change: SettingsChange) -> Result<()> {
        let mut spec = PortSpec::new(name.clone(), spec.parse()?);
        spec.settings = spec.settings.changed(change);
        self.check_settings(name, &spec.settings)?;
        let before = self.find(name);
        ensure!(
            before.and_then(|port| self.spec(port)).is_none(),
            "there is already a port of that name"
        );
        // A number is given to another name only when there is no fresh one. The flags' ports keep
        // theirs even then, because the datapath id is made from their names.
        let fresh = (self.slots.len() < MAX_PORTS).then(|| PortId::new(self.slots.len()));
        let reused = self
            .ports_where(|slot| slot.kind.is_none())
            .iter()
            .find(|port| port.index() >= self.options.ports.len());
        let id = before
            .or(fresh)
            .or(reused)
            .with_context(|| format!("there can be at most {MAX_PORTS} ports"))?;

        // The state is written first, because opening a capture for writing cannot be undone.
        self.check(&spec)?;
        let before_adding = self.stored.clone();
        let mut stored = self.stored.clone();
        stored.added.insert(id.index(), spec.clone());
        stored.set(id.index(), &spec, &self.options.ports);
        self.store(stored)?;
        let port = match self.opener.open(&spec, id.index(), true) {
            Ok(port) => port,
            Err(error) => {
                self.stored = before_adding.clone();
                self.store(before_adding).unwrap_or_else(|error| log::warn!("{error:#}"));
                // DPDK's drivers do not say that a device is busy, so any error of theirs counts.
                let may_be_held = matches!(spec.kind, Kind::Vdev(_))
                    && self.vhost_removed.is_some_and(|at| at.elapsed() < RELEASE_TIME);
                return Err(if may_be_held { busy::error(format!("{error:#}")) } else { error });
            }
        };
        let slot = Slot::unopened(spec);
        match self.slots.get_mut(id.index()) {
            Some(old) => *old = slot,
            None => self.slots.push(slot),
        }
        if before.is_none() {
            self.lcores.iter().for_each(|lcores| lcores.clear_counters(id));
        }
        self.attach(id, port);
        log::info!("port {name}: added as number {}", id.index() + 1);
        Ok(())
    }

    fn find_present(&self, name: &PortName) -> Result<PortId> {
        let present: Vec<_> = self
            .switch
            .all()
            .iter()
            .map(|port| self.slots[port.index()].info.name.clone())
            .collect();
        PortId::find(name, &present).map(|_| self.find(name).expect("it is present"))
    }

    fn set(&mut self, name: &PortName, change: SettingsChange) -> Result<()> {
        let index = self.find_present(name)?.index();
        let new = self.slots[index].info.settings.changed(change);
        self.check_settings(name, &new)?;
        self.switch.list().check_keeps_tunnels(PortId::new(index), &new)?;
        let mut port = self.spec(PortId::new(index)).expect("it is present");
        let old = std::mem::replace(&mut port.settings, new.clone());
        let mut stored = self.stored.clone();
        stored.set(index, &port, &self.options.ports);
        self.store(stored)?;
        self.slots[index].info.settings = port.settings;
        if new.overlay != old.overlay {
            log::info!("port {name}: it now carries {}", count(new.overlay.vnis.len(), "VLAN"));
        } else if new.addressing == old.addressing || new.vlans != old.vlans {
            log::info!("port {name}: the VLAN mode is now {}", new.vlans);
        }
        if new.addressing != old.addressing {
            log::info!("port {name}: the addresses are now [{}]", new.addressing);
        }
        Ok(())
    }

    fn check_settings(&self, name: &PortName, settings: &PortSettings) -> Result<()> {
        let present = self.slots.iter().filter(|slot| slot.kind.is_some());
        settings.check(name, present.map(|slot| (&slot.info.name, &slot.info.settings)))?;
        settings.check_underlay(name, self.switch.list())?;
        let lacks_vlan = |management: &Management| {
            !management.reader().held().fields.fields().contains(&Field::Vlan)
        };
        ensure!(
            !settings.vlans.is_set() && settings.overlay.vnis.is_empty()
                || settings.addressing.is_routed()
                || !self.handle.context.queues.learn.is_enabled()
                || !self.management.iter().any(lacks_vlan),
            "learning cannot tell VLANs apart under this match; restart with --match vlan,eth_dst"
        );
        Ok(())
    }

    fn remove(&mut self, name: &PortName) -> Result<()> {
        let id = self.find_present(name)?;
        if self.is_added(id) {
            let mut stored = self.stored.clone();
            stored.remove(id.index(), &self.options.ports);
            self.store(stored)?;
        }
        // The port keeps its settings until the lcores have dealt with its last frame.
        self.close(id, None);
        let kind = self.slots[id.index()].kind.take();
        if matches!(kind, Some(Kind::Vhost(_))) {
            self.vhost_removed = Some(Instant::now());
        }
        log::info!("port {name}: removed");
        Ok(())
    }

    /// Writes `stored` to the state, if there is one.
    fn store(&mut self, stored: StoredPorts) -> Result<()> {
        if let Some(folder) = &self.state {
            stored.write(folder)?;
        }
        self.stored = stored;
        Ok(())
    }
}
