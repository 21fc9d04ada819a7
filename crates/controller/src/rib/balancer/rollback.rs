//! Works out, from the history, what the pools, their checks and the services were.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Context, Result};
use model::pool::{self, Member, member_name, pool_name};
use model::service::Service;

use super::pool_edit::keep_connections;
use super::service_edit::forget_settled_changes;
use crate::balancer::setup::Setup;
use crate::counts::EditCounts;
use crate::history::{Kind, Page};
use crate::rib::contents::{Rib, check_width_for_pins};
use crate::rib::rollback::Former;

impl Rib {
    /// To the balancers this is a change like any other, so open connections are kept through it.
    pub(in crate::rib) fn former_setup(
        &self,
        pages: &[Page],
        counts: &mut EditCounts,
    ) -> Result<Setup> {
        let mut setup = Setup::clone(&self.setup);
        let mut touched = BTreeSet::new();
        for Former { name, text, .. } in self.former(pages, Kind::Member) {
            let (pool, name) = str::from_utf8(name)?.split_once(' ').context("no pool is named")?;
            let (pool, name) = (pool_name(pool)?, member_name(name)?);
            let members = Arc::make_mut(setup.pools.entry(pool.clone()).or_default());
            let present = members.remove(&name);
            if let Some(mut former) = text.map(str::parse::<Member>).transpose()? {
                if let Some(present) = &present {
                    former.is_dead = present.is_dead;
                    former.earlier.clone_from(&present.earlier);
                }
                members.insert(name.clone(), former);
            }
            counts.count(present.as_ref(), members.get(&name));
            touched.insert(pool);
        }
        setup.pools.retain(|_, members| !members.is_empty());

        for Former { name, text, .. } in self.former(pages, Kind::Check) {
            let pool = pool_name(str::from_utf8(name)?)?;
            setup.checks.remove(&pool);
            if let Some(text) = text {
                setup.checks.insert(pool.clone(), text.parse()?);
            } else if let Some(members) = setup.pools.get_mut(&pool) {
                Arc::make_mut(members).values_mut().for_each(|member| member.is_dead = false);
            }
            counts.count(self.setup.checks.get(&pool), setup.checks.get(&pool));
            touched.insert(pool);
        }

        for Former { name, text, .. } in self.former(pages, Kind::Service) {
            let key = str::from_utf8(name)?.parse()?;
            let present = setup.services.remove(&key);
            if let Some(text) = text {
                self.columns.iter().try_for_each(|column| check_width_for_pins(&column.switch))?;
                let (pool, idle) = text.split_once(' ').context("a service is damaged")?;
                let pool = pool_name(pool)?;
                let same = present.as_ref().filter(|present| present.pool == pool);
                let settled = same.map_or(self.version + 1, |same| same.settled);
                setup.services.insert(key, Service { pool, idle: idle.parse()?, settled });
            }
            counts.count(present.as_ref(), setup.services.get(&key));
        }

        for name in &touched {
            let settled = Vec::from_iter(setup.services_of(name).map(|service| service.settled));
            if let (Some(old), Some(new)) = (self.setup.pools.get(name), setup.pools.get_mut(name))
                && old != new
            {
                keep_connections(old, Arc::make_mut(new), self.version + 1, &settled);
            }
        }
        forget_settled_changes(&mut setup);
        pool::check_limits(&setup.pools)?;
        Ok(setup)
    }
}
