//! What a forwarder reports of its pools, its services and its neighbours.

use indexmap::IndexMap;
use pipeline::router::{Neighbor, Reach};
use pipeline::{Fib, MemberState, ServiceState, Switch};
use protocol::stats::{BalancerStats, MemberStats, NeighborReport, ServiceStats};

/// The most neighbours in one message.
const PAGE: usize = 32_768;

const STATES: [&str; 4] = ["reachable", "static", "incomplete", "failed"];

pub fn pools(fib: &Fib) -> IndexMap<String, IndexMap<String, MemberStats>> {
    let mut pools = IndexMap::<_, IndexMap<_, _>>::new();
    for MemberState { pool, name, is_up, packets, bytes } in fib.members() {
        let stats = MemberStats { up: is_up, packets, bytes };
        pools.entry(pool.to_string()).or_default().insert(name.to_string(), stats);
    }
    pools
}

pub fn services(fib: &Fib) -> IndexMap<String, ServiceStats> {
    let report = |ServiceState { key, moving, packets, bytes }| {
        (key.to_string(), ServiceStats { moving, packets, bytes })
    };
    fib.service_states().map(report).collect()
}

pub fn balancer(switch: &Switch) -> BalancerStats {
    let queue = &switch.connections;
    BalancerStats {
        unremembered_syns: queue.unremembered_syns(),
        lost_reports: queue.lost_reports(),
    }
}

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
