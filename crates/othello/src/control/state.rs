//! The names, their graph and their tables for one seed and size, and the updates that need no
//! change of seed or size.

use super::batch::{Batch, Row};
use super::forest::Forest;
use super::placement::{NeedsRebuild, Placement};
use super::rows::{Column, Rows, unknown_value};
use crate::atomic::Ordering::Relaxed;
use crate::builder::Builder;
use crate::cell_bits::CellBits;
use crate::delta::Delta;
use crate::delta::Step;
use crate::hash::{Hash, Hasher};
use crate::lookup::Readable;
use crate::peel::Plan;
use crate::stash::{self, Entry};
use crate::table::Table;

/// How many changes are prefetched together, so that their cache misses overlap.
const PREFETCH_BATCH: usize = 64;

/// How many edges a change may walk on average. A typical change walks about ten. Names that were
/// chosen to make the graph degenerate exceed this budget, and the excess accumulates. Once the
/// excess costs as much as a rebuild, the tables are rebuilt with another seed.
const WALK_BUDGET: usize = 512;

/// What the copies of a [`Control`](crate::Control)'s tables must do to follow an update.
#[derive(Debug)]
#[must_use = "copies of the tables fall behind unless they get this update"]
pub enum Update {
    /// Each copy applies the delta at its table's index.
    Deltas(Vec<Delta>),
    /// Each copy is replaced by a new copy of the control's table.
    Tables,
}

#[doc(hidden)]
pub struct State {
    /// The row of each edge, by edge number.
    rows: Rows,
    forest: Forest,
    /// The edge in each slot of the stash. These edges are not in the forest.
    stashed: [Option<(u32, Hash)>; stash::SLOTS],
    tables: Vec<Table>,
    capacity: usize,
    /// The state of the random numbers that `unknown_value` uses.
    rng_state: u64,
}

impl Placement for State {
    type Builder = Builder;
    type Table = Table;
    type Delta = Delta;
    type Update = Update;

    fn build(
        rows: Rows,
        (hasher, hashes): (Hasher, Vec<Hash>),
        widths: &[CellBits],
        capacity: usize,
        builder: Builder,
    ) -> Result<State, Rows> {
        let (half, mut rng_state) = (builder.half(capacity), hasher.seed());
        let Some(plan) = Plan::new(&hashes, half).filter(|plan| plan.duplicates.is_empty()) else {
            return Err(rows);
        };
        let table = |(index, &bits)| {
            let Column { values, bound, names } = rows.column(index, bits, &mut rng_state);
            let table = plan.table(hasher, bits, &values);
            table.bound.store(bound, Relaxed);
            table.figures.names.store(names, Relaxed);
            table
        };
        let tables = widths.iter().enumerate().map(table).collect();
        let stashed = std::array::from_fn(|slot| {
            plan.stashed.get(slot).map(|&edge| (edge, hashes[edge as usize]))
        });
        // The plan is freed first, so that it and the forest never take memory at once.
        let in_stash = plan.stashed.clone();
        drop(plan);

        let mut forest = Forest::new(half);
        for (edge, &hash) in (0..).zip(&hashes).filter(|(edge, _)| !in_stash.contains(edge)) {
            hashes
                .get(edge as usize + PREFETCH_BATCH)
                .into_iter()
                .for_each(|&upcoming| forest.prefetch_heads(upcoming));
            forest.link(edge, hash);
        }
        Ok(State { rows, forest, stashed, tables, capacity, rng_state })
    }

    fn rows(&self) -> &Rows {
        &self.rows
    }

    fn tables(&self) -> &[Table] {
        &self.tables
    }

    fn find(&self, hash: Hash) -> Option<u32> {
        self.forest.find(hash).0.or_else(|| Some(self.in_stash(hash)?.1))
    }

    /// With more names, the graph's components grow without bound.
    fn limit(&self) -> usize {
        self.tables[0].half as usize * 49 / 50
    }

