//! A forwarder's counters, and their text and JSON forms.

use std::collections::BTreeMap;

use indexmap::IndexMap;
use model::layout::TableRef;
use model::port::{PortId, PortSet};
use model::table::false_match_chance;
use model::text::count;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Stats {
    /// The time that the forwarder has spent forwarding.
    pub seconds: f64,
    pub ports: IndexMap<String, PortStats>,
    /// The number of dropped frames for each reason.
    pub drops: IndexMap<String, u64>,
    /// The action of `--unknown`.
    pub unknown: String,
    pub table: TableStats,
    /// Whether the forwarder is still reading its routes. The table is then not yet theirs.
    pub loading: bool,
    /// The members of each pool.
    pub pools: IndexMap<String, IndexMap<String, MemberStats>>,
    pub services: IndexMap<String, ServiceStats>,
    pub balancer: BalancerStats,
    /// The number of neighbours in each state.
    pub neighbors: IndexMap<String, usize>,
    pub lcores: Vec<LcoreStats>,
    /// The number of mbufs that are out of their pools. At the end of a run, any number above zero
    /// means a leak.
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
    /// Frames, and copies of frames, that the port had no room for.
    pub tx_dropped: u64,
    pub rx_queues: usize,
    pub link_up: bool,
    pub mac: String,
    /// The port's OpenFlow number, which stays the same while other ports come and go.
    pub number: usize,
    /// The port's SPEC, as `--port` takes it.
    pub spec: String,
    /// The port's VLAN mode, such as `access:10` or `none`.
    pub vlans: String,
    /// The addresses of a routed port, each with the length of its prefix, and its gateways.
    pub addresses: Vec<String>,
    pub gateways: Vec<String>,
    /// The VNI of each VLAN that a tunnel port carries, and the endpoints for each VNI's floods.
    pub vnis: BTreeMap<u16, u32>,
    pub vteps: BTreeMap<u32, Vec<String>>,
    /// Why the port is not working, if it has failed.
    pub error: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct TableStats {
    pub names: usize,
    pub bytes: usize,
    pub version: u64,
    pub layout: String,
    /// The chance that an unknown name passes for a known one.
    pub false_match_chance: f64,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct MemberStats {
    /// Whether the member can be reached: its link is up, and its neighbour has not failed.
    pub up: bool,
    pub packets: u64,
    pub bytes: u64,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ServiceStats {
    /// The part of the buckets that is moving.
    pub moving: f64,
    pub packets: u64,
    pub bytes: u64,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct BalancerStats {
    /// The SYNs that an lcore had no room to remember, and that went to their previous servers.
    pub unremembered_syns: u64,
    /// The reports of connections that found no room in their queue.
    pub lost_reports: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct NeighborReport {
    pub address: String,
    pub port: String,
    pub mac: Option<String>,
    pub state: String,
    /// Whether a route, a pool or a default has the neighbour as a next hop or as its gateway.
    pub next_hop: bool,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct LcoreStats {
    pub cpu: usize,
    /// The time spent in those rounds of the poll loop that had frames.
    pub busy_seconds: f64,
}

impl TableStats {
    /// Describes a table that has this many different `actions`.
    pub fn new(table: TableRef, actions: usize) -> Self {
        TableStats {
            names: table.len(),
            bytes: table.size(),
            version: table.version(),
            layout: table.layout().to_string(),
            false_match_chance: false_match_chance(actions, table.cell_bits()),
        }
    }
}

impl Stats {
    /// Leaves out each port whose position is not in `kept`.
    pub fn keep_ports(&mut self, kept: PortSet) {
        let mut positions = (0..).map(PortId::new);
        self.ports.retain(|_, _| positions.next().is_some_and(|port| kept.contains(port)));
    }

    pub fn to_json(&self) -> String {
        serde_json::to_string_pretty(self).expect("every key of the counters is a string") + "\n"
    }

    /// Formats the counters as a table. If earlier counters are given in `before`, the table also
    /// shows the rates since then.
    pub fn report(&self, before: Option<&Stats>) -> String {
        let width = self.ports.keys().map(|name| name.chars().count()).fold(4, usize::max);
        let mut lines = vec![format!(
            "{:width$}  link {:>14} {:>14} {:>11}",
            "port", "received", "sent", "missed"
        )];
        if before.is_some() {
            lines[0] += "   rx Mpps   tx Mpps rx Gbit/s tx Gbit/s";
        }
        for (name, port) in &self.ports {
            let link = if port.link_up { "up" } else { "down" };
            let mut line = format!(
                "{name:width$}  {link:4} {:14} {:14} {:11}",
                port.rx_packets, port.tx_packets, port.rx_missed
            );
            if let Some((then, old)) =
                before.and_then(|before| Some((before.seconds, before.ports.get(name)?)))
            {
                let rate = |count: fn(&PortStats) -> u64| {
                    count(port).saturating_sub(count(old)) as f64 / (self.seconds - then)
                };
                let frames = [rate(|port| port.rx_packets), rate(|port| port.tx_packets)]
                    .map(|rate| rate / 1e6);
                let bits = [rate(|port| port.rx_bytes), rate(|port| port.tx_bytes)]
                    .map(|rate| rate * 8e-9);
                line.extend(frames.into_iter().chain(bits).map(|rate| format!(" {rate:9.3}")));
            }
            lines.push(line);
        }
        let since = before.map_or(0.0, |before| before.seconds);
        let period = (self.seconds - since).max(1e-9);
        for (at, LcoreStats { cpu, busy_seconds }) in self.lcores.iter().enumerate() {
            let old = before.and_then(|before| before.lcores.get(at));
            let busy = (busy_seconds - old.map_or(0.0, |old| old.busy_seconds)) / period;
            lines.push(format!("lcore {at} on CPU {cpu}: {:.0}% busy", 100.0 * busy.min(1.0)));
        }
        for (reason, count) in &self.drops {
            let old = before.and_then(|before| before.drops.get(reason));
            if let Some(old) = old.filter(|&old| old < count) {
                lines.push(format!(
                    "dropping {:.0} a second: {reason}",
                    (count - old) as f64 / period
                ));
            }
        }
        let TableStats { names, bytes, version, .. } = self.table;
        let (names, bytes) = (count(names, "name"), count(bytes, "byte"));
        let table = format!("{names} in {bytes}, version {version}");
        lines.push(self.summary());
        lines.push(match self.table.names {
            _ if !self.loading => format!("table: {table}\n"),
            0 => "table: not ready; the routes are being loaded\n".into(),
            _ => format!("table: {table}, from the last run; the routes are being loaded\n"),
        });
        lines.join("\n")
    }

    /// Formats the totals of all ports, and the drops by reason, as one line.
    pub fn summary(&self) -> String {
        // A tunnel port's frames are also counted by the port of the underlay.
        let devices = self.ports.values().filter(|port| !port.spec.starts_with("vxlan:"));
        let sum = |count: fn(&PortStats) -> u64| devices.clone().map(count).sum::<u64>();
        let drops = self.drops.iter().filter(|(_, count)| **count > 0);
        let reasons: String = drops.map(|(reason, count)| format!(", {count} {reason}")).collect();
        format!(
            "in {:.1} s: {} received, {} sent, {} dropped{reasons}",
            self.seconds,
            count(sum(|port| port.rx_packets), "frame"),
            sum(|port| port.tx_packets),
            self.drops.values().sum::<u64>(),
        )
    }
}
