//! The changes that were made to the ports while a forwarder ran, and what becomes of them beside
//! the flags of its next run.

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};
use model::port::{MAX_PORTS, PortName, PortSettings};

use crate::port::{Kind, PortSpec};

/// The settings that were set on a port of the flags.
#[derive(Clone)]
pub struct Override {
    pub name: PortName,
    /// The device that got them. Release 0.2.0 did not record it.
    pub device: Option<Kind>,
    pub settings: PortSettings,
    /// The settings that the flags gave then.
    pub flag: PortSettings,
}

impl Override {
    /// The port's settings, if the flags now give `given`. Where they have changed, theirs is the
    /// later word.
    fn over(&self, given: &PortSettings) -> PortSettings {
        let mut settings = given.clone();
        if given.vlans == self.flag.vlans {
            settings.vlans = self.settings.vlans.clone();
        }
        if given.addressing == self.flag.addressing {
            settings.addressing = self.settings.addressing.clone();
        }
        if given.overlay == self.flag.overlay && given.endpoint.is_some() {
            settings.overlay = self.settings.overlay.clone();
        }
        settings
    }

    fn warn(&self) {
        let Override { name, settings, flag, .. } = self;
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
}

#[derive(Clone, Default)]
pub struct StoredPorts {
    /// The added ports, and the names of those that were removed again, by their indexes.
    pub added: BTreeMap<usize, PortSpec>,
    pub removed: BTreeMap<usize, PortName>,
    pub overrides: Vec<Override>,
}

impl StoredPorts {
    /// Records that `port`, at `index`, has been added or has new settings.
    pub(super) fn set(&mut self, index: usize, port: &PortSpec, flags: &[PortSpec]) {
        self.removed.remove(&index);
        if let Some(flag) = flags.get(index).filter(|flag| flag.kind.is_same_device(&port.kind)) {
            self.set_override(flag, port.settings.clone());
        }
        if let Some(added) = self.added.get_mut(&index) {
            *added = port.clone();
        }
    }

    fn set_override(&mut self, flag: &PortSpec, settings: PortSettings) {
        self.overrides.retain(|own| own.name != flag.name);
        if settings != flag.settings {
            self.overrides.push(Override {
                name: flag.name.clone(),
                device: flag.kind.clone().with_absolute_paths().ok(),
                settings,
                flag: flag.settings.clone(),
            });
        }
    }

    pub(super) fn remove(&mut self, index: usize, flags: &[PortSpec]) {
        if let Some(port) = self.added.remove(&index).filter(|_| index >= flags.len()) {
            self.removed.insert(index, port.name);
        }
    }

    /// The names and the settings of the ports of the `flags`, and then of the added ones.
    pub fn with_flags(&self, flags: &[PortSpec]) -> Vec<(PortName, PortSettings)> {
        let of_flag = |flag: &PortSpec| {
            let own = self.overrides.iter().find(|own| own.name == flag.name);
            (flag.name.clone(), own.map_or(&flag.settings, |own| &own.settings).clone())
        };
        let added = self.added.values().map(|port| (port.name.clone(), port.settings.clone()));
        flags.iter().map(of_flag).chain(added).collect()
    }

    /// What is left of an earlier run's changes, if the flags now give the ports `flags`. Whatever
    /// does not go with those is left out, with a warning.
    pub fn beside(self, flags: &[PortSpec]) -> StoredPorts {
        let mut kept = StoredPorts::default();
        for own in &self.overrides {
            let Some(flag) = flags.iter().find(|flag| flag.name == own.name) else { continue };
            let is_its_own = match &own.device {
                Some(device) => device.is_same_device(&flag.kind),
                None => self.added.values().all(|port| port.name != own.name),
            };
            if is_its_own {
                kept.set_override(flag, own.over(&flag.settings));
            } else {
                log::warn!(
                    "port {} is another device now, so it has the flags' settings",
                    own.name
                );
            }
        }
        while let Some((at, error)) = kept.faulty_override(flags) {
            let name = kept.overrides.remove(at).name;
            log::warn!("port {name} has the flags' settings, not those of the state: {error:#}");
        }
        kept.overrides.iter().for_each(Override::warn);

        // A port whose number the flags have taken comes last, so that it moves no other.
        let (displaced, others): (Vec<_>, Vec<_>) =
            self.added.into_iter().partition(|(index, _)| *index < flags.len());
        let mut removed = self.removed;
        for (wanted, port) in others.into_iter().chain(displaced) {
            let place = kept.check(&port, flags).and_then(|()| kept.place(wanted, flags, &removed));
            match place {
                Ok(index) => drop(kept.added.insert(index, port)),
                Err(error) => log::warn!(
                    "port {}={} of the state is left out: {error:#}",
                    port.name,
                    port.kind
                ),
            }
        }
        removed.retain(|index, _| *index >= flags.len() && !kept.added.contains_key(index));
        for (index, name) in removed {
            if !kept.has_name(&name, flags) {
                kept.removed.insert(index, name);
            }
        }
        kept
    }

    fn has_name(&self, name: &PortName, flags: &[PortSpec]) -> bool {
        let present = flags.iter().chain(self.added.values()).map(|port| &port.name);
        present.chain(self.removed.values()).any(|own| own == name)
    }

    fn check(&self, port: &PortSpec, flags: &[PortSpec]) -> Result<()> {
        ensure!(!self.has_name(&port.name, flags), "--port takes its name");
        self.check_settings(&port.name, &port.settings, flags)
    }

    fn check_settings(
        &self,
        name: &PortName,
        own: &PortSettings,
        flags: &[PortSpec],
    ) -> Result<()> {
        own.check(name, self.with_flags(flags).iter().map(|(name, settings)| (name, settings)))
    }

    fn faulty_override(&self, flags: &[PortSpec]) -> Option<(usize, anyhow::Error)> {
        let fault = |own: &Override| self.check_settings(&own.name, &own.settings, flags).err();
        self.overrides.iter().enumerate().find_map(|(at, own)| Some((at, fault(own)?)))
    }

    /// The index for an added port that had the index `wanted`.
    fn place(
        &self,
        wanted: usize,
        flags: &[PortSpec],
        removed: &BTreeMap<usize, PortName>,
    ) -> Result<usize> {
        let free = (flags.len()..MAX_PORTS).filter(|index| !self.added.contains_key(index));
        match free.min_by_key(|index| (*index != wanted, removed.contains_key(index))) {
            Some(index) => Ok(index),
            None => bail!("there can be at most {MAX_PORTS} ports"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn null(name: &str) -> PortSpec {
        format!("{name}=null").parse().unwrap()
    }

    #[test]
    fn a_new_flag_moves_only_the_port_whose_number_it_takes() {
        let stored = StoredPorts {
            added: [(1, null("b")), (2, null("c")), (4, null("e"))].into(),
            removed: [(3, null("d").name), (6, null("new").name)].into(),
            overrides: Vec::new(),
        };
        let kept = stored.beside(&[null("a"), null("new")]);
        let added = kept.added.iter().map(|(&index, port)| (index, port.name.as_str()));
        assert_eq!(Vec::from_iter(added), [(2, "c"), (4, "e"), (5, "b")]);
        assert_eq!(kept.removed, [(3, null("d").name)].into());
    }
}
