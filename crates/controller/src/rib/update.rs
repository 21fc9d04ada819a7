//! Applies a transaction's changes to the RIB and its tables.
//!
//! Readers wait while the write lock is held, so it is held only briefly. A large change is applied
//! in parts, and new tables are built beside the old ones. A reader may therefore see some routes
//! of a change before others, as a forwarder's lcores do. The change is durable by then.

use std::sync::Arc;

use hashbrown::HashSet;
use model::layout::{Control, Delta};
use model::policy::Policy;
use model::table::max_actions;
use othello::Batch;
use parking_lot::{RwLock, RwLockWriteGuard};
use protocol::wire::Change;

use super::contents::{Column, Rib, widths};
use super::flow_records::FlowChanges;
use super::transaction::Changes;
use crate::flow::{Fate, FlowKey, FlowRecord, MISS, SwitchPolicy};

/// The most values that one hold of the write lock changes.
const PART: usize = 1 << 15;

/// A change of more rows than this is sent as snapshots, because its deltas would be too large.
const MAX_DELTA_ROWS: usize = 1_500_000;

/// What the switches must be sent after a change to the RIB.
pub enum TableUpdate {
    None,
    /// For each switch its delta, or `None` if it needs a snapshot.
    Deltas(Vec<Option<Change>>),
    /// Every switch needs a snapshot.
    Snapshots,
}

/// Makes `changes` as the next version. The caller must be the only writer of `lock`.
pub fn apply(lock: &RwLock<Rib>, changes: Changes) -> TableUpdate {
    let Changes {
        rows, superseded, is_stored, actions, flow_records, made_plain, mut policy, ..
    } = changes;
    drop(is_stored);
    let (mut rib, mut action_changes, mut is_out_of_ids) = (lock.write(), Vec::new(), false);
    let mut policies = Vec::new();
    for (at, ((column, actions), flow_records)) in
        rib.columns.iter_mut().zip(actions).zip(flow_records).enumerate()
    {
        let policy = policy.take_if(|(changed, _)| *changed == at).map(|(_, policy)| policy);
        policies.push(set_flows(column, flow_records, &made_plain, policy));
        let (defined, unused) = match actions.is_empty() {
            true => Default::default(),
            false => Arc::make_mut(&mut column.actions).apply(actions),
        };
        is_out_of_ids |= needs_renumbering(column, column.actions.len() - unused.len());
        action_changes.push((defined, unused));
    }
    drop(rib);

    let part = PART.div_ceil(action_changes.len().max(1));
    if is_out_of_ids || rows.len() > part && !lock.read().control.has_room(&rows) {
        rebuild(lock, rows, &superseded);
        return TableUpdate::Snapshots;
    }
    let deltas = apply_in_parts(lock, &rows, part);

    let mut rib = lock.write();
    rib.version += 1;
    for (column, (_, unused)) in rib.columns.iter_mut().zip(&action_changes) {
        if !unused.is_empty() {
            Arc::make_mut(&mut column.actions).free(unused);
        }
    }
    let change = |(((cells, (defined, freed)), policy), column): (((_, (_, _)), _), &Column)| {
        let (multicast_routes, miss) =
            (column.actions.multicast_routes(), column.flow_records.miss().cloned());
        Some(Change { defined, cells, freed, multicast_routes, miss, policy })
    };
    deltas.map_or(TableUpdate::Snapshots, |deltas| {
        TableUpdate::Deltas(
            deltas
                .into_iter()
                .zip(action_changes)
                .zip(policies)
                .zip(&rib.columns)
                .map(change)
                .collect(),
        )
    })
}

