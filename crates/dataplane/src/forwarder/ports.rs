//! The main thread's care of the ports: adding and removing them, following their links, and
//! opening again those that have failed.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use agent::Management;
use anyhow::{Context, Result, bail, ensure};
use daemon::overlap::Files;
use model::name::Field;
use model::port::{MAX_PORTS, PortId, PortName, PortSet, PortSettings, SettingsChange};
use model::text::count;
use pipeline::{PortInfo, Switch};
use protocol::wire::PortChange;

use super::handle::{ForwarderHandle, PortTable, Slot};
use super::stored::{Override, StoredPorts};
use crate::lcore::Lcores;
use crate::port::{Kind, Opener, Options, Plan, Port, PortSpec};

/// How often a port that could not be opened is tried again.
const RETRY_PERIOD: Duration = Duration::from_secs(1);

/// How long the vhost thread of DPDK 22.11 may poll the descriptor of a port that has been closed.
/// If a later port gets that descriptor, its device stays busy for so long, even once it is removed.
const STALE_POLL: Duration = Duration::from_millis(2100);

pub struct PortManager {
    handle: Arc<ForwarderHandle>,
    pub opener: Opener,
    /// `None` once the lcores have been told to end.
    pub lcores: Option<Lcores>,
    /// The management thread, which gives the lcores each new switch. `None` before the run.
    pub management: Option<Management>,
    pub switch: Arc<Switch>,
    slots: Vec<Slot>,
    /// The ports that did not come from the flags.
    added: PortSet,
    /// The ports whose kernel interface was missing at the last poll.
    gone: PortSet,
    /// The ports that were down when the router's thread was last told.
    down: PortSet,
    options: Options,
    /// The files of the forwarder other than those of its ports, which no added port may overwrite.
    files: Files,
    state: Option<PathBuf>,
    retried: Instant,
    polled: Instant,
    /// When a `vhost:` port was last removed.
    vhost_removed: Option<Instant>,
}

/// The slot of a port that is not open yet.
fn unopened(PortSpec { name, kind, settings }: PortSpec) -> Slot {
    Slot { kind: Some(kind), ..vacant(PortInfo { settings, ..PortInfo::named(name) }) }
}

fn vacant(info: PortInfo) -> Slot {
    Slot { info, kind: None, link: None, is_up: false, rx_queues: 0, error: None }
}

impl PortManager {
    /// Takes over the ports of the flags, which `switch` has.
    pub fn new(
        (handle, lcores): (Arc<ForwarderHandle>, Lcores),
        (ports, opener): (Vec<Port>, Opener),
        switch: Switch,
        options: Options,
        files: Files,
        state: Option<PathBuf>,
    ) -> PortManager {
        let switch = Arc::new(switch);
        *handle.switch() = switch.clone();
        let slot = |port: &PortSpec| Slot { is_up: true, ..unopened(port.clone()) };
        let mut manager = PortManager {
            slots: options.ports.iter().map(slot).collect(),
            handle,
            opener,
            lcores: Some(lcores),
            management: None,
            switch,
            added: PortSet::default(),
            gone: PortSet::default(),
            down: PortSet::default(),
            options,
            files,
            state,
            retried: Instant::now(),
            polled: Instant::now(),
            vhost_removed: None,
        };
        ports
            .into_iter()
            .enumerate()
            .for_each(|(index, port)| manager.attach(PortId::new(index), port));
        manager
    }

