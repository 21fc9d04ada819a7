//! A forwarder's counters, as users see them.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Stats {
    /// The time spent forwarding.
    pub seconds: f64,
    pub ports: IndexMap<String, PortStats>,
    pub drops: IndexMap<String, u64>,
    pub table: TableStats,
    /// Frame buffers that are out of their pools. In the counters of a finished run, any is a leak.
    pub mbufs_in_use: usize,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct PortStats {
    pub rx_packets: u64,
    pub rx_bytes: u64,
    pub tx_packets: u64,
    pub tx_bytes: u64,
    /// Frames that the device lost before they were received.
    pub rx_missed: u64,
    pub rx_queues: usize,
    pub link_up: bool,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct TableStats {
    pub names: usize,
    pub bytes: usize,
    pub version: u64,
}

impl From<&othello::Table> for TableStats {
    fn from(table: &othello::Table) -> Self {
        TableStats { names: table.len(), bytes: table.size(), version: table.version() }
    }
}

impl Stats {
    pub fn to_json(&self) -> String {
        serde_json::to_string_pretty(self).expect("the keys are text") + "\n"
    }

    /// One line.
    pub fn summary(&self) -> String {
        let sum = |count: fn(&PortStats) -> u64| self.ports.values().map(count).sum::<u64>();
        let drops = self.drops.iter().filter(|(_, count)| **count > 0);
        let reasons: String = drops.map(|(reason, count)| format!(", {count} {reason}")).collect();
        format!(
            "in {:.1} s: {} frames received, {} sent, {} dropped{reasons}",
            self.seconds,
            sum(|port| port.rx_packets),
            sum(|port| port.tx_packets),
            self.drops.values().sum::<u64>(),
        )
    }
}
