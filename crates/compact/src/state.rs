//! The names, their cells and their tables for one seed and size, and the updates that keep both.

use othello::parts::atomic::Ordering::Relaxed;
use othello::parts::{
    Column, ControlOf, Hash, Hasher, NeedsRebuild, Placement, Readable, Rows, prefetch,
    unknown_value,
};
use othello::{Batch, CellBits, Row};

use crate::build;
use crate::builder::Builder;
use crate::delta::{Delta, Step};
use crate::occupancy::{Occupancy, Tenant};
use crate::shape::Shape;
use crate::table::Table;

/// How many changes are prefetched together, so that their cache misses overlap.
const PREFETCH_BATCH: usize = 32;

/// The percentages of the cells in use at which larger tables are prepared, and at which they are
/// needed. The chains of evictions lengthen quickly as the last cells fill.
const CROWDED: usize = 92;
const FULL: usize = 94;

/// A set of names, and one or more tables of those names that share their pilots. It has the
/// methods of [`othello::Control`].
pub type Control = ControlOf<State>;

/// What the copies of a [`Control`]'s tables must do to follow an update.
#[derive(Debug)]
#[must_use = "copies of the tables fall behind unless they get this update"]
pub enum Update {
    /// Each copy applies the delta at its table's index.
    Deltas(Vec<Delta>),
    /// Each copy is replaced by a new copy of the control's table.
    Tables,
}

pub struct State {
    rows: Rows,
    occupancy: Occupancy,
    tables: Vec<Table>,
    rng_state: u64,
    carried: Vec<u32>,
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
        _: othello::Builder,
    ) -> Result<State, Rows> {
        let placed = build::place(hashes, Shape::for_names(capacity));
        let Some((occupancy, _)) = placed.filter(|(_, duplicates)| duplicates.is_empty()) else {
            return Err(rows);
        };
        let mut rng_state = hasher.seed();
        let table = |(index, &bits)| {
            let Column { values, bound, names } = rows.column(index, bits, &mut rng_state);
            let table = build::table(&occupancy, hasher, bits, &values);
            table.bound.store(bound, Relaxed);
            table.figures().names.store(names, Relaxed);
            table
        };
        let tables = widths.iter().enumerate().map(table).collect();
        Ok(State { rows, occupancy, tables, rng_state, carried: Vec::new() })
    }

    fn rows(&self) -> &Rows {
        &self.rows
    }

    fn tables(&self) -> &[Table] {
        &self.tables
    }

    fn find(&self, hash: Hash) -> Option<u32> {
        self.occupancy.find(hash)
    }

    fn limit(&self) -> usize {
        self.occupancy.shape.cells as usize * FULL / 100
    }

    fn is_crowded(&self) -> bool {
        self.rows.len() >= self.occupancy.shape.cells as usize * CROWDED / 100
    }

    fn update(deltas: Option<Vec<Delta>>) -> Update {
        deltas.map_or(Update::Tables, Update::Deltas)
    }

    fn apply(&mut self, batch: &Batch, bounds: &[u32]) -> Result<Vec<Delta>, NeedsRebuild> {
        for (table, &bound) in self.tables.iter().zip(bounds) {
            table.bound.store(table.bound().max(bound), Relaxed);
        }
        let mut deltas: Vec<_> = self.tables.iter().map(Delta::new).collect();
        let mut hashes = Vec::with_capacity(PREFETCH_BATCH);
        for first in (0..batch.len()).step_by(PREFETCH_BATCH) {
            let rows =
                (first..batch.len().min(first + PREFETCH_BATCH)).map(|index| batch.row(index));
            hashes.extend(rows.clone().map(|row| self.tables[0].hash(row.name())));
            self.prefetch(&hashes);
            hashes
                .drain(..)
                .zip(rows)
                .try_for_each(|(hash, row)| self.change(hash, row, &mut deltas))?;
        }
        self.tables.iter().zip(&deltas).for_each(|(table, delta)| table.finish_delta(delta));
        Ok(deltas)
    }
}

impl State {
    /// Prefetches most of what the changes to `hashes` will read, in passes that each follow the
    /// indexes which the pass before has loaded.
    fn prefetch(&self, hashes: &[Hash]) {
        let State { occupancy, rows, tables, .. } = self;
        hashes.iter().for_each(|&hash| occupancy.prefetch(hash, 0));
        for &hash in hashes {
            occupancy.prefetch(hash, 1);
            tables.iter().for_each(|table| table.cells().prefetch(occupancy.cell(hash) as usize));
        }
        for &hash in hashes {
            occupancy.prefetch(hash, 2);
            occupancy.find(hash).into_iter().for_each(|row| rows.prefetch(row));
        }
        for &hash in hashes {
            occupancy.prefetch(hash, 3);
            occupancy
                .find(hash)
                .into_iter()
                .for_each(|row| prefetch(rows.get(row).name().as_ptr()));
        }
    }

    fn change(&mut self, hash: Hash, row: Row, deltas: &mut [Delta]) -> Result<(), NeedsRebuild> {
        let index = self.occupancy.find(hash);
        let old = index.map(|index| self.rows.get(index));
        let is_known = old.is_some_and(|old| old.name() == row.name());
        if old == Some(row) || row.is_absent() && !is_known {
            return Ok(());
        }
        for (table, delta) in deltas.iter_mut().enumerate() {
            let had_value = old.is_some_and(|old| old.value(table).is_some());
            delta.names =
                delta.names + u32::from(row.value(table).is_some()) - u32::from(had_value);
        }
        match index {
            Some(index) if is_known => self.rows.update(index, row),
            None if self.rows.len() < self.limit() => {
                let new = Tenant::new(hash, self.rows.insert(row));
                if let Some(step) = self.occupancy.add(new)? {
                    for (table, delta) in self.tables.iter().zip(&mut *deltas) {
                        table.write(step, &mut self.carried);
                        delta.push(step);
                    }
                }
            }
            // The table is full, or two names have one hash, which only another seed tells apart.
            _ => return Err(NeedsRebuild),
        }
        self.set_values(hash, row, deltas);
        if row.is_absent() {
            self.occupancy.remove(hash);
        }
        Ok(())
    }

    /// Writes a name's value to its cell in each table. Where it has none, the value is an unknown
    /// one.
    fn set_values(&mut self, hash: Hash, row: Row, deltas: &mut [Delta]) {
        let cell = self.occupancy.cell(hash);
        for ((table, delta), value) in self.tables.iter().zip(deltas).zip(row.values()) {
            let (bits, bound) = (table.cell_bits(), table.bound());
            let now = (table.cells().get(cell as usize) ^ hash.fingerprint()) & bits.mask();
            let unknown =
                || if now >= bound { now } else { unknown_value(bound, bits, &mut self.rng_state) };
            let wanted = value.unwrap_or_else(unknown);
            if now != wanted {
                let step =
                    Step::Set { cell, contents: (wanted ^ hash.fingerprint()) & bits.mask() };
                table.write(step, &mut self.carried);
                delta.push(step);
            }
        }
    }
}
