//! The neighbours, and their states.

use indexmap::IndexMap;
use pipeline::Switch;
use pipeline::router::{Neighbor, Reach};
use protocol::stats::NeighborReport;

/// The most neighbours in one message.
const PAGE: usize = 32_768;

const STATES: [&str; 4] = ["reachable", "static", "incomplete", "failed"];

fn state(neighbor: &Neighbor) -> usize {
    match neighbor.reach() {
        Reach::At(_) => neighbor.is_static.into(),
        Reach::Incomplete => 2,
        Reach::Failed => 3,
    }
}

pub fn neighbor_counts(switch: &Switch) -> IndexMap<String, usize> {
    let mut counts = [0; STATES.len()];
    for neighbor in switch.neighbors.snapshot().iter() {
        counts[state(neighbor)] += 1;
    }
    STATES.map(String::from).into_iter().zip(counts).collect()
}

/// Some of the neighbours, in the order of their ports and addresses, from the position `first` on.
pub fn neighbors(switch: &Switch, first: usize) -> Vec<NeighborReport> {
    let snapshot = switch.neighbors.snapshot();
    let mut all = Vec::from_iter(snapshot.iter());
    all.retain(|neighbor| switch.routed().contains(neighbor.key.port));
    all.sort_by_key(|neighbor| neighbor.key);
    let report = |neighbor: &Neighbor| NeighborReport {
        address: neighbor.key.address.to_string(),
        port: switch.ports[neighbor.key.port.index()].name.to_string(),
        mac: neighbor.mac().map(|mac| mac.to_string()),
        state: STATES[state(neighbor)].into(),
        next_hop: neighbor.is_next_hop(),
    };
    all.iter().skip(first).take(PAGE).map(|neighbor| report(neighbor)).collect()
}