    /// Gives the ports of an earlier run their indexes back, and tries to open them.
    pub fn restore(&mut self, StoredPorts { added, overrides }: StoredPorts) {
        for own in overrides {
            let Some(port) = self.find(&own.name) else { continue };
            let PortInfo { name, settings, .. } = &mut self.slots[port.index()].info;
            let flag = std::mem::replace(settings, own.over(settings));
            if flag.vlans != settings.vlans {
                log::warn!(
                    "port {name} has the VLAN mode {} from `concise port set`, not {} from the flags",
                    settings.vlans,
                    flag.vlans
                );
            }
            if flag.overlay != settings.overlay {
                log::warn!(
                    "port {name} has the VNIs from `concise port set`, not those from the flags"
                );
            }
            if flag.addressing != settings.addressing {
                log::warn!(
                    "port {name} has the addresses from `concise port set`, not those from the flags"
                );
            }
        }
        for (wanted, PortSpec { name, kind, settings }) in added {
            if self.find(&name).is_some() || self.slots.len() == MAX_PORTS {
                log::warn!(
                    "port {name} of the state is left out, because --port takes its name or its place"
                );
                continue;
            }
            // The indexes between the stored ports are held by removed ports with made-up names.
            let unused = (self.slots.len()..wanted)
                .map(|index| format!("~{}", index + 1).parse().map(PortInfo::named).map(vacant));
            self.slots.extend(unused.flatten().collect::<Vec<_>>());
            self.added = self.added | PortId::new(self.slots.len()).into();
            self.slots.push(unopened(PortSpec { name, kind, settings }));
        }
        self.retry();
    }

    fn find(&self, name: &PortName) -> Option<PortId> {
        self.slots.iter().position(|slot| slot.info.name == *name).map(PortId::new)
    }

    fn spec(&self, port: PortId) -> Option<PortSpec> {
        let Slot { info, kind, .. } = &self.slots[port.index()];
        Some(PortSpec {
            name: info.name.clone(),
            kind: kind.clone()?,
            settings: info.settings.clone(),
        })
    }

    fn ports_where(&self, holds: impl Fn(&Slot) -> bool) -> PortSet {
        (0..self.slots.len()).filter(|&index| holds(&self.slots[index])).map(PortId::new).collect()
    }

