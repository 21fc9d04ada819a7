//! Which ports carry which VLANs.

use model::port::{PortId, PortSet, VlanMode};

/// The ports of one VLAN.
#[derive(Clone, Copy)]
pub struct Members {
    pub all: PortSet,
    /// Those on which the VLAN is native.
    pub untagged: PortSet,
}

impl Members {
    /// Every port, each of which takes a frame as it is.
    pub const ANY: Members = Members { all: PortSet::ALL, untagged: PortSet::EMPTY };
}

/// The VLAN of one frame.
#[derive(Clone, Copy)]
pub struct Vlan {
    pub members: Members,
    pub tag: Tag,
}

impl Vlan {
    /// The VLAN of a frame that its port does not admit.
    pub const NOWHERE: Vlan =
        Vlan { members: Members { all: PortSet::EMPTY, untagged: PortSet::EMPTY }, tag: Tag::Own };
}

/// How a frame's bytes stand to its VLAN.
#[derive(Clone, Copy, PartialEq)]
pub enum Tag {
    /// The frame came with a tag, or it needs none.
    Own,
    /// The frame came without a tag, and has been given one.
    Added,
    /// The frame must get this VLAN's tag before it leaves.
    Owed(u16),
}

/// The members of each VLAN. The id 0 stands for no VLAN.
pub struct Vlans(Box<[Members; 4096]>);

impl Vlans {
    /// Returns `None` if no port has a mode.
    pub fn new(modes: &[&VlanMode]) -> Option<Vlans> {
        let those = |holds: &dyn Fn(&VlanMode) -> bool| {
            (0..modes.len()).filter(|&at| holds(modes[at])).map(PortId::new).collect()
        };
        let members = |id| Members {
            all: those(&|mode| mode.carries(id as u16)),
            untagged: those(&|mode| mode.native() == Some(id as u16)),
        };
        let has_modes = modes.iter().any(|mode| mode.is_set());
        has_modes.then(|| Vlans(Box::new(std::array::from_fn(members))))
    }

    #[inline(always)]
    pub fn members(&self, vlan: u16) -> Members {
        self.0[usize::from(vlan & 0xfff)]
    }
}
