//! The pools, their checks and the services, as the store holds them.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Arc;

use anyhow::{Context, Result};
use model::pool;

use crate::balancer::setup::Setup;
use crate::store::{Keyspace, Store, Texts};

pub fn read(store: &dyn Store) -> Result<Setup> {
    let mut setup = Setup::default();
    store.read(Keyspace::Pools, &mut |key, text| {
        let (name, member) =
            str::from_utf8(key)?.split_once(' ').context("a member has no pool")?;
        let pool = Arc::make_mut(setup.pools.entry(pool::pool_name(name)?).or_default());
        pool.insert(pool::member_name(member)?, text.parse()?);
        Ok(())
    })?;
    store.read(Keyspace::Checks, &mut |key, text| {
        setup.checks.insert(pool::pool_name(str::from_utf8(key)?)?, text.parse()?);
        Ok(())
    })?;
    store.read(Keyspace::Services, &mut |key, text| {
        setup.services.insert(str::from_utf8(key)?.parse()?, text.parse()?);
        Ok(())
    })?;
    Ok(setup)
}

/// The writes that turn `old` into `new`.
pub fn writes(old: &Setup, new: &Setup) -> Vec<(Keyspace<'static>, Texts)> {
    let mut members = Vec::new();
    for (name, pool) in new.pools_changed_since(old) {
        let texts = differences(&old.pools.get(&name).cloned().unwrap_or_default(), &pool);
        members.extend(texts.into_iter().map(|(member, text)| (format!("{name} {member}"), text)));
    }
    let mut writes = vec![
        (Keyspace::Pools, members),
        (Keyspace::Checks, differences(&old.checks, &new.checks)),
        (Keyspace::Services, differences(&old.services, &new.services)),
    ];
    writes.retain(|(_, texts)| !texts.is_empty());
    writes
}

fn differences<K: Ord + Display, V: PartialEq + Display>(
    old: &BTreeMap<K, V>,
    new: &BTreeMap<K, V>,
) -> Texts {
    let keys = old.keys().filter(|key| !new.contains_key(key)).chain(new.keys());
    let changed = keys.filter(|key| old.get(key) != new.get(key));
    changed.map(|key| (key.to_string(), new.get(key).map(V::to_string))).collect()
}
