//! Pools and services as the API and the metrics report them.

use std::sync::Arc;

use futures_util::future::join_all;
use indexmap::IndexMap;
use model::pool::{self, MemberName, Pool, PoolName};
use model::service::{Service, ServiceKey};
use protocol::stats::Stats;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::check::Check;
use super::health::address_of;
use super::progress::{Progress, ServiceProgress};
use super::setup::Setup;
use crate::fleet::Fleet;
use crate::handle::Controller;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct PoolReport {
    pub check: Option<CheckReport>,
    /// Whether every member that is not draining fails the check, so that all get traffic.
    pub all_failing: bool,
    pub members: IndexMap<String, MemberReport>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct CheckReport {
    pub probe: String,
    /// In seconds.
    pub interval: f64,
    pub rise: u32,
    pub fall: u32,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct MemberReport {
    pub hop: String,
    pub weight: u16,
    /// The part of the new flows that the member gets.
    pub share: f64,
    /// Whether the member passes the check, or null if it is not checked.
    pub healthy: Option<bool>,
    pub draining: bool,
    /// Whether the member is draining, and has no connection left.
    pub drained: bool,
    /// The connections that are pinned to the member, or null if they have not been counted.
    pub pins: Option<usize>,
    /// The least seconds until the pool's last change settles, if the member served before it.
    pub change_seconds_left: u64,
    /// The switches that can reach the member, and those that cannot. A switch that does not answer
    /// is in neither list.
    pub up_on: Vec<String>,
    pub down_on: Vec<String>,
    /// What those switches have sent to the member since they started.
    pub packets: u64,
    pub bytes: u64,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ServiceReport {
    pub pool: String,
    /// For how many seconds a silent connection is kept through a change.
    pub idle: u32,
    /// The members of the pool, and those among them that are neither dead nor draining.
    pub members: usize,
    pub serving: usize,
    /// The connections that are pinned, or null if they have not been counted.
    pub pins: Option<usize>,
    /// How many changes of the pool have yet to settle.
    pub changes: usize,
    /// The part of the buckets that those changes move.
    pub moving: f64,
    /// The least seconds until the last of them settles.
    pub change_seconds_left: u64,
    /// The switches whose reports are missing, so that no change can settle.
    pub waiting_for: Vec<String>,
    /// What the switches that answer have sent to the service's members since they started.
    pub packets: u64,
    pub bytes: u64,
}

/// All that the reports are made from.
pub struct Survey {
    setup: Arc<Setup>,
    progress: Option<Arc<Progress>>,
    /// The counters of each switch that has answered, with its name.
    stats: Vec<(String, Stats)>,
}

impl Survey {
    /// Asks the switches of `fleet` for their counters.
    pub async fn take(controller: &Controller, fleet: &Fleet) -> Survey {
        let all = join_all(fleet.iter().map(|switch| switch.stats())).await;
        let answered = fleet
            .iter()
            .zip(all)
            .filter_map(|(switch, stats)| Some((switch.name().to_string(), stats?)));
        // A change settles only after its pins are counted, so the setup must be read first.
        let setup = controller.setup();
        Survey { stats: answered.collect(), setup, progress: controller.progress() }
    }

    pub fn pools(&self) -> IndexMap<String, PoolReport> {
        self.setup
            .pools
            .iter()
            .map(|(name, pool)| (name.to_string(), self.pool(name, pool)))
            .collect()
    }

    pub fn services(&self) -> IndexMap<String, ServiceReport> {
        let services = self.setup.services.iter();
        services.map(|(&key, service)| (key.to_string(), self.service(key, service))).collect()
    }

    pub fn has_answer_from(&self, switch: &str) -> bool {
        self.stats.iter().any(|(name, _)| name == switch)
    }

    /// Why the service cannot serve, or `None` if it can. Each switch that has answered must reach
    /// some member.
    pub fn trouble(&self, key: ServiceKey, service: &Service) -> Option<String> {
        let name = &service.pool;
        let report = self.pool(name, self.setup.pools.get(name)?);
        if report.all_failing {
            return Some(format!("all members of pool {name} fail their check"));
        }
        self.stats.iter().find_map(|(switch, stats)| {
            let mut serving = report.members.values().filter(|member| member.share > 0.0);
            if !stats.services.contains_key(&key.to_string()) {
                Some(format!("switch {switch} does not have the service yet"))
            } else if !serving.any(|member| member.up_on.contains(switch)) {
                Some(format!("switch {switch} reaches no member of pool {name}"))
            } else {
                None
            }
        })
    }

    /// The least seconds until the last change of a service settles.
    fn seconds_left(&self, key: ServiceKey, service: &Service) -> u64 {
        if self.setup.unsettled(service).is_empty() {
            return 0;
        }
        let known =
            self.of_service(key).map(ServiceProgress::seconds_left).filter(|&left| left > 0);
        known.unwrap_or(service.idle.into())
    }

    fn of_service(&self, key: ServiceKey) -> Option<&ServiceProgress> {
        self.progress.as_ref()?.services.get(&key)
    }

    fn pool(&self, name: &PoolName, pool: &Pool) -> PoolReport {
        let check = self.setup.checks.get(name);
        let services =
            Vec::from_iter(self.setup.services.iter().filter(|(_, service)| service.pool == *name));
        let left = services.iter().map(|&(&key, service)| self.seconds_left(key, service)).max();
        let pins = |member: &MemberName| {
            let counts =
                services.iter().filter_map(|(key, _)| self.of_service(**key)?.pins.get(member));
            (services.is_empty() || self.progress.is_some()).then(|| counts.sum())
        };
        let weights = pool::weights(pool);
        let total: f64 = weights.iter().copied().map(f64::from).sum();
        let mut members = IndexMap::new();
        for ((member_name, member), weight) in pool.iter().zip(weights) {
            let pins = pins(member_name);
            let mut report = MemberReport {
                hop: member.hop.to_string(),
                weight: member.weight,
                share: f64::from(weight) / total,
                healthy: check.and(address_of(member)).map(|_| !member.is_dead),
                draining: member.is_draining,
                drained: weight == 0
                    && member.is_draining
                    && member.earlier.is_empty()
                    && pins == Some(0),
                pins,
                change_seconds_left: left.filter(|_| !member.earlier.is_empty()).unwrap_or(0),
                up_on: Vec::new(),
                down_on: Vec::new(),
                packets: 0,
                bytes: 0,
            };
            for (switch, stats) in &self.stats {
                let own =
                    stats.pools.get(name.as_str()).and_then(|all| all.get(member_name.as_str()));
                let own = own.copied().unwrap_or_default();
                let list = if own.up { &mut report.up_on } else { &mut report.down_on };
                list.push(switch.clone());
                report.packets += own.packets;
                report.bytes += own.bytes;
            }
            members.insert(member_name.to_string(), report);
        }
        let all_failing = pool::fails_open(pool) && pool.values().any(|member| member.is_dead);
        PoolReport { check: check.map(CheckReport::of), all_failing, members }
    }

    fn service(&self, key: ServiceKey, service: &Service) -> ServiceReport {
        let members = self.setup.pools.get(&service.pool).cloned().unwrap_or_default();
        let name = key.to_string();
        let stats = self.stats.iter().filter_map(|(_, stats)| stats.services.get(&name));
        let changes = self.setup.unsettled(service).len();
        let unheard = self.progress.iter().flat_map(|progress| &progress.unheard);
        let pins = self.of_service(key).map_or(0, |own| own.pins.values().sum());
        ServiceReport {
            pool: service.pool.to_string(),
            idle: service.idle,
            members: members.len(),
            serving: members
                .values()
                .filter(|member| !member.is_dead && !member.is_draining)
                .count(),
            pins: self.progress.as_ref().map(|_| pins),
            changes,
            moving: stats.clone().map(|own| own.moving).fold(0.0, f64::max),
            change_seconds_left: self.seconds_left(key, service),
            waiting_for: unheard.filter(|_| changes > 0).map(ToString::to_string).collect(),
            packets: stats.clone().map(|own| own.packets).sum(),
            bytes: stats.map(|own| own.bytes).sum(),
        }
    }
}

impl CheckReport {
    fn of(&Check { ref probe, interval, rise, fall }: &Check) -> CheckReport {
        CheckReport { probe: probe.to_string(), interval: interval.as_secs_f64(), rise, fall }
    }
}