    pub fn change(&mut self, change: PortChange) -> Result<()> {
        let changed = match change {
            PortChange::Set(name, change) => self.set(&name, change),
            PortChange::Add(name, spec, change) => {
                self.add(&name, &spec, change).with_context(|| format!("cannot add port {name}"))
            }
            PortChange::Remove(name) => self.remove(&name),
        };
        self.poll();
        changed
    }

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
        self.store(self.added, Some((id.index(), spec.clone())))?;
        let port = self.open_added(&spec, id).inspect_err(|_| {
            self.store(self.added, None).unwrap_or_else(|error| log::warn!("{error:#}"));
        })?;
        let slot = unopened(spec);
        match self.slots.get_mut(id.index()) {
            Some(old) => *old = slot,
            None => self.slots.push(slot),
        }
        if before.is_none() {
            self.lcores.iter().for_each(|lcores| lcores.clear_counters(id));
        }
        self.added = self.added | id.into();
        self.attach(id, port);
        log::info!("port {name}: added as number {}", id.index() + 1);
        Ok(())
    }

    /// Opens a port that is being added. If a stale poll may hold its device, waits for that to end.
    /// DPDK's drivers do not say that a device is busy, so any error counts.
    fn open_added(&mut self, spec: &PortSpec, id: PortId) -> Result<Port> {
        self.opener.open(spec, id.index(), true).or_else(|error| {
            let left = self.vhost_removed.and_then(|at| STALE_POLL.checked_sub(at.elapsed()));
            std::thread::sleep(left.ok_or(error)?);
            self.opener.open(spec, id.index(), true)
        })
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
        self.check_keeps_tunnels(index, &new)?;
        let old = std::mem::replace(&mut self.slots[index].info.settings, new.clone());
        self.store(self.added, None)
            .inspect_err(|_| self.slots[index].info.settings = old.clone())?;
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

    /// Refuses `new` settings for the port at `index` if they take a tunnel's address away.
    fn check_keeps_tunnels(&self, index: usize, new: &PortSettings) -> Result<()> {
        let old = &self.slots[index].info.settings;
        let list = self.switch.list();
        for tunnel in list.present().iter() {
            let Some(address) = list.tunnel(tunnel) else { continue };
            ensure!(
                !old.addressing.is_own(address) || new.addressing.is_own(address),
                "port {} has its tunnels at {address}; remove that port first",
                list.names[tunnel.index()]
            );
        }
        Ok(())
    }

    fn remove(&mut self, name: &PortName) -> Result<()> {
        let id = self.find_present(name)?;
        if self.added.contains(id) {
            self.store(self.added - id.into(), None)?;
        }
        self.added = self.added - id.into();
        // The port keeps its settings until the lcores have dealt with its last frame.
        self.close(id, None);
        let kind = self.slots[id.index()].kind.take();
        if matches!(kind, Some(Kind::Vhost(_))) {
            self.vhost_removed = Some(Instant::now());
        }
        log::info!("port {name}: removed");
        Ok(())
    }

    /// Refuses a port that is faulty in itself, or beside the ports that are open.
    fn check(&self, spec: &PortSpec) -> Result<()> {
        let mut options = Options { ports: vec![spec.clone()], ..self.options.clone() };
        Plan::new(&options)?;
        let others = self
            .ports_where(|slot| slot.info.name != spec.name)
            .iter()
            .filter_map(|port| self.spec(port));
        options.ports.splice(0..0, others);
        if let Some(other) = options
            .ports
            .iter()
            .find(|other| other.name != spec.name && other.kind.clashes_with(&spec.kind))
        {
            bail!("port {} has that device", other.name);
        }
        options.files(self.files.clone()).check()
    }

    /// Stores the ports `added`, and one `more`, if there is a state.
    fn store(&self, added: PortSet, more: Option<(usize, PortSpec)>) -> Result<()> {
        let ports =
            added.iter().filter_map(|port| Some((port.index(), self.spec(port)?))).chain(more);
        let changed = self
            .options
            .ports
            .iter()
            .zip(&self.slots)
            .filter(|(flag, slot)| flag.settings != slot.info.settings);
        let overrides = changed.map(|(flag, slot)| Override {
            name: flag.name.clone(),
            settings: slot.info.settings.clone(),
            flag: flag.settings.clone(),
        });
        let stored = StoredPorts { added: ports.collect(), overrides: overrides.collect() };
        self.state.as_deref().map_or(Ok(()), |folder| stored.write(folder))
    }

    fn attach(&mut self, id: PortId, Port { mac, mtu, rx, tx, link }: Port) {
        let slot = &mut self.slots[id.index()];
        (slot.info.mac, slot.info.mtu, slot.rx_queues) = (mac, mtu, rx.len());
        (slot.link, slot.error) = (Some(link), None);
        // The lcores must know the port before its first frame arrives.
        self.publish();
        let Some(lcores) = self.lcores.as_mut().filter(|_| !tx.is_empty()) else { return };
        lcores.attach(id, rx, tx);
        // No frame may be sent to the port before every lcore has it. Before the run, they take it
        // first.
        if self.management.is_some() {
            lcores.wait();
        }
    }

    /// Takes a port away from the lcores, and closes it.
    fn close(&mut self, id: PortId, error: Option<String>) {
        let slot = &mut self.slots[id.index()];
        let link = slot.link.take();
        (slot.is_up, slot.error) = (false, error);
        self.publish();
        if let Some(Err(error)) = self.lcores.as_ref().map(|lcores| lcores.detach(id)) {
            log::warn!("port {}: {error:#}", self.slots[id.index()].info.name);
        }
        drop(link);
    }

    /// Tries to open each port that is neither open nor removed.
    fn retry(&mut self) {
        self.retried = Instant::now();
        for id in self.ports_where(|slot| slot.link.is_none()).iter() {
            let Some(spec) = self.spec(id) else { continue };
            match self
                .check(&spec)
                .and_then(|()| self.opener.open(&spec, id.index(), self.added.contains(id)))
            {
                Ok(port) => {
                    log::info!("port {}: opened", spec.name);
                    self.attach(id, port);
                }
                Err(error) => {
                    let error = format!("{error:#}");
                    if self.slots[id.index()]
                        .error
                        .replace(error.clone())
                        .is_none_or(|last| last != error)
                    {
                        log::warn!("port {}: {error}; trying again", spec.name);
                    }
                }
            }
        }
    }

    /// Polls every link, logs each change, and tells the lcores.
    pub fn poll(&mut self) {
        self.opener.eal.run_timers();
        let last = std::mem::replace(&mut self.polled, Instant::now());
        if let Some(limit) = &self.switch.flags.flood_limit {
            limit.refill(self.polled - last);
        }
        if self.retried.elapsed() > RETRY_PERIOD {
            self.retry();
        }
        for id in self.ports_where(|slot| slot.link.is_some()).iter() {
            let Slot {
                info: PortInfo { name, mac, mtu, .. }, link: Some(link), is_up, error, ..
            } = &mut self.slots[id.index()]
            else {
                continue;
            };
            // Only running lcores can give a port back.
            if let Some(reason) = link.needs_reopening().filter(|_| self.management.is_some()) {
                log::warn!("port {name}: {reason}; other ports still forward");
                self.close(id, Some(reason.into()));
                continue;
            }
            let is_present = link.is_present();
            match (self.gone.contains(id), is_present) {
                (false, false) => {
                    log::warn!("port {name}: its interface is gone; other ports still forward")
                }
                (true, true) => log::info!("port {name}: its interface is back"),
                _ => {}
            }
            self.gone = if is_present { self.gone - id.into() } else { self.gone | id.into() };
            // A tunnel is up while a routed port has its address.
            let list = self.switch.list();
            let has_underlay = list.tunnel(id).is_none_or(|own| list.owner_of(own).is_some());
            if std::mem::replace(is_up, is_present && has_underlay && link.is_up()) != *is_up {
                log::info!("port {name}: link {}", if *is_up { "up" } else { "down" });
            }
            if let Some(now) = link.mtu().filter(|now| now != mtu) {
                log::info!("port {name}: the MTU is now {now}");
                *mtu = now;
            }
            if let Some(now) = link.mac().filter(|now| now != mac) {
                log::info!("port {name}: the MAC is now {now}");
                *mac = now;
            }
            if let (None, Some(new)) = (&error, link.error()) {
                log::warn!("port {name}: {new}; other ports still forward");
                *error = Some(new.into());
            }
        }
        self.publish();
    }

    /// Shows the present state of the ports to the lcores, the controller and the counters.
    fn publish(&mut self) {
        let takes_tso = |slot: &Slot| slot.link.as_ref().is_some_and(|link| link.takes_tso());
        self.handle.context.set_tso_ports(self.ports_where(takes_tso));
        let down = self.ports_where(|slot| !slot.is_up);
        self.switch.set_down(down);
        if std::mem::replace(&mut self.down, down) != down {
            self.switch.inbox.wake();
        }

        let mut table = self.handle.ports();
        table.pools.clear();
        let running = self.lcores.as_ref().filter(|_| self.management.is_some());
        self.opener.free_unused_pools(|| running.into_iter().for_each(Lcores::wait));
        *table = PortTable { slots: self.slots.clone(), pools: self.opener.pools() };
        drop(table);

        let infos = self.slots.iter().map(|slot| &slot.info);
        let removed = self.ports_where(|slot| slot.kind.is_none());
        if infos.clone().eq(&self.switch.ports) && removed == self.switch.list().removed {
            return;
        }
        self.switch = Arc::new(self.switch.with_ports(infos.cloned().collect(), removed));
        if let Some(management) = &self.management {
            management.set_switch(self.switch.clone());
        }
        *self.handle.switch() = self.switch.clone();
        self.switch.inbox.wake();
    }
}
