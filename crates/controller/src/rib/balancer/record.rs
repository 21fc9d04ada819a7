//! The rows that the history keeps of a change of the pools, their checks or the services.

use model::pool::Member;

use crate::balancer::setup::Setup;
use crate::history::{Described, Kind, Recording};

/// What the controller works out by itself is left out: who is dead, and what has settled.
pub fn add(recording: &mut Recording, old: &Setup, new: &Setup) {
    let changed = new.pools_changed_since(old);
    let members = |setup: &Setup| {
        let mut texts = Described::new();
        for (pool, members) in changed.keys().filter_map(|name| setup.pools.get_key_value(name)) {
            for (name, own) in &**members {
                let given = Member::new(own.hop.clone(), own.weight);
                let given = Member { is_draining: own.is_draining, ..given };
                texts.insert(format!("{pool} {name}"), given.to_string());
            }
        }
        texts
    };
    let checks = |setup: &Setup| {
        setup.checks.iter().map(|(pool, check)| (pool.to_string(), check.to_string())).collect()
    };
    let services = |setup: &Setup| {
        let all = setup.services.iter();
        all.map(|(key, own)| (key.to_string(), format!("{} {}", own.pool, own.idle))).collect()
    };
    recording.add_differences(Kind::Member, "", [old, new].map(members));
    if old.checks != new.checks {
        recording.add_differences(Kind::Check, "", [old, new].map(checks));
    }
    if old.services != new.services {
        recording.add_differences(Kind::Service, "", [old, new].map(services));
    }
}
