//! The ports of a run, and the settings that they share.

use daemon::overlap::Files;
use model::port::PortName;

use super::spec::{Kind, PortSpec};

#[derive(Clone)]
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

    /// Adds to `files` the captures that the ports read and write, including those of DPDK's own
    /// pcap driver.
    pub fn files(&self, files: Files) -> Files {
        self.ports.iter().fold(files, |files, PortSpec { name, kind, .. }| {
            let (input, output) =
                (format!("the input of port {name}"), format!("the output of port {name}"));
            match kind {
                Kind::Pcap { input: read, output: written } => {
                    files.reads(&input, read).writes(&output, written)
                }
                Kind::Vdev(arguments) => {
                    let values =
                        |key| arguments.split(',').filter_map(move |pair| pair.strip_prefix(key));
                    files.reads(&input, values("rx_pcap=")).writes(&output, values("tx_pcap="))
                }
                _ => files,
            }
        })
    }

    pub fn reads_captures(&self) -> bool {
        self.kinds().any(|kind| matches!(kind, Kind::Pcap { input: Some(_), .. }))
    }

    /// Whether captures are the only source of frames, so that the run ends with them.
    pub fn ends_with_input(&self) -> bool {
        self.reads_captures()
            && self
                .kinds()
                .all(|kind| matches!(kind, Kind::Pcap { .. } | Kind::Null | Kind::Vxlan(_)))
    }
}
