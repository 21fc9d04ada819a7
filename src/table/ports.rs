//! What a forwarding decision needs to know of the switch that it is made in.

use std::collections::BTreeSet;
use std::ops::{BitAnd, BitOr, Sub};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result};

use crate::action::{Action, PortName};
use crate::name::Mac;

pub const MAX_PORTS: usize = u64::BITS as usize;

/// A port's place among those given.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PortId(u8);

impl PortId {
    pub fn new(index: usize) -> PortId {
        assert!(index < MAX_PORTS);
        PortId(index as u8)
    }

    #[inline(always)]
    pub fn index(self) -> usize {
        usize::from(self.0) % MAX_PORTS
    }

    /// The port that `ports` know as `name`.
    pub fn find<'a>(
        name: &PortName,
        ports: impl Iterator<Item = &'a PortName> + Clone,
    ) -> Result<PortId> {
        ports.clone().take(MAX_PORTS).position(|port| port == name).map(PortId::new).with_context(
            || {
                let known: Vec<_> = ports.map(PortName::as_str).collect();
                format!("there is no port `{name}`; the ports are {}", known.join(", "))
            },
        )
    }
}

/// Refuses an action that names a port other than `ports`.
pub fn check_ports(action: &Action, ports: &[PortName]) -> Result<()> {
    action.ports().into_iter().try_for_each(|port| PortId::find(port, ports.iter()).map(drop))
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PortSet(u64);

impl PortSet {
    /// Bit n stands for the port at n.
    #[inline(always)]
    pub fn from_bits(bits: u64) -> PortSet {
        PortSet(bits)
    }

    pub fn to_bits(self) -> u64 {
        self.0
    }

    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    #[inline(always)]
    pub fn len(self) -> u32 {
        self.0.count_ones()
    }

    #[inline(always)]
    pub fn contains(self, port: PortId) -> bool {
        !(self & port.into()).is_empty()
    }

    /// Its one port, if it has no other.
    #[inline(always)]
    pub fn only(mut self) -> Option<PortId> {
        self.pop().filter(|_| self.is_empty())
    }

    /// Takes the first port out.
    #[inline(always)]
    pub fn pop(&mut self) -> Option<PortId> {
        let first = (self.0 != 0).then(|| PortId(self.0.trailing_zeros() as u8))?;
        self.0 &= self.0 - 1;
        Some(first)
    }

    #[inline(always)]
    pub fn iter(mut self) -> impl Iterator<Item = PortId> {
        std::iter::from_fn(move || self.pop())
    }
}

impl From<PortId> for PortSet {
    #[inline(always)]
    fn from(port: PortId) -> Self {
        PortSet(1 << port.index())
    }
}

impl FromIterator<PortId> for PortSet {
    fn from_iter<I: IntoIterator<Item = PortId>>(ports: I) -> Self {
        ports.into_iter().fold(PortSet::default(), |set, port| set | port.into())
    }
}

impl BitOr for PortSet {
    type Output = Self;

    #[inline(always)]
    fn bitor(self, other: Self) -> Self {
        PortSet(self.0 | other.0)
    }
}

impl BitAnd for PortSet {
    type Output = Self;

    #[inline(always)]
    fn bitand(self, other: Self) -> Self {
        PortSet(self.0 & other.0)
    }
}

impl Sub for PortSet {
    type Output = Self;

    #[inline(always)]
    fn sub(self, other: Self) -> Self {
        PortSet(self.0 & !other.0)
    }
}

pub struct PortFacts {
    pub name: PortName,
    pub mac: Mac,
    pub mtu: usize,
}

/// A forwarder's ports and rules. Only the state of the links changes while it runs.
pub struct Switch {
    pub ports: Vec<PortFacts>,
    pub unknown: Action,
    pub no_name: Action,
    pub hairpin: bool,
    all: PortSet,
    /// No frame's fate rests on seeing a change at once, so this needs no ordering.
    down: AtomicU64,
}

impl Switch {
    pub fn new(ports: Vec<PortFacts>, unknown: Action, no_name: Action, hairpin: bool) -> Switch {
        let all = (0..ports.len()).map(PortId::new).collect();
        Switch { ports, unknown, no_name, hairpin, all, down: AtomicU64::new(0) }
    }

    pub fn find(&self, name: &PortName) -> Option<PortId> {
        self.ports.iter().position(|port| port.name == *name).map(PortId::new)
    }

    /// A controller can take routes while it does not know a switch's ports. Refusing its whole table
    /// for one of them would stop all the others.
    pub fn warn_of_missing_ports<'a>(&self, actions: impl Iterator<Item = &'a Action>) {
        let missing: BTreeSet<_> =
            actions.flat_map(Action::ports).filter(|port| self.find(port).is_none()).collect();
        for port in missing.into_iter().take(MAX_PORTS) {
            log::warn!(
                "some routes name port {port}, which this forwarder lacks; nothing is sent there"
            );
        }
    }

    pub fn all(&self) -> PortSet {
        self.all
    }

    /// The ports whose links are down.
    #[inline]
    pub fn down(&self) -> PortSet {
        PortSet(self.down.load(Relaxed))
    }

    pub fn set_down(&self, down: PortSet) {
        self.down.store(down.0, Relaxed);
    }
}
