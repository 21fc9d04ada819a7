use std::sync::Arc;

use crate::atomic::Ordering::{Relaxed, Release};
use crate::atomic::fence;
use crate::delta::Delta;
use crate::delta::Step;
use crate::error::Error;
use crate::guard::Counters;
use crate::table::Table;

/// The steps written at a go. Their cells are fetched first, so readers are held up for the writes
/// alone and not for the cache misses.
const RUN: usize = 64;

/// The one thread that changes a table while others read it.
///
/// A reader sees each name's value from before a change or from after it, and never waits on more
/// than the one change being written.
#[derive(Debug)]
pub struct Writer {
    table: Arc<Table>,
}

impl Writer {
    /// Takes the table over, so that there can be no other writer.
    pub fn new(table: Table) -> Writer {
        Writer { table: Arc::new(table) }
    }

    /// The table, to share with readers.
    pub fn table(&self) -> &Arc<Table> {
        &self.table
    }

    /// Whether [`apply`](Self::apply) would take `delta`.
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

    /// Applies `delta`, or changes nothing.
    pub fn apply(&mut self, delta: &Delta) -> Result<(), Error> {
        self.check(delta)?;
        let table = &*self.table;
        // Seen no later than the cells that need it, through the fences below.
        table.bound.store(delta.bound, Relaxed);
        let mut steps = delta.steps().peekable();
        while steps.peek().is_some() {
            for step in steps.clone().take(RUN) {
                if let Step::Flip { cells, .. } = step {
                    cells.iter().for_each(|&cell| table.cells.claim(cell as usize));
                }
            }
            table.write_guarded(steps.by_ref().take(RUN));
        }
        table.finish_delta(delta);
        Ok(())
    }

    /// Stops as if in the middle of an update to `name`'s stripe, runs `meanwhile`, and goes on.
    #[cfg(any(test, feature = "stall"))]
    #[doc(hidden)]
    pub fn stall<T>(&mut self, name: &[u8], meanwhile: impl FnOnce() -> T) -> T {
        let table = &*self.table;
        let held = [&*table.guard.whole, table.guard.stripe(table.hash(name).cells(table.half)[0])];
        held.into_iter().for_each(Counters::begin);
        let result = meanwhile();
        held.into_iter().for_each(Counters::end);
        result
    }
}

impl Table {
    fn write_guarded<'a>(&self, steps: impl Iterator<Item = Step<&'a [u32]>>) {
        self.guard.whole.begin();
        // Pairs with the fence in `Counters::read`, as does the one below.
        fence(Release);
        for step in steps {
            let stashed = self.stashed_cells(step);
            self.each_stripe(step, stashed, Counters::begin);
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

    /// Makes a change with no regard for readers.
    #[inline]
    pub(crate) fn write(&self, step: Step<&[u32]>) {
        match step {
            Step::Flip { mask, cells } => {
                cells.iter().for_each(|&cell| self.cells.flip(cell as usize, mask))
            }
            Step::Stash { slot, entry } => self.stash.set(slot.into(), entry),
        }
    }

    /// Takes on the figures of a delta whose steps are written.
    pub(crate) fn finish_delta(&self, delta: &Delta) {
        self.figures.names.store(delta.names, Relaxed);
        self.figures.version.store(delta.base + 1, Relaxed);
    }
}
