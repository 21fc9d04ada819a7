//! The counters of pools and services.

use indexmap::IndexMap;
use pipeline::{Fib, MemberState, ServiceState, Switch};
use protocol::stats::{BalancerStats, MemberStats, ServiceStats};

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

pub fn losses(switch: &Switch) -> BalancerStats {
    let queue = &switch.connections;
    BalancerStats {
        unremembered_syns: queue.unremembered_syns(),
        lost_reports: queue.lost_reports(),
    }
}
