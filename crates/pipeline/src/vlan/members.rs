//! Which ports carry which VLANs.

use model::port::{PortId, PortSet, PortSettings, VlanMode};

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
    /// The VNI that the VLAN is joined to or that the frame came with, or else 0.
    pub vni: u32,
}

impl Vlan {
    /// The VLAN of a frame that may leave by any port as it is.
    pub const ANY: Vlan = Vlan { members: Members::ANY, tag: Tag::Own, vni: 0 };

    /// The VLAN of a frame that its port does not admit.
    pub const NOWHERE: Vlan =
        Vlan { members: Members { all: PortSet::EMPTY, untagged: PortSet::EMPTY }, ..Vlan::ANY };

    /// Whether a next hop may put a frame that has `vni` into this VLAN. Tenants' addresses overlap,
    /// so a frame that has a VNI keeps it.
    #[inline(always)]
    pub fn takes(&self, vni: u32) -> bool {
        vni == 0 || vni == self.vni
    }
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
    /// The frame came without a tag, and gets this VLAN's only if something needs that.
    Deferred(u16),
    /// The frame has come out of a tunnel into no VLAN, so any tag is its tenant's.
    Foreign,
}

/// Each VLAN, as a frame with its tag has it. The id 0 stands for no VLAN.
pub struct Vlans(Box<[Vlan; 4096]>);

impl Vlans {
    /// Returns `None` if no port has a mode or is a tunnel.
    pub fn new(ports: &[&PortSettings]) -> Option<Vlans> {
        let modes = Vec::from_iter(ports.iter().map(|port| port.vlan_mode()));
        let those = |holds: &dyn Fn(&VlanMode) -> bool| {
            (0..modes.len()).filter(|&at| holds(&modes[at])).map(PortId::new).collect()
        };
        let vlan = |id: u16| {
            let all = those(&|mode| mode.carries(id));
            let untagged = those(&|mode| mode.native() == Some(id));
            let vni = ports.iter().find_map(|port| port.overlay.vnis.get(&id).copied());
            Vlan { members: Members { all, untagged }, tag: Tag::Own, vni: vni.unwrap_or(0) }
        };
        let has_modes = modes.iter().any(VlanMode::is_set);
        has_modes.then(|| Vlans(Box::new(std::array::from_fn(|id| vlan(id as u16)))))
    }

    #[inline(always)]
    pub fn get(&self, id: u16) -> Vlan {
        self.0[usize::from(id & 0xfff)]
    }
}
