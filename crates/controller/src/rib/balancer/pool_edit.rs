//! Edits of pools. A route holds only a pool's name, so a change of a pool touches no route.
//!
//! A pool that has services remembers the weights that it had before each change, until all of them
//! have settled that change.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use model::action::Action;
use model::pool::{self, ChangeId, MAX_CHANGES, Member, MemberName, Pool, PoolName};

use crate::balancer::setup::Setup;
use crate::counts::EditCounts;
use crate::edit::PoolEdit;
use crate::rib::contents::Rib;

impl Rib {
    /// The setup after `edit` of the pool `name`. The edit is alone in its transaction.
    pub(in crate::rib) fn edit_pool(
        &self,
        name: &PoolName,
        edit: &PoolEdit,
        counts: &mut EditCounts,
    ) -> Result<Setup> {
        let mut setup = Setup::clone(&self.setup);
        let old = setup.pools.get(name).cloned().unwrap_or_default();
        let mut new = Pool::clone(&old);
        match edit {
            PoolEdit::Set(member, hop, weight) => {
                let own = new.entry(member.clone()).or_insert(Member::new(hop.clone(), *weight));
                own.hop = hop.clone();
                own.weight = *weight;
            }
            PoolEdit::Remove(only) => {
                new.retain(|member, _| only.as_ref().is_some_and(|only| only != member));
            }
            PoolEdit::Drain(member) => {
                find(&mut new, name, member)?.is_draining = true;
                ensure!(
                    new.values().any(|member| !member.is_draining),
                    "new connections would have nowhere to go, because pool {name} has no other \
                     member that is not draining"
                );
            }
            PoolEdit::Undrain(member) => find(&mut new, name, member)?.is_draining = false,
            PoolEdit::Check(Some(check)) => {
                ensure!(!new.is_empty(), "there is no pool `{name}`; `concise pool add` makes one");
                setup.checks.insert(name.clone(), check.clone());
            }
            PoolEdit::Check(None) => {
                setup.checks.remove(name);
                new.values_mut().for_each(|member| member.is_dead = false);
            }
            PoolEdit::Health(check, verdicts) if setup.checks.get(name) == Some(check) => {
                for (member, is_dead) in verdicts {
                    if let Some(member) = new.get_mut(member) {
                        member.is_dead = *is_dead;
                    }
                }
            }
            PoolEdit::Health(..) => {}
        }
        if new.is_empty() && !old.is_empty() {
            self.check_unused(name)?;
            setup.checks.remove(name);
        }
        match edit {
            PoolEdit::Check(_) => counts.count(self.setup.checks.get(name), setup.checks.get(name)),
            PoolEdit::Remove(_) => counts.removed += old.len() - new.len(),
            PoolEdit::Set(member, ..) => counts.count(old.get(member), new.get(member)),
            _ => counts.count(Some(&*old), Some(&new)),
        }
        let settled = Vec::from_iter(setup.services_of(name).map(|service| service.settled));
        keep_connections(&old, &mut new, self.version + 1, &settled);
        pool::apply(&mut setup.pools, &[(name.clone(), Arc::new(new))].into());
        pool::check_limits(&setup.pools)?;
        Ok(setup)
    }

    fn check_unused(&self, name: &PoolName) -> Result<()> {
        if let Some((key, _)) =
            self.setup.services.iter().find(|(_, service)| service.pool == *name)
        {
            bail!("service {key} uses pool {name}, so it must keep at least one member");
        }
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
}

fn find<'a>(pool: &'a mut Pool, name: &PoolName, member: &MemberName) -> Result<&'a mut Member> {
    pool.get_mut(member)
        .with_context(|| format!("there is no member `{member}` in a pool `{name}`"))
}

/// Has a pool remember what it was before `change`, if it has services. `settled` has what each of
/// them has settled.
pub(super) fn keep_connections(old: &Pool, new: &mut Pool, change: ChangeId, settled: &[ChangeId]) {
    if !settled.is_empty() {
        remember(old, new, change);
        merge_changes(new, settled);
    }
}

/// Has `new` remember the weights of `old`, unless all flows stay where they are. A member that is
/// dead or gone has no connections to keep, so its buckets settle at once.
fn remember(old: &Pool, new: &mut Pool, change: ChangeId) {
    let old_weights: std::collections::BTreeMap<_, _> =
        old.keys().zip(pool::weights(old)).collect();
    let alive = Vec::from_iter(pool::alive(new));
    let kept = |(name, &is_alive)| old_weights.get(name).copied().filter(|_| is_alive).unwrap_or(0);
    let before = Vec::from_iter(new.keys().zip(&alive).map(kept));
    for ((member, is_alive), weight) in new.values_mut().zip(alive).zip(before) {
        if !is_alive {
            member.earlier.clear();
        } else if weight > 0 {
            member.earlier.insert(change, weight);
        }
    }
    // Without a member that has died, the last changes may have moved nothing.
    for change in pool::changes(new).into_iter().rev() {
        if pool::weights_before(new, change) != pool::weights(new) {
            break;
        }
        for member in new.values_mut() {
            member.earlier.remove(&change);
        }
    }
}

/// Makes one change of two if there are too many, by forgetting the weights between them. No service
/// should have settled just one of the two. The newest are taken, so that the oldest settle on time.
fn merge_changes(pool: &mut Pool, settled: &[ChangeId]) {
    let changes = Vec::from_iter(pool::changes(pool));
    if changes.len() <= MAX_CHANGES {
        return;
    }
    let is_split = |pair: &&[ChangeId]| settled.iter().any(|own| (pair[0]..pair[1]).contains(own));
    let pair = changes.windows(2).rfind(|pair| !is_split(pair)).unwrap_or(&changes);
    for member in pool.values_mut() {
        member.earlier.remove(&pair[1]);
        if let Some(weight) = member.earlier.remove(&pair[0]) {
            member.earlier.insert(pair[1], weight);
        }
    }
}
