//! The names, their graph and their tables for one seed and size, and the updates that need no
//! change of seed or size.

use std::ops::Range;

use super::batch::{Batch, Row};
use super::forest::Forest;
use crate::atomic::Ordering::Relaxed;
use crate::builder::Builder;
use crate::cell_bits::CellBits;
use crate::delta::Delta;
use crate::delta::Step;
use crate::hash::{Hash, Hasher, scramble};
use crate::kernel::Kernel;
use crate::peel::Plan;
use crate::stash::{self, Entry};
use crate::table::Table;

/// The smallest number of names that a table is sized for.
pub(super) const MIN_CAPACITY: usize = 1024;

/// How many changes are prefetched together, so that their cache misses overlap.
const PREFETCH_BATCH: usize = 64;

/// How many edges a change may walk on average. A typical change walks about ten. Names that were
/// chosen to make the graph degenerate exceed this budget, and the excess accumulates. Once the
/// excess costs as much as a rebuild, the tables are rebuilt with another seed.
const WALK_BUDGET: usize = 512;

/// The tables need another seed or size. Part of the batch may already have been applied.
pub(super) struct NeedsRebuild;

pub(super) struct State {
    /// The row of each edge, by edge number. A row that has no value in any table is free.
    pub rows: Batch,
    free: Vec<u32>,
    forest: Forest,
    /// The edge in each slot of the stash. These edges are not in the forest.
    stashed: [Option<(u32, Hash)>; stash::SLOTS],
    pub tables: Vec<Table>,
    /// The range of name counts for which the tables need no resizing.
    right_sized: Range<usize>,
    /// The state of the random numbers that `unknown_value` uses.
    rng_state: u64,
}

impl State {
    /// Builds tables for `rows`, sized for `capacity` names. The rows must have distinct names, and
    /// each row must have a value in some table.
    pub fn build(rows: Batch, widths: &[CellBits], capacity: usize, builder: Builder) -> State {
        let capacity = capacity.max(MIN_CAPACITY);
        let (half, kernel) = (builder.half(capacity), Kernel::detect());
        let random = std::iter::repeat_with(|| Builder::new().hashers()).flatten();
        for hasher in builder.hashers().chain(random) {
            let hashes: Vec<_> = rows.iter().map(|row| kernel.hash(&hasher, row.name)).collect();
            let Some(plan) = Plan::new(&hashes, half).filter(|plan| plan.duplicates.is_empty())
            else {
                continue;
            };

            let mut rng_state = hasher.seed();
            let table = |(column, &bits)| {
                solve(&plan, hasher, bits, rows.iter().map(|row| row.value(column)), &mut rng_state)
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
            let fewest = if capacity > MIN_CAPACITY { capacity / 4 } else { 0 };
            let right_sized = fewest..(half as usize * 9 / 10).max(capacity + capacity / 100);
            return State {
                rows,
                free: Vec::new(),
                forest,
                stashed,
                tables,
                right_sized,
                rng_state,
            };
        }
        unreachable!("the iterator of random seeds never ends")
    }

    pub fn len(&self) -> usize {
        self.rows.len() - self.free.len()
    }

    pub fn live_rows(&self) -> impl Iterator<Item = Row<'_>> + Clone {
        self.rows.iter().filter(|row| !row.is_absent())
    }

    /// The most names that these tables take. With more names, the graph's components grow without
    /// bound.
    fn limit(&self) -> usize {
        self.tables[0].half as usize * 49 / 50
    }

    /// Whether it is time to prepare the next state.
    pub fn should_rebuild(&self) -> bool {
        !self.right_sized.contains(&self.len())
            || self.stashed.iter().flatten().count() > stash::SLOTS / 2
            || self.rows.is_mostly_garbage()
    }

    /// Whether the tables have room for the new names of `batch`. Checking first avoids work that a
    /// rebuild would discard.
    pub fn has_room(&self, batch: &Batch) -> bool {
        let room = self.limit().saturating_sub(self.len());
        batch.len() <= room
            || batch
                .iter()
                .filter(|row| !row.is_absent() && self.get(row.name).is_none())
                .nth(room)
                .is_none()
    }

    /// The index in `rows` of the row for `name`.
    pub fn position(&self, name: &[u8]) -> Option<usize> {
        let hash = self.tables[0].hash(name);
        let edge = self.forest.find(hash).0.or_else(|| Some(self.in_stash(hash)?.1))?;
        Some(edge as usize).filter(|&edge| self.rows.row(edge).name == name)
    }

