//! The pools, which all switches share. A route holds only a pool's name, so a change of a pool
//! touches no route.

use std::sync::Arc;

use anyhow::{Context, Result, bail};
use model::action::Action;
use model::pool::{self, Pool, PoolName, Pools};

use super::contents::Rib;
use crate::edit::{EditCounts, PoolEdit};
use crate::store::{Keyspace, Store};

pub fn read(store: &dyn Store) -> Result<Pools> {
    let mut pools = Pools::new();
    store.read(Keyspace::Pools, &mut |key, text| {
        let (name, member) =
            str::from_utf8(key)?.split_once(' ').context("a member has no pool")?;
        let pool = Arc::make_mut(pools.entry(pool::pool_name(name)?).or_default());
        pool.insert(pool::member_name(member)?, text.parse()?);
        Ok(())
    })?;
    Ok(pools)
}

/// The key and the new text of each member that `changes` touch, in the order of the keys.
pub fn writes(before: &Pools, changes: &Pools) -> Vec<(String, Option<String>)> {
    let mut writes = Vec::new();
    for (name, new) in changes {
        let old = before.get(name).cloned().unwrap_or_default();
        for member in old.keys().filter(|member| !new.contains_key(member)).chain(new.keys()) {
            if old.get(member) != new.get(member) {
                writes.push((format!("{name} {member}"), new.get(member).map(ToString::to_string)));
            }
        }
    }
    writes.sort();
    writes
}

impl Rib {
    /// The pools that `edit` changes. It is alone in its transaction.
    pub(super) fn edit_pool(&self, edit: &PoolEdit, counts: &mut EditCounts) -> Result<Pools> {
        let (PoolEdit::Set(name, ..) | PoolEdit::Remove(name, _)) = edit;
        let old = self.pools.get(name).cloned().unwrap_or_default();
        let mut new = Pool::clone(&old);
        match edit {
            PoolEdit::Set(_, member, contents) => {
                match new.insert(member.clone(), contents.clone()) {
                    None => counts.added += 1,
                    Some(before) if before == *contents => counts.unchanged += 1,
                    Some(_) => counts.changed += 1,
                }
            }
            PoolEdit::Remove(_, only) => {
                new.retain(|member, _| only.as_ref().is_some_and(|only| only != member));
                counts.removed += old.len() - new.len();
            }
        }
        if new == *old {
            return Ok(Pools::new());
        }
        if new.is_empty() {
            self.check_unused(name)?;
        }
        let changes = Pools::from([(name.clone(), Arc::new(new))]);
        let mut after = self.pools.clone();
        pool::apply(&mut after, &changes);
        pool::check_limits(&after)?;
        Ok(changes)
    }

    fn check_unused(&self, name: &PoolName) -> Result<()> {
        let uses = |action: &Action| action.pool() == Some(name);
        for column in &self.columns {
            let defaults = &column.policy.defaults;
            let user = if column.actions.iter().any(uses) {
                "routes"
            } else if defaults.unknown.iter().chain(&defaults.no_name).any(uses) {
                "the defaults"
            } else {
                continue;
            };
            let switch = column.switch.name();
            bail!("{user} of switch {switch} use pool {name}, so it must keep at least one member");
        }
        Ok(())
    }

    /// Refuses `actions` if any names a pool that does not exist.
    pub(super) fn check_pools<'a>(&self, actions: impl Iterator<Item = &'a Action>) -> Result<()> {
        match actions.filter_map(Action::pool).find(|name| !self.pools.contains_key(name)) {
            Some(name) => bail!("there is no pool `{name}`; `concise pool add` makes one"),
            None => Ok(()),
        }
    }
}
