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

    /// Whether captures are the only source of frames, so that the run ends with them.
    pub fn ends_with_input(&self) -> bool {
        self.reads_captures()
            && self.kinds().all(|kind| matches!(kind, Kind::Pcap { .. } | Kind::Null))
    }
}