/// Changes the flow records and the policy of a column, and announces each change of a lifetime.
/// Returns the policy for the forwarder, if that has changed. The names in `kept` lose their
/// records, but not their flows.
fn set_flows(
    column: &mut Column,
    records: FlowChanges,
    kept: &HashSet<Vec<u8>>,
    policy: Option<SwitchPolicy>,
) -> Option<Policy> {
    let before =
        (policy.is_some() || records.contains_key(MISS)).then(|| column.forwarder_policy());
    let switch = column.switch.clone();
    let announce =
        |key: &dyn Fn() -> FlowKey, records: [Option<&FlowRecord>; 2], is_removed: bool| {
            let [old, new] = records.map(|record| {
                Some(record?.attributes).filter(|attributes| attributes.lifetime.is_some())
            });
            if old != new {
                let ended = if is_removed { Fate::Removed } else { Fate::Permanent };
                switch.announce((key(), new.map_or(ended, Fate::Timed)));
            }
        };
    for (name, record) in records {
        announce(
            &|| FlowKey::Name(name.clone()),
            [column.flow_records.get(&name), record.as_ref()],
            record.is_none() && !kept.contains(&name),
        );
        column.flow_records.set(name, record);
    }
    if let Some(new) = policy {
        let old = &column.policy.rules;
        for key in old.keys().chain(new.rules.keys().filter(|key| !old.contains_key(*key))) {
            announce(
                &|| FlowKey::Rule(key.clone()),
                [old.get(key), new.rules.get(key)],
                !new.rules.contains_key(key),
            );
        }
        switch
            .port_configs
            .send_if_modified(|configs| std::mem::replace(configs, new.ports.clone()) != new.ports);
        column.policy = Arc::new(new);
    }
    before.and_then(|before| Some(column.forwarder_policy()).filter(|after| *after != before))
}

/// Ids are not reused within a version, so narrow cells can run out of ids even though the actions
/// would fit. And when the ids take up every value of a cell, none is left to mark removed names.
fn needs_renumbering(column: &Column, in_use: usize) -> bool {
    let (bound, ids) = (column.actions.bound(), max_actions(column.switch.settings.bits));
    bound > ids || bound == ids && in_use < ids
}

/// Applies `rows` to the present tables, `part` rows at a time. Returns a delta for each table,
/// unless the tables must be sent whole.
fn apply_in_parts(lock: &RwLock<Rib>, rows: &Batch, part: usize) -> Option<Vec<Delta>> {
    let mut deltas = (rows.len() <= MAX_DELTA_ROWS).then(Vec::<Delta>::new);
    for first in (0..rows.len().max(1)).step_by(part) {
        let slice = (rows.len() > part).then(|| rows.slice(first..rows.len().min(first + part)));
        let mut rib = lock.write();
        let Rib { control, version, .. } = &mut *rib;
        control.set_version(*version);
        let update = control.update(slice.as_ref().unwrap_or(rows)).expect("the room was checked");
        // An ordinary unlock would let this thread take the lock again before a waiting reader.
        RwLockWriteGuard::unlock_fair(rib);
        match (update, &mut deltas) {
            (Some(more), Some(all)) if all.is_empty() => *all = more,
            (Some(more), Some(all)) => {
                all.iter_mut().zip(more).for_each(|(delta, more)| delta.append(more))
            }
            _ => deltas = None,
        }
    }
    deltas
}

/// Builds new tables with `rows` applied, and with the actions renumbered to the lowest ids.
fn rebuild(lock: &RwLock<Rib>, rows: Batch, superseded: &HashSet<usize>) {
    let rib = lock.read();
    let (actions, ids): (Vec<_>, Vec<_>) =
        rib.columns.iter().map(|column| column.actions.renumbered()).unzip();
    let (mut all, mut values) = (Batch::new(ids.len()), Vec::new());
    let changed = rows.iter().enumerate().filter(|(index, _)| !superseded.contains(index));
    for row in
        rib.control.except(rows.iter().map(|row| row.name())).chain(changed.map(|(_, row)| row))
    {
        values.clear();
        values.extend(row.values().zip(&ids).map(|(id, ids)| ids[id? as usize]));
        if values.iter().any(Option::is_some) {
            all.push(row.name(), &values).expect("names are short");
        }
    }
    // A bulk load gets tables of the exact size. Names that arrive in smaller lots are likely to
    // keep arriving.
    let expects_more = 2 * rows.len() <= all.len();
    drop(rows);
    let mut control = Control::with_rows(rib.layout(), &widths(&rib.columns), all, expects_more);
    control.set_version(rib.version + 1);
    drop(rib);

    let mut rib = lock.write();
    rib.version += 1;
    rib.columns
        .iter_mut()
        .zip(actions)
        .for_each(|(column, actions)| column.actions = Arc::new(actions));
    std::mem::swap(&mut rib.control, &mut control);
    // The old tables are freed after the lock is released.
    drop(rib);
}
