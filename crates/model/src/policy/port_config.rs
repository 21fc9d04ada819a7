//! The configuration of a port, which OpenFlow's port-mod sets.

/// A set of flags, with the bits that OpenFlow gives them.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct PortConfig(u8);

impl PortConfig {
    const DOWN: u8 = 1;
    const NO_RECEIVE: u8 = 4;
    const NO_FORWARD: u8 = 32;
    const NO_PACKET_IN: u8 = 64;

    /// Returns `None` if a bit stands for no flag.
    pub fn from_bits(bits: u32) -> Option<PortConfig> {
        let known = Self::DOWN | Self::NO_RECEIVE | Self::NO_FORWARD | Self::NO_PACKET_IN;
        (bits & !u32::from(known) == 0).then_some(PortConfig(bits as u8))
    }

    pub fn bits(self) -> u32 {
        self.0.into()
    }

    /// Takes the flags in `mask` from `other`, and keeps the rest.
    pub fn with(self, other: PortConfig, mask: PortConfig) -> PortConfig {
        PortConfig(self.0 & !mask.0 | other.0 & mask.0)
    }

    pub fn is_down(self) -> bool {
        self.0 & Self::DOWN != 0
    }

    pub fn receives(self) -> bool {
        self.0 & (Self::DOWN | Self::NO_RECEIVE) == 0
    }

    pub fn forwards(self) -> bool {
        self.0 & (Self::DOWN | Self::NO_FORWARD) == 0
    }

    /// Whether the port's table misses may go to the controller.
    pub fn punts_misses(self) -> bool {
        self.0 & Self::NO_PACKET_IN == 0
    }
}
