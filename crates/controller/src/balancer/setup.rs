//! The pools, their checks and the services, which all switches share.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use model::action::Action;
use model::pool::{self, ChangeId, PoolName, Pools};
use model::service::{Service, Services};

use super::check::Check;

#[derive(Clone, Default, PartialEq)]
pub struct Setup {
    pub pools: Pools,
    pub checks: BTreeMap<PoolName, Check>,
    pub services: Services,
}

impl Setup {
    /// Refuses `actions` if any names a pool that does not exist.
    pub fn check_pools<'a>(&self, actions: impl Iterator<Item = &'a Action>) -> Result<()> {
        match actions.filter_map(Action::pool).find(|name| !self.pools.contains_key(name)) {
            Some(name) => bail!("there is no pool `{name}`; `concise pool add` makes one"),
            None => Ok(()),
        }
    }

    pub fn services_of(&self, pool: &PoolName) -> impl Iterator<Item = &Service> {
        self.services.values().filter(move |service| service.pool == *pool)
    }

    /// The changes of its pool that `service` has yet to settle, from the oldest.
    pub fn unsettled(&self, service: &Service) -> Vec<ChangeId> {
        let changes = self.pools.get(&service.pool).map(|pool| pool::changes(pool));
        changes.into_iter().flatten().filter(|&change| change > service.settled).collect()
    }

    /// The pools that differ from those of `before`. One that is gone has no members.
    pub fn pools_changed_since(&self, before: &Setup) -> Pools {
        let gone = before.pools.keys().filter(|name| !self.pools.contains_key(name));
        let mut changed: Pools = gone.map(|name| (name.clone(), Default::default())).collect();
        for (name, pool) in &self.pools {
            if before.pools.get(name) != Some(pool) {
                changed.insert(name.clone(), pool.clone());
            }
        }
        changed
    }
}