    fn is_crowded(&self) -> bool {
        let most = (self.tables[0].half as usize * 9 / 10).max(self.capacity + self.capacity / 100);
        self.rows.len() >= most || self.stashed.iter().flatten().count() > stash::SLOTS / 2
    }

    fn update(deltas: Option<Vec<Delta>>) -> Update {
        deltas.map_or(Update::Tables, Update::Deltas)
    }

    fn apply(&mut self, batch: &Batch, bounds: &[u32]) -> Result<Vec<Delta>, NeedsRebuild> {
        for (table, &bound) in self.tables.iter().zip(bounds) {
            table.bound.store(table.bound().max(bound), Relaxed);
        }
        let mut deltas: Vec<_> = self.tables.iter().map(Delta::new).collect();
        let mut hashes = [Hash::default(); PREFETCH_BATCH];
        for first in (0..batch.len()).step_by(PREFETCH_BATCH) {
            let hashes = &mut hashes[..PREFETCH_BATCH.min(batch.len() - first)];
            for (hash, index) in hashes.iter_mut().zip(first..) {
                *hash = self.tables[0].hash(batch.row(index).name);
            }
            self.prefetch(hashes);
            for (&hash, index) in hashes.iter().zip(first..) {
                self.change(hash, batch.row(index), &mut deltas)?;
            }
            self.forest.walked = self.forest.walked.saturating_sub(WALK_BUDGET * hashes.len());
            if self.forest.walked > 64 * self.capacity {
                return Err(NeedsRebuild);
            }
        }
        self.tables.iter().zip(&deltas).for_each(|(table, delta)| table.finish_delta(delta));
        Ok(deltas)
    }
}

impl State {
    fn in_stash(&self, hash: Hash) -> Option<(usize, u32)> {
        let slot = self.tables[0].stash.entries().find(|(_, entry)| entry.hash == hash)?.0;
        Some((slot, self.stashed[slot]?.0))
    }

    /// Prefetches most of what the changes to `hashes` will read. Each pass follows the pointers
    /// that the previous pass loaded.
    fn prefetch(&self, hashes: &[Hash]) {
        for &hash in hashes {
            self.forest.prefetch_heads(hash);
            for table in &self.tables {
                hash.cells(table.half).into_iter().for_each(|cell| table.cells.prefetch(cell));
            }
        }
        hashes.iter().for_each(|&hash| self.forest.prefetch_edges(hash));
        hashes.iter().for_each(|&hash| self.forest.prefetch_beyond(hash));
        let mut edges = [None; PREFETCH_BATCH];
        for (&hash, edge) in hashes.iter().zip(&mut edges) {
            self.forest.prefetch_further(hash);
            *edge = self.forest.find(hash).0.inspect(|&edge| self.rows.prefetch(edge));
        }
        for &edge in edges[..hashes.len()].iter().flatten() {
            crate::prefetch::prefetch(self.rows.get(edge).name.as_ptr());
        }
    }

    fn change(&mut self, hash: Hash, row: Row, deltas: &mut [Delta]) -> Result<(), NeedsRebuild> {
        let (linked, passed) = self.forest.find(hash);
        self.forest.walked += passed;
        let (slot, edge) = match (linked, row.is_absent()) {
            (Some(edge), _) => (None, edge),
            (None, absent) => match self.in_stash(hash) {
                Some((slot, edge)) => (Some(slot), edge),
                None if absent => return Ok(()),
                None => return self.add(hash, row, deltas),
            },
        };
        let old = self.rows.get(edge);
        if old.name != row.name {
            // Two names have the same hash, and only another seed can tell them apart.
            return if row.is_absent() { Ok(()) } else { Err(NeedsRebuild) };
        }
        if old.values == row.values {
            return Ok(());
        }
        for (delta, (old, new)) in deltas.iter_mut().zip(old.values().zip(row.values())) {
            delta.names = delta.names + u32::from(new.is_some()) - u32::from(old.is_some());
        }
        self.rows.update(edge, row);
        match slot {
            Some(slot) => self.stash(slot, (!row.is_absent()).then_some((edge, hash)), deltas),
            None => {
                assert!(self.rewrite(edge, hash, true, deltas), "an edge of a forest has two sides")
            }
        }
        if row.is_absent() && slot.is_none() {
            self.forest.unlink(edge);
        }
        Ok(())
    }

