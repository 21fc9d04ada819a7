//! Applies a transaction's changes to the RIB and its tables.
//!
//! Readers wait while the write lock is held, so it is held only briefly. A large change is applied
//! in parts, and new tables are built beside the old ones. A reader may therefore see some routes
//! of a change before others, as a forwarder's lcores do. The change is durable by then.

use std::sync::Arc;

use model::layout::{Control, Delta};
use model::pool::Pools;
use model::table::{Preamble, max_actions};
use othello::{Batch, CellBits};
use parking_lot::{RwLock, RwLockWriteGuard};
use protocol::wire::Change;

use super::contents::{Column, Rib, width, widths};
use super::transaction::Changes;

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
pub fn apply(lock: &RwLock<Rib>, mut changes: Changes) -> TableUpdate {
    changes.is_stored = Vec::new();
    let mut needs_new_tables = false;
    let mut started = Vec::new();
    let mut rib = lock.write();
    let Rib { columns, control, setup, .. } = &mut *rib;
    let mut pools = Pools::new();
    let mut services = None;
    if let Some(new) = changes.setup.take() {
        pools = new.pools_changed_since(setup);
        services = (new.services != setup.services).then(|| new.services.clone());
        *setup = Arc::new(new);
    }
    for (at, (column, own)) in columns.iter_mut().zip(changes.columns.drain(..)).enumerate() {
        for (name, attributes) in own.attributes {
            column.attributes.set(name, attributes);
        }
        let old_policy = own.policy.map(|new| std::mem::replace(&mut column.policy, Arc::new(new)));
        let (defined, freed) = column.actions.apply(own.actions);
        let in_use = column.actions.len() - freed.len();
        let bits = control.table(at).cell_bits();
        needs_new_tables |= needs_renumbering(column, bits, in_use);
        needs_new_tables |= width(&column.switch, setup, in_use).get() > bits.get();
        started.push((defined, freed, old_policy));
    }
    drop(rib);

    let rows = &changes.rows;
    let part = PART.div_ceil(started.len().max(1));
    if needs_new_tables || rows.len() > part && !lock.read().control.has_room(rows) {
        rebuild(lock, changes);
        return TableUpdate::Snapshots;
    }
    let mut cells = apply_in_parts(lock, rows, part).map(Vec::into_iter);

    let mut rib = lock.write();
    let mut deltas = Vec::new();
    rib.version += 1;
    for (column, (defined, freed, old)) in rib.columns.iter_mut().zip(started) {
        column.actions.free(&freed);
        let Some(cells) = cells.as_mut().and_then(Iterator::next) else { continue };
        let new = &column.policy;
        let multicast_routes = column.actions.multicast_routes();
        let miss = new.miss().cloned();
        let is_changed = old.as_ref().is_some_and(|old| old.for_forwarder() != new.for_forwarder());
        let policy = is_changed.then(|| new.for_forwarder());
        let preamble = Preamble {
            multicast_routes,
            miss,
            policy,
            pools: pools.clone(),
            services: services.clone(),
        };
        let change = Change { defined, cells, freed, preamble };
        // Only a snapshot carries default actions.
        deltas.push(old.is_none_or(|old| old.defaults == new.defaults).then_some(change));
    }
    if cells.is_some() { TableUpdate::Deltas(deltas) } else { TableUpdate::Snapshots }
}

/// Ids are not reused within a version, so narrow cells can run out of ids even though the actions
/// would fit. And when the ids take up every value of a cell, none is left to mark removed names.
fn needs_renumbering(column: &Column, bits: CellBits, in_use: usize) -> bool {
    let bound = column.actions.bound();
    let ids = max_actions(bits);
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

/// Builds new tables with the changed rows, and with the actions renumbered to the lowest ids.
fn rebuild(lock: &RwLock<Rib>, changes: Changes) {
    let rib = lock.read();
    let (actions, ids): (Vec<_>, Vec<_>) =
        rib.columns.iter().map(|column| column.actions.renumbered()).unzip();
    let mut all = Batch::new(ids.len());
    let mut values = Vec::new();
    let kept = rib.control.except(changes.rows.iter().map(|row| row.name()));
    for row in kept.chain(changes.last_rows()) {
        values.clear();
        values.extend(row.values().zip(&ids).map(|(id, ids)| ids[id? as usize]));
        if values.iter().any(Option::is_some) {
            all.push(row.name(), &values).expect("names are short");
        }
    }
    // A bulk load gets tables of the exact size. Names that arrive in smaller lots are likely to
    // keep arriving.
    let expects_more = 2 * changes.rows.len() <= all.len();
    drop(changes);
    let widths = widths(&rib.columns, &rib.setup, |at| actions[at].len());
    let mut control = Control::with_rows(rib.layout(), &widths, all, expects_more);
    control.set_version(rib.version + 1);
    drop(rib);

    let mut rib = lock.write();
    rib.version += 1;
    for (column, actions) in rib.columns.iter_mut().zip(actions) {
        column.actions = actions;
    }
    std::mem::swap(&mut rib.control, &mut control);
    // The old tables are freed after the lock is released.
    drop(rib);
}