    pub fn get(&self, name: &[u8]) -> Option<Row<'_>> {
        Some(self.rows.row(self.position(name)?))
    }

    fn in_stash(&self, hash: Hash) -> Option<(usize, u32)> {
        let slot = self.tables[0].stash.entries().find(|(_, entry)| entry.hash == hash)?.0;
        Some((slot, self.stashed[slot]?.0))
    }

    /// Applies `batch`, whose greatest values are below `bounds`, and returns each table's delta.
    pub fn apply(&mut self, batch: &Batch, bounds: &[u32]) -> Result<Vec<Delta>, NeedsRebuild> {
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
            if self.forest.walked > 64 * self.len().max(MIN_CAPACITY) {
                return Err(NeedsRebuild);
            }
        }
        self.tables.iter().zip(&deltas).for_each(|(table, delta)| table.finish_delta(delta));
        Ok(deltas)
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
            *edge = self.forest.find(hash).0.inspect(|&edge| self.rows.prefetch(edge as usize));
        }
        for &edge in edges[..hashes.len()].iter().flatten() {
            crate::prefetch::prefetch(self.rows.row(edge as usize).name.as_ptr());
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
        let old = self.rows.row(edge as usize);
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
        self.rows.set_values(edge as usize, row.values);
        match slot {
            Some(slot) => self.stash(slot, (!row.is_absent()).then_some((edge, hash)), deltas),
            None => {
                assert!(self.rewrite(edge, hash, true, deltas), "an edge of a forest has two sides")
            }
        }
        if row.is_absent() {
            self.free.push(edge);
            if slot.is_none() {
                self.forest.unlink(edge);
            }
        }
        Ok(())
    }

    fn add(&mut self, hash: Hash, row: Row, deltas: &mut [Delta]) -> Result<(), NeedsRebuild> {
        if self.len() >= self.limit() {
            return Err(NeedsRebuild);
        }
        let edge = self.free.pop().unwrap_or(self.rows.len() as u32);
        if (edge as usize) < self.rows.len() {
            self.rows.replace(edge as usize, row)
        } else {
            self.rows.append(row)
        }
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
            self.tables.iter().zip(deltas).zip(self.rows.row(edge as usize).values())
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
            let entry = held.map(|(edge, hash)| Entry {
                hash,
                value: self.rows.row(edge as usize).values[column],
            });
            record(table, delta, Step::Stash { slot: slot as u8, entry });
        }
    }

    /// Panics unless the forest, the stash and the tables all agree with the rows.
    #[cfg(test)]
    pub fn verify(&mut self) {
        assert_eq!(self.live_rows().count(), self.len());
        for (column, table) in self.tables.iter().enumerate() {
            assert_eq!(table.len(), self.live_rows().filter_map(|row| row.value(column)).count());
            assert_eq!(table.stashed(), self.stashed.iter().flatten().count());
        }
        for edge in (0..self.rows.len()).filter(|&edge| !self.rows.row(edge).is_absent()) {
            let (row, hash) = (self.rows.row(edge), self.tables[0].hash(self.rows.row(edge).name));
            assert_eq!(self.get(row.name), Some(row));
            assert!(
                self.tables
                    .iter()
                    .zip(row.values())
                    .all(|(table, value)| value.is_none() || table.get(row.name) == value)
            );
            let linked = self.forest.find(hash).0.is_some();
            assert_ne!(linked, self.in_stash(hash).is_some());
            let walked = self.forest.walked;
            assert!(
                !linked || self.forest.smaller_side(hash, Some(edge as u32), drop).is_some(),
                "there is a cycle"
            );
            self.forest.walked = walked;
        }
    }
}

/// Writes `step` to the control's own table, and appends it to the delta.
fn record(table: &Table, delta: &mut Delta, step: Step<&[u32]>) {
    table.write(step);
    delta.push(step);
}

fn solve(
    plan: &Plan,
    hasher: Hasher,
    bits: CellBits,
    values: impl Iterator<Item = Option<u32>>,
    rng_state: &mut u64,
) -> Table {
    // The values of one table lie far apart in the rows, so they are gathered in one pass.
    let mut filled: Vec<_> = values.map(|value| value.unwrap_or(u32::MAX)).collect();
    let present = || filled.iter().filter(|&&value| value != u32::MAX);
    let (bound, names) = (present().max().map_or(0, |greatest| greatest + 1), present().count());
    for absent in filled.iter_mut().filter(|value| **value == u32::MAX) {
        *absent = unknown_value(bound, bits, rng_state);
    }
    let table = plan.table(hasher, bits, &filled);
    table.bound.store(bound, Relaxed);
    table.figures.names.store(names as u32, Relaxed);
    table
}

/// Returns a random value that means "unknown", if the cells have a value to spare.
///
/// The value must differ each time. Later updates XOR their masks into the value of a removed name.
/// If all removed names had the same value, the mask of one removal could give another removed name
/// a valid value again.
fn unknown_value(bound: u32, bits: CellBits, rng_state: &mut u64) -> u32 {
    *rng_state = scramble(*rng_state);
    let spare = u64::from(bits.values() - bound);
    (bound + (((*rng_state >> 32) * spare) >> 32) as u32) & bits.mask()
}