    fn add(&mut self, hash: Hash, row: Row, deltas: &mut [Delta]) -> Result<(), NeedsRebuild> {
        if self.rows.len() >= self.limit() {
            return Err(NeedsRebuild);
        }
        let edge = self.rows.insert(row);
        deltas
            .iter_mut()
            .zip(row.values())
            .for_each(|(delta, value)| delta.names += u32::from(value.is_some()));
        if self.rewrite(edge, hash, false, deltas) {
            self.forest.link(edge, hash);
            return Ok(());
        }
        // Removals may have broken the cycles of names in the stash, so those names get another
        // try.
        for slot in 0..stash::SLOTS {
            if let Some((edge, hash)) = self.stashed[slot]
                && self.rewrite(edge, hash, false, deltas)
            {
                self.forest.link(edge, hash);
                self.stash(slot, None, deltas);
            }
        }
        let slot = self.stashed.iter().position(Option::is_none).ok_or(NeedsRebuild)?;
        self.stash(slot, Some((edge, hash)), deltas);
        Ok(())
    }

    /// Changes the cells so that `edge` has the values of its row. Returns false, and changes
    /// nothing, if the edge would close a cycle.
    fn rewrite(&mut self, edge: u32, hash: Hash, is_linked: bool, deltas: &mut [Delta]) -> bool {
        let prefetch = |cell| self.tables[0].cells.prefetch(cell);
        let Some(cells) = self.forest.smaller_side(hash, is_linked.then_some(edge), prefetch)
        else {
            return false;
        };
        for ((table, delta), value) in
            self.tables.iter().zip(deltas).zip(self.rows.get(edge).values())
        {
            let now = table.cells_value(hash);
            let wanted = value.unwrap_or_else(|| {
                if now >= table.bound() {
                    now
                } else {
                    unknown_value(table.bound(), table.cell_bits(), &mut self.rng_state)
                }
            });
            if now != wanted {
                record(table, delta, Step::Flip { mask: now ^ wanted, cells });
            }
        }
        true
    }

    fn stash(&mut self, slot: usize, held: Option<(u32, Hash)>, deltas: &mut [Delta]) {
        self.stashed[slot] = held;
        for (column, (table, delta)) in self.tables.iter().zip(deltas).enumerate() {
            let entry =
                held.map(|(edge, hash)| Entry { hash, value: self.rows.get(edge).values[column] });
            record(table, delta, Step::Stash { slot: slot as u8, entry });
        }
    }

    /// Panics unless each name is either in the stash or an edge of a graph that has no cycle.
    #[cfg(test)]
    pub(super) fn verify(&mut self) {
        assert!(
            self.tables
                .iter()
                .all(|table| table.stashed() == self.stashed.iter().flatten().count())
        );
        let walked = self.forest.walked;
        for hash in self.rows.iter().map(|row| self.tables[0].hash(row.name)) {
            let edge = self.forest.find(hash).0;
            assert_ne!(edge.is_some(), self.in_stash(hash).is_some());
            assert!(
                edge.is_none() || self.forest.smaller_side(hash, edge, drop).is_some(),
                "there is a cycle"
            );
        }
        self.forest.walked = walked;
    }
}

/// Writes `step` to the control's own table, and appends it to the delta.
fn record(table: &Table, delta: &mut Delta, step: Step<&[u32]>) {
    table.write(step);
    delta.push(step);
}
