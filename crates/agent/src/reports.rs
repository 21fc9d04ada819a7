//! What a forwarder reports of its pools, its services, its neighbours and the way of a frame.

use indexmap::IndexMap;
use model::port::PortId;
use pipeline::explain::{self, Way};
use pipeline::router::{Neighbor, Reach};
use pipeline::{Fib, MemberState, ServiceState, Switch};
use protocol::stats::{BalancerStats, MemberStats, NeighborReport, ServiceStats};
use protocol::wire::{Probe, Step, Subject, Trace};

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

/// The way that a frame would take.
pub fn trace(fib: &Fib, probe: &Probe) -> Trace {
    let way =
        PortId::find(&probe.port, &fib.switch.list().names).map_err(|error| error.to_string());
    let way = way.and_then(|from| match &probe.subject {
        _ if !fib.switch.all().contains(from) => Err(format!("port {} is removed", probe.port)),
        Subject::Name(name) => explain::of_name(fib, from, name),
        Subject::Frame(frame) => explain::of_frame(fib, from, frame.clone()),
    });
    match way {
        Ok(Way { steps, looked_up }) => {
            let steps = steps.into_iter().map(|(topic, text)| Step { topic: topic.into(), text });
            Trace { steps: steps.collect(), looked_up, error: None }
        }
        Err(error) => Trace { error: Some(error), ..Trace::default() },
    }
}
