//! Applying deltas to a table while other threads read it.
//!
//! The D1/D2 stripes are by bucket. A move holds the stripe of every bucket whose pilot it changes,
//! so a reader never pairs a pilot with a cell that its name has left or has not reached. Setting
//! one cell is a single store, and needs no stripe.

use std::sync::Arc;

use othello::Error;
use othello::parts::atomic::Ordering::{Relaxed, Release};
use othello::parts::atomic::fence;
use othello::parts::{Cells, Counters, Readable, scramble};

use crate::delta::{Delta, Step};
use crate::shape::Shape;
use crate::table::Table;

/// How many steps are written in one run. Their cache lines are fetched first, so readers wait only
/// for the writes.
const STEPS_PER_RUN: usize = 32;

/// The single writer of a table that other threads read.
#[derive(Debug)]
pub struct Writer {
    table: Arc<Table>,
    carried: Vec<u32>,
}

impl Writer {
    pub fn new(table: Table) -> Writer {
        Writer { table: Arc::new(table), carried: Vec::new() }
    }

    /// The table, to share with readers.
    pub fn table(&self) -> &Arc<Table> {
        &self.table
    }

    /// Checks whether [`apply`](Self::apply) would accept `delta`, and changes nothing.
    pub fn check(&self, delta: &Delta) -> Result<(), Error> {
        let (table, Shape { buckets, cells: len }) = (&*self.table, self.table.arrays.shape());
        if (delta.seed, delta.base) != (table.seed(), table.version()) {
            return Err(Error::OutOfStep { base: delta.base, version: table.version() });
        }
        let is_inside = |step| match step {
            Step::Set { cell, .. } => cell < len,
            Step::Move { pilots, cells } => {
                pilots.iter().all(|new| new.bucket < buckets)
                    && cells.iter().all(|cell| cell.from < len && cell.to < len)
            }
        };
        let fits = delta.bits == table.cell_bits()
            && (table.bound()..=delta.bits.values()).contains(&delta.bound)
            && delta.steps().all(is_inside)
            && delta.base < u64::MAX;
        if fits { Ok(()) } else { Err(Error::Damaged("it does not fit the table")) }
    }

    /// Applies `delta`. After an error the table is unchanged.
    pub fn apply(&mut self, delta: &Delta) -> Result<(), Error> {
        self.check(delta)?;
        let (table, guard) = (&*self.table, self.table.guard());
        // The release fence of each run makes the new bound visible no later than the cells that
        // need it.
        table.bound.store(delta.bound, Relaxed);
        let mut steps = delta.steps().peekable();
        while steps.peek().is_some() {
            steps.clone().take(STEPS_PER_RUN).for_each(|step| table.claim(step));
            guard.whole.begin();
            // Pairs with the acquire fence in `Counters::read`, for the whole table's counters.
            fence(Release);
            for step in steps.by_ref().take(STEPS_PER_RUN) {
                let moved = if let Step::Move { pilots, .. } = step { pilots } else { &[] };
                let stripes = moved.iter().map(|new| guard.stripe(new.bucket as usize));
                stripes.clone().for_each(Counters::begin);
                // Pairs with the acquire fence in `Counters::read`, for the stripes' counters.
                fence(Release);
                table.write(step, &mut self.carried);
                stripes.for_each(Counters::end);
            }
            guard.whole.end();
        }
        table.finish_delta(delta);
        Ok(())
    }

    /// Runs `while_stalled` while the writer seems to have stopped in an update to the stripe of
    /// `name`.
    #[cfg(feature = "stall")]
    pub fn stall<T>(&mut self, name: &[u8], while_stalled: impl FnOnce() -> T) -> T {
        self.table.stall(name, while_stalled)
    }
}

#[inline]
pub fn set(array: &Cells, index: u32, contents: u32) {
    array.flip(index as usize, array.get(index as usize) ^ contents);
}

impl Table {
    fn claim(&self, step: Step) {
        match step {
            Step::Set { cell, .. } => self.cells().claim(cell as usize),
            Step::Move { pilots, cells } => {
                pilots.iter().for_each(|new| self.arrays.pilots().claim(new.bucket as usize));
                cells
                    .iter()
                    .flat_map(|cell| [cell.from, cell.to])
                    .for_each(|cell| self.cells().claim(cell as usize));
            }
        }
    }

    /// Writes `step` without the D1/D2 protocol. `carried` is room for the contents of moved cells.
    #[inline]
    pub(crate) fn write(&self, step: Step, carried: &mut Vec<u32>) {
        let (pilots, cells) = match step {
            Step::Set { cell, contents } => return set(self.cells(), cell, contents),
            Step::Move { pilots, cells } => (pilots, cells),
        };
        // A vacated cell gets noise. Otherwise its name could come back to life after it is
        // removed, if its bucket's pilot returns to the old one.
        carried.extend(cells.iter().map(|cell| {
            let contents = self.cells().get(cell.from as usize);
            set(
                self.cells(),
                cell.from,
                scramble(u64::from(cell.from) << 32 | u64::from(contents)) as u32,
            );
            contents
        }));
        cells
            .iter()
            .zip(carried.drain(..))
            .for_each(|(cell, contents)| set(self.cells(), cell.to, contents));
        pilots.iter().for_each(|new| set(self.arrays.pilots(), new.bucket, new.pilot.into()));
    }

    /// Updates the number of names and the version, once all steps of `delta` are written.
    pub(crate) fn finish_delta(&self, delta: &Delta) {
        self.figures().names.store(delta.names, Relaxed);
        self.figures().version.store(delta.base + 1, Relaxed);
    }
}
