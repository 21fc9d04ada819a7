//! Applying deltas to a table while other threads read it.

use std::sync::Arc;

use crate::atomic::Ordering::{Relaxed, Release};
use crate::atomic::fence;
use crate::delta::Delta;
use crate::delta::Step;
use crate::error::Error;
use crate::guard::Counters;
use crate::table::Table;

/// How many steps are written in one run. The cells of a run are fetched first, so readers wait
/// only for the writes and not for the cache misses.
const STEPS_PER_RUN: usize = 64;

/// The single writer of a table that other threads read.
///
/// A reader sees each name's value from before a change or from after it. A reader never waits for
/// more than the one change that is being written.
#[derive(Debug)]
pub struct Writer {
    table: Arc<Table>,
}

impl Writer {
    /// Takes ownership of `table`, so that the table can have no other writer.
    pub fn new(table: Table) -> Writer {
        Writer { table: Arc::new(table) }
    }

    /// The table, to share with readers.
    pub fn table(&self) -> &Arc<Table> {
        &self.table
    }

    /// Checks whether [`apply`](Self::apply) would accept `delta`, and changes nothing.
    pub fn check(&self, delta: &Delta) -> Result<(), Error> {
        let table = &*self.table;
        if (delta.seed, delta.base) != (table.seed(), table.version()) {
            return Err(Error::OutOfStep { base: delta.base, version: table.version() });
        }
        let fits = (table.bound()..=table.cell_bits().values()).contains(&delta.bound)
            && delta.cells.iter().all(|&cell| cell < 2 * table.half)
            && delta.base < u64::MAX;
        if fits { Ok(()) } else { Err(Error::Damaged("it does not fit the table")) }
    }

    /// Applies `delta`. After an error the table is unchanged.
    pub fn apply(&mut self, delta: &Delta) -> Result<(), Error> {
        self.check(delta)?;
        let table = &*self.table;
        // The release fences in `write_guarded` make the new bound visible no later than the cells
        // that need it.
        table.bound.store(delta.bound, Relaxed);
        let mut steps = delta.steps().peekable();
        while steps.peek().is_some() {
            for step in steps.clone().take(STEPS_PER_RUN) {
                if let Step::Flip { cells, .. } = step {
                    cells.iter().for_each(|&cell| table.cells.claim(cell as usize));
                }
            }
            table.write_guarded(steps.by_ref().take(STEPS_PER_RUN));
        }
        table.finish_delta(delta);
        Ok(())
    }

    /// Runs `while_stalled` while the table looks as if the writer had stopped in the middle of an
    /// update to the stripe of `name`.
    #[cfg(any(test, feature = "stall"))]
    #[doc(hidden)]
    pub fn stall<T>(&mut self, name: &[u8], while_stalled: impl FnOnce() -> T) -> T {
        let table = &*self.table;
        crate::lookup::Readable::stall(table, name, while_stalled)
    }
}

impl Table {
    fn write_guarded<'a>(&self, steps: impl Iterator<Item = Step<&'a [u32]>>) {
        self.guard.whole.begin();
        // Pairs with the acquire fence in `Counters::read`, for the whole table's counters.
        fence(Release);
        for step in steps {
            let stashed = self.stashed_cells(step);
            self.each_stripe(step, stashed, Counters::begin);
            // Pairs with the acquire fence in `Counters::read`, for the stripes' counters.
            fence(Release);
            self.write(step);
            self.each_stripe(step, stashed, Counters::end);
        }
        self.guard.whole.end();
    }

    /// The cells in A of the names that `step` takes out of the stash and puts into it.
    fn stashed_cells(&self, step: Step<&[u32]>) -> [Option<usize>; 2] {
        let Step::Stash { slot, entry } = step else { return [None; 2] };
        let old =
            self.stash.entries().find(|&(used, _)| used == slot.into()).map(|(_, entry)| entry);
        [old, entry].map(|entry| Some(entry?.hash.cells(self.half)[0]))
    }

    #[inline(always)]
    fn each_stripe(
        &self,
        step: Step<&[u32]>,
        stashed: [Option<usize>; 2],
        visit: impl Fn(&Counters),
    ) {
        let visit = |cell| visit(self.guard.stripe(cell));
        match step {
            Step::Flip { cells, .. } => cells
                .iter()
                .filter(|&&cell| cell < self.half)
                .for_each(|&cell| visit(cell as usize)),
            Step::Stash { .. } => stashed.into_iter().flatten().for_each(visit),
        }
    }

    /// Writes `step` without the D1/D2 protocol, so a concurrent reader needs the caller's guard.
    #[inline]
    pub(crate) fn write(&self, step: Step<&[u32]>) {
        match step {
            Step::Flip { mask, cells } => {
                cells.iter().for_each(|&cell| self.cells.flip(cell as usize, mask))
            }
            Step::Stash { slot, entry } => self.stash.set(slot.into(), entry),
        }
    }

    /// Updates the number of names and the version, once all steps of `delta` are written.
    pub(crate) fn finish_delta(&self, delta: &Delta) {
        self.figures.names.store(delta.names, Relaxed);
        self.figures.version.store(delta.base + 1, Relaxed);
    }
}
