//! Edits of services.

use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use model::pool::{self, ChangeId, PoolName};
use model::service::{MAX_SERVICES, Service, ServiceKey};

use crate::balancer::setup::Setup;
use crate::counts::EditCounts;
use crate::edit::ServiceEdit;
use crate::rib::contents::{Rib, check_width_for_pins};

impl Rib {
    /// The setup after `edit`, which is alone in its transaction.
    pub(in crate::rib) fn edit_service(
        &self,
        edit: &ServiceEdit,
        counts: &mut EditCounts,
    ) -> Result<Setup> {
        let mut setup = Setup::clone(&self.setup);
        match edit {
            ServiceEdit::Set(key, pool, idle) => {
                self.check_service(*key, pool)?;
                let new = Service { pool: pool.clone(), idle: *idle, settled: self.version };
                setup.services.entry(*key).or_insert(new).idle = *idle;
                ensure!(
                    setup.services.len() <= MAX_SERVICES,
                    "there can be at most {MAX_SERVICES} services"
                );
                counts.count(self.setup.services.get(key), setup.services.get(key));
            }
            ServiceEdit::Remove(key) => counts.count(setup.services.remove(key), None),
            ServiceEdit::Settle(settled) => {
                for (key, change) in settled {
                    if let Some(service) = setup.services.get_mut(key) {
                        service.settled = service.settled.max(*change);
                    }
                }
            }
        }
        forget_settled_changes(&mut setup);
        Ok(setup)
    }

    fn check_service(&self, key: ServiceKey, pool: &PoolName) -> Result<()> {
        ensure!(
            self.fields.is_flow(),
            "a service pins its connections by their flows, so it needs --match flow, not {}",
            self.fields
        );
        ensure!(
            self.setup.pools.contains_key(pool),
            "there is no pool `{pool}`; `concise pool add` makes one"
        );
        for (&own, service) in self.setup.services.iter().filter(|(own, _)| own.overlaps(key)) {
            ensure!(own == key, "service {key} overlaps service {own}");
            if service.pool != *pool {
                bail!(
                    "service {key} already has pool {}; to move it without breaking connections, \
                     add the new servers to that pool and drain the old ones",
                    service.pool
                );
            }
        }
        self.columns.iter().try_for_each(|column| check_width_for_pins(&column.switch))
    }
}

/// Has each pool forget the changes that all its services have settled.
pub(super) fn forget_settled_changes(setup: &mut Setup) {
    let mut least = hashbrown::HashMap::new();
    for service in setup.services.values() {
        let own = least.entry(&service.pool).or_insert(service.settled);
        *own = service.settled.min(*own);
    }
    for (name, members) in &mut setup.pools {
        let settled = least.get(name).copied().unwrap_or(ChangeId::MAX);
        if pool::changes(members).first().is_some_and(|&oldest| oldest <= settled) {
            for member in Arc::make_mut(members).values_mut() {
                member.earlier.retain(|&change, _| change > settled);
            }
        }
    }
}
