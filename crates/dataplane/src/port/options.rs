//! The ports of a run, and the settings that they share.

use model::port::PortName;

use super::spec::{Kind, PortSpec};

pub struct Options {
    pub ports: Vec<PortSpec>,
    /// The number of receive queues for each port that can have several.
    pub queues: Option<u16>,
    pub mtu: Option<u16>,
    pub mbufs: Option<u32>,
    /// The user's own options for DPDK's EAL.
    pub eal: Vec<String>,
}

impl Options {
    pub fn names(&self) -> Vec<PortName> {
        self.ports.iter().map(|port| port.name.clone()).collect()
    }

    pub fn kinds(&self) -> impl Iterator<Item = &Kind> {
        self.ports.iter().map(|port| &port.kind)
    }

    pub fn reads_captures(&self) -> bool {
        self.kinds().any(|kind| matches!(kind, Kind::Pcap { input: Some(_), .. }))
    }

    /// Whether large TCP frames cross the forwarder whole. That takes one port that can bring them
    /// and another that can take them.
    pub fn keeps_large_frames(&self) -> bool {
        let has_offloads =
            |kind: &&Kind| matches!(kind, Kind::Iface(_) | Kind::Tap(_) | Kind::Vhost(_));
        self.kinds().filter(has_offloads).count() >= 2
    }

    /// Whether captures are the only source of frames, so that the run ends with them.
    pub fn ends_with_input(&self) -> bool {
        self.reads_captures()
            && self.kinds().all(|kind| matches!(kind, Kind::Pcap { .. } | Kind::Null))
    }
}
