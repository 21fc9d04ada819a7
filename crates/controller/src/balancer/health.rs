//! The health checks of pools. Each round probes all members of a pool, and makes one edit. So members
//! that fail together leave together, and a check that fails for all of them moves no connection.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use anyhow::Result;
use futures_util::future::join_all;
use model::address::is_link_local;
use model::pool::{self, Member, MemberName, Pool, PoolName};
use tokio::sync::Semaphore;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{MissedTickBehavior, interval};

use super::check::Check;
use super::probe;
use crate::edit::{Edit, PoolEdit};
use crate::handle::Controller;

/// The most probes under way at once, each of which needs a file descriptor.
const MAX_PROBES: usize = 1024;

/// The address at which a member is probed. One that has none always counts as healthy.
pub fn address_of(member: &Member) -> Option<IpAddr> {
    // The address of a tunnel's end is not that of the server behind it.
    if member.hop.to.is_some() && member.hop.via.is_some() {
        return None;
    }
    member.hop.address().filter(|&address| address.is_ipv4() || !is_link_local(address))
}

/// Runs every pool's check, for as long as the future is polled.
pub async fn run(controller: Controller) -> Result<()> {
    let mut setups = controller.watch_setup();
    let permits = Arc::new(Semaphore::new(MAX_PROBES));
    let mut tasks = JoinSet::new();
    let mut running = HashMap::<PoolName, (Check, AbortHandle)>::new();
    loop {
        let setup = setups.borrow_and_update().clone();
        for (_, (_, task)) in
            running.extract_if(|name, (check, _)| setup.checks.get(name) != Some(check))
        {
            task.abort();
        }
        while tasks.try_join_next().is_some() {}
        for (name, check) in &setup.checks {
            running.entry(name.clone()).or_insert_with(|| {
                let checker = Checker {
                    controller: controller.clone(),
                    name: name.clone(),
                    check: check.clone(),
                    permits: permits.clone(),
                    streaks: HashMap::new(),
                };
                (check.clone(), tasks.spawn(checker.run()))
            });
        }
        if setups.changed().await.is_err() {
            return Ok(());
        }
    }
}

struct Checker {
    controller: Controller,
    name: PoolName,
    check: Check,
    permits: Arc<Semaphore>,
    /// For each member, how many probes in a row have contradicted its state.
    streaks: HashMap<MemberName, u32>,
}

impl Checker {
    async fn run(mut self) {
        let mut rounds = interval(self.check.interval);
        rounds.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut failed_open = false;
        loop {
            rounds.tick().await;
            self.round(&self.pool()).await;
            let pool = self.pool();
            let fails_open = pool::fails_open(&pool) && pool.values().any(|member| member.is_dead);
            if fails_open && !failed_open {
                let Checker { name, check, .. } = &self;
                log::warn!(
                    "pool {name}: all members fail the check {}, so traffic goes on to all of them",
                    check.probe
                );
            }
            failed_open = fails_open;
        }
    }

    fn pool(&self) -> Arc<Pool> {
        self.controller.setup().pools.get(&self.name).cloned().unwrap_or_default()
    }

    async fn probe(&self, member: &Member) -> Result<()> {
        let Some(address) = address_of(member) else { return Ok(()) };
        let _permit = self.permits.acquire().await?;
        probe::run(&self.check.probe, address, self.check.interval).await
    }

    async fn round(&mut self, pool: &Pool) {
        let results = join_all(pool.values().map(|member| self.probe(member))).await;
        let earlier = std::mem::take(&mut self.streaks);
        let mut verdicts = Vec::new();
        for ((name, member), result) in pool.iter().zip(results) {
            if result.is_err() == member.is_dead {
                continue;
            }
            let streak = earlier.get(name).unwrap_or(&0) + 1;
            if streak < if member.is_dead { self.check.rise } else { self.check.fall } {
                self.streaks.insert(name.clone(), streak);
                continue;
            }
            match &result {
                Ok(()) => log::info!("pool {}: member {name} passes its check again", self.name),
                Err(cause) => log::warn!("pool {}: member {name} is dead: {cause:#}", self.name),
            }
            verdicts.push((name.clone(), result.is_err()));
        }
        if verdicts.is_empty() {
            return;
        }
        let edit = Edit::Pool(self.name.clone(), PoolEdit::Health(self.check.clone(), verdicts));
        if let Err(error) = self.controller.commit(edit).await {
            log::warn!("pool {}: cannot record the health of its members: {error}", self.name);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_servers_own_address_is_probed() {
        for (hop, probed) in [
            ("up via 10.0.0.11", true),
            ("up ipip 10.0.0.11", true),
            ("vx to 10.0.0.11", true),
            ("vx to 10.0.0.11 via 02:00:00:00:00:11", false),
            ("up via fe80::11", false),
        ] {
            let address = address_of(&Member::new(hop.parse().unwrap(), 1));
            assert_eq!(address, probed.then_some([10, 0, 0, 11].into()), "{hop}");
        }
    }
}
