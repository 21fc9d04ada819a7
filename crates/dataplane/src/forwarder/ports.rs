//! The main thread's care of the ports: following their links, and opening again those that have
//! failed.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use agent::Management;
use anyhow::{Result, bail};
use daemon::overlap::Files;
use model::port::{PortId, PortName, PortSet};
use pipeline::{PortInfo, Switch};

use super::handle::{ForwarderHandle, PortTable, Slot};
use super::stored::StoredPorts;
use crate::lcore::Lcores;
use crate::port::{Opener, Options, Plan, Port, PortSpec, busy};

/// How often a port that could not be opened is tried again.
const RETRY_PERIOD: Duration = Duration::from_secs(1);

pub struct PortManager {
    pub(super) handle: Arc<ForwarderHandle>,
    pub opener: Opener,
    /// `None` once the lcores have been told to end.
    pub lcores: Option<Lcores>,
    /// The management thread, which gives the lcores each new switch. `None` before the run.
    pub management: Option<Management>,
    pub switch: Arc<Switch>,
    pub(super) slots: Vec<Slot>,
    /// What has been changed since the flags, whether or not there is a state to keep it.
    pub(super) stored: StoredPorts,
    /// The ports whose kernel interface was missing at the last poll.
    gone: PortSet,
    /// The ports that were down when the router's thread was last told.
    down: PortSet,
    pub(super) options: Options,
    /// The files of the forwarder other than those of its ports, which no added port may overwrite.
    files: Files,
    pub(super) state: Option<PathBuf>,
    next_retry: Instant,
    polled: Instant,
    /// When a port was last closed.
    closed: Option<Instant>,
    /// When a `vhost:` port was last removed.
    pub(super) vhost_removed: Option<Instant>,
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
        let slot = |port: &PortSpec| Slot { is_up: true, ..Slot::unopened(port.clone()) };
        let mut manager = PortManager {
            slots: options.ports.iter().map(slot).collect(),
            handle,
            opener,
            lcores: Some(lcores),
            management: None,
            switch,
            stored: StoredPorts::default(),
            gone: PortSet::default(),
            down: PortSet::default(),
            options,
            files,
            state,
            next_retry: Instant::now(),
            polled: Instant::now(),
            closed: None,
            vhost_removed: None,
        };
        ports
            .into_iter()
            .enumerate()
            .for_each(|(index, port)| manager.attach(PortId::new(index), port));
        manager
    }

    /// Gives the ports of an earlier run their settings and their indexes back, and tries to open
    /// them. `stored` has been put beside the flags.
    pub fn restore(&mut self, stored: StoredPorts) {
        for (slot, (_, settings)) in
            self.slots.iter_mut().zip(stored.with_flags(&self.options.ports))
        {
            slot.info.settings = settings;
        }
        let last = stored.added.keys().chain(stored.removed.keys()).max();
        for index in self.slots.len()..last.map_or(0, |last| last + 1) {
            // An index whose name is not known is held by a removed port with a made-up name.
            let made_up = || format!("~{}", index + 1).parse().expect("that is a port's name");
            let name = || stored.removed.get(&index).cloned().unwrap_or_else(made_up);
            self.slots.push(match stored.added.get(&index) {
                Some(port) => Slot::unopened(port.clone()),
                None => Slot::vacant(PortInfo::named(name())),
            });
        }
        self.stored = stored;
        self.retry();
    }

    pub(super) fn find(&self, name: &PortName) -> Option<PortId> {
        self.slots.iter().position(|slot| slot.info.name == *name).map(PortId::new)
    }

    pub(super) fn spec(&self, port: PortId) -> Option<PortSpec> {
        let Slot { info, kind, .. } = &self.slots[port.index()];
        Some(PortSpec {
            name: info.name.clone(),
            kind: kind.clone()?,
            settings: info.settings.clone(),
        })
    }

    pub(super) fn ports_where(&self, holds: impl Fn(&Slot) -> bool) -> PortSet {
        (0..self.slots.len()).filter(|&index| holds(&self.slots[index])).map(PortId::new).collect()
    }

    /// Whether the port at `id` did not come from the flags.
    pub(super) fn is_added(&self, id: PortId) -> bool {
        self.stored.added.contains_key(&id.index())
    }

    /// Refuses a port that is faulty in itself, or beside the ports that are open.
    pub(super) fn check(&self, spec: &PortSpec) -> Result<()> {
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

    pub(super) fn attach(&mut self, id: PortId, Port { mac, mtu, rx, tx, link }: Port) {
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
    pub(super) fn close(&mut self, id: PortId, error: Option<String>) {
        let slot = &mut self.slots[id.index()];
        let link = slot.link.take();
        (slot.is_up, slot.error) = (false, error);
        self.publish();
        if let Some(Err(error)) = self.lcores.as_ref().map(|lcores| lcores.detach(id)) {
            log::warn!("port {}: {error:#}", self.slots[id.index()].info.name);
        }
        drop(link);
        self.closed = Some(Instant::now());
        self.next_retry = Instant::now();
    }

    /// Tries to open each port that is neither open nor removed.
    fn retry(&mut self) {
        self.next_retry = Instant::now() + RETRY_PERIOD;
        for id in self.ports_where(|slot| slot.link.is_none()).iter() {
            let Some(spec) = self.spec(id) else { continue };
            match self
                .check(&spec)
                .and_then(|()| self.opener.open(&spec, id.index(), self.is_added(id)))
            {
                Ok(port) => {
                    log::info!("port {}: opened", spec.name);
                    self.attach(id, port);
                }
                Err(error)
                    if self
                        .closed
                        .is_some_and(|at| busy::is_worth_waiting(&error, at.elapsed())) =>
                {
                    self.next_retry = Instant::now();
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
        if self.polled >= self.next_retry {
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
