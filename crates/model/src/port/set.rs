//! Port indexes, and sets of ports as bit masks.

use std::ops::{BitAnd, BitOr, Sub};

use anyhow::Result;

use super::name::PortName;

pub const MAX_PORTS: usize = u64::BITS as usize;

/// A port's index in the forwarder's list of ports.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct PortId(u8);

impl PortId {
    pub const fn new(index: usize) -> PortId {
        assert!(index < MAX_PORTS);
        PortId(index as u8)
    }

    #[inline(always)]
    pub fn index(self) -> usize {
        usize::from(self.0) % MAX_PORTS
    }

    /// The port whose index [`Self::to_byte`] has given.
    #[inline(always)]
    pub fn from_byte(byte: u8) -> PortId {
        PortId(byte)
    }

    /// The index, for an array that is searched with vector instructions.
    #[inline(always)]
    pub fn to_byte(self) -> u8 {
        self.0
    }

    /// Finds the port called `name` in `ports`.
    pub fn find(name: &PortName, ports: &[PortName]) -> Result<PortId> {
        let ports = &ports[..ports.len().min(MAX_PORTS)];
        PortName::position(name.as_str(), ports, ["port", "ports"]).map(PortId::new)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PortSet(u64);

impl PortSet {
    pub const EMPTY: PortSet = PortSet(0);
    pub const ALL: PortSet = PortSet(u64::MAX);

    /// Makes a set in which bit `n` of `bits` stands for the port with index `n`.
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
        self.0 >> port.index() & 1 == 1
    }

    /// The set's port, if the set has exactly one.
    #[inline(always)]
    pub fn only(mut self) -> Option<PortId> {
        self.pop().filter(|_| self.is_empty())
    }

    /// The port with the lowest index. The set must not be empty.
    #[inline(always)]
    pub fn first(self) -> PortId {
        PortId(self.0.trailing_zeros() as u8)
    }

    /// Removes and returns the port with the lowest index.
    #[inline(always)]
    pub fn pop(&mut self) -> Option<PortId> {
        let first = (self.0 != 0).then(|| self.first())?;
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
