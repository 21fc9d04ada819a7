//! Which ports carry which VLANs.
//!
//! Inside a forwarder, a frame that is in a VLAN always has that VLAN's tag. It gets the tag as it
//! comes in, and loses it as it leaves by a port on which the VLAN is native. So names, learning,
//! captures and OpenFlow need to know nothing of the ports' modes.

use frame::{Frame, HEADER, Mac, tag};
use model::port::{PortId, PortSet, VlanMode};

pub struct Vlans {
    /// The mode of each port.
    pub modes: Vec<VlanMode>,
    /// The ports that have a native VLAN, and so send some frames without a tag.
    pub untagging: PortSet,
    /// By VLAN id. The id 0 stands for no VLAN.
    ports: Box<[Members; 4096]>,
}

#[derive(Clone, Copy, Default)]
pub struct Members {
    pub all: PortSet,
    /// Those on which the VLAN is native.
    pub untagged: PortSet,
}

/// Why a port does not admit a frame.
pub enum Barred {
    /// The port does not carry the frame's VLAN.
    Vlan,
    /// The frame ends within its tag.
    Malformed,
    /// The frame's buffer has no room for a tag.
    TooBig,
}

impl Vlans {
    /// Returns `None` if no port has a mode.
    pub fn new(modes: Vec<VlanMode>) -> Option<Vlans> {
        let those = |holds: &dyn Fn(&VlanMode) -> bool| {
            (0..modes.len()).filter(|&at| holds(&modes[at])).map(PortId::new).collect()
        };
        let members = |id| Members {
            all: those(&|mode| mode.carries(id)),
            untagged: those(&|mode| mode.native() == Some(id)),
        };
        let ports = modes
            .iter()
            .any(VlanMode::is_set)
            .then(|| Box::new(std::array::from_fn(|id| members(id as u16))))?;
        Some(Vlans { untagging: those(&|mode| mode.native().is_some()), modes, ports })
    }

    #[inline(always)]
    pub fn members(&self, vlan: u16) -> Members {
        self.ports[usize::from(vlan & 0xfff)]
    }

    /// The ports of the VLAN that an admitted frame is in.
    #[inline(always)]
    pub fn of(&self, frame: &[u8]) -> Members {
        self.members(tag::id(frame).unwrap_or(0))
    }

    /// Puts a frame in its VLAN as it comes in on the port `from`, whose native VLAN is `native`.
    ///
    /// A frame to a reserved address belongs to its link and to no VLAN. It is left as it is, and
    /// so is a frame that the classifier is sure to drop.
    #[inline(always)]
    pub fn admit(
        &self,
        from: PortId,
        native: Option<u16>,
        frame: &mut impl Frame,
    ) -> Result<(), Barred> {
        let bytes = frame.bytes();
        let is_reserved = bytes.first_chunk().is_some_and(|&dst| Mac(dst).is_reserved());
        match (tag::id(bytes), native) {
            (Some(vlan @ 1..), _) if self.members(vlan).all.contains(from) => Ok(()),
            _ if is_reserved || bytes.len() < HEADER => Ok(()),
            _ if tag::is_cut_short(bytes) => Err(Barred::Malformed),
            (Some(0) | None, Some(native)) => tag::set(frame, native).ok_or(Barred::TooBig),
            _ => Err(Barred::Vlan),
        }
    }
}
