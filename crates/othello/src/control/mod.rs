//! The control side: it holds the names, and works out what each update does to the tables.

mod batch;
mod forest;
mod state;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::fmt;
use std::thread::{self, JoinHandle};

pub use batch::{Batch, Row};
use state::{NeedsRebuild, State};

use crate::atomic::Ordering::Relaxed;
use crate::builder::Builder;
use crate::cell_bits::CellBits;
use crate::delta::Delta;
use crate::error::Error;
use crate::limits::MAX_NAMES;
use crate::table::Table;

/// A set of names, and one or more tables of those names that are kept up to date.
///
/// Each table has its own values and cell width. All tables share one graph, so the work on the
/// graph is done once. The tables grow, shrink and change their seed automatically: a background
/// thread builds new tables while updates continue, and a later update switches to them.
pub struct Control {
    builder: Builder,
    widths: Vec<CellBits>,
    state: State,
    next: Option<Rebuild>,
}

/// A state that a background thread is building, and the changes made since that thread started.
struct Rebuild {
    thread: JoinHandle<State>,
    missed: Batch,
}

/// What the copies of a [`Control`]'s tables must do to follow an update.
#[derive(Debug)]
#[must_use = "copies of the tables fall behind unless they get this update"]
pub enum Update {
    /// Each copy applies the delta at its table's index.
    Deltas(Vec<Delta>),
    /// Each copy is replaced by a new copy of [`Control::table`].
    Tables,
}

impl Control {
    /// Creates a control with no names, and with one table for each of `widths`. `builder` sets the
    /// size and the seed of the tables.
    ///
    /// # Panics
    /// Panics if `widths` is empty.
    pub fn new(builder: Builder, widths: &[CellBits]) -> Control {
        assert!(!widths.is_empty(), "a control has at least one table");
        let state = State::build(Batch::new(widths.len()), widths, 0, builder);
        Control { builder, widths: widths.into(), state, next: None }
    }

    /// Creates a control that holds `rows`, without copying them. The rows must have distinct
    /// names, and each must have a value that fits its table. `expects_more` leaves room for more
    /// names.
    #[doc(hidden)]
    pub fn with_rows(widths: &[CellBits], rows: Batch, expects_more: bool) -> Control {
        let capacity = if expects_more { with_headroom(rows.len()) } else { rows.len() };
        let state = State::build(rows, widths, capacity, Builder::new());
        Control { builder: Builder::new(), widths: widths.into(), state, next: None }
    }

    /// Sets the version of every table, for instance to continue from an earlier control's version.
    pub fn set_version(&mut self, version: u64) {
        self.state.tables.iter().for_each(|table| table.figures.version.store(version, Relaxed));
    }

    /// The number of names.
    pub fn len(&self) -> usize {
        self.state.len()
    }

    /// Whether there are no names.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Returns the values of `name`. Unlike a table, a control never mistakes an unknown name for a
    /// known one.
    pub fn get(&self, name: impl AsRef<[u8]>) -> Option<Row<'_>> {
        self.state.get(name.as_ref())
    }

    /// Every name, in no particular order.
    pub fn iter(&self) -> impl Iterator<Item = Row<'_>> + Clone {
        self.state.live_rows()
    }

    /// Every name that is not among `names`.
    #[doc(hidden)]
    pub fn except<'a>(
        &self,
        names: impl Iterator<Item = &'a [u8]>,
    ) -> impl Iterator<Item = Row<'_>> {
        let mut is_named = vec![false; self.state.rows.len()];
        if !self.is_empty() {
            names.filter_map(|name| self.state.position(name)).for_each(|at| is_named[at] = true);
        }
        let rows = self.state.rows.iter().zip(is_named);
        rows.filter(|(row, is_named)| !is_named && !row.is_absent()).map(|(row, _)| row)
    }

    /// Whether the present tables are large enough for the new names of `batch`.
    #[doc(hidden)]
    pub fn has_room(&self, batch: &Batch) -> bool {
        self.state.has_room(batch)
    }

    /// A copy of every name and its values.
    pub fn to_batch(&self) -> Batch {
        Batch::collect(self.widths.len(), self.iter())
    }

    /// The table at `index`, as of the last update.
    ///
    /// # Panics
    /// Panics if there is no such table.
    pub fn table(&self, index: usize) -> &Table {
        &self.state.tables[index]
    }

    /// Adds or changes one name. `values` has the meaning that it has in [`Batch::push`].
    pub fn set(&mut self, name: impl AsRef<[u8]>, values: &[Option<u32>]) -> Result<Update, Error> {
        let mut batch = Batch::new(self.widths.len());
        batch.push(name, values)?;
        self.update(&batch)
    }

    /// Removes `name`, if the control has it.
    ///
    /// The tables then give the name no value, unless every value that their cells can hold is in
    /// use. After further updates the name may behave like any other unknown name, which a table
    /// can mistake for a known one.
    pub fn remove(&mut self, name: impl AsRef<[u8]>) -> Result<Update, Error> {
        self.set(name, &vec![None; self.widths.len()])
    }

    /// Makes all the changes of `batch` as one new version, or none of them.
    ///
    /// # Panics
    /// Panics if the batch is for another number of tables.
    pub fn update(&mut self, batch: &Batch) -> Result<Update, Error> {
        self.bounds(batch)?;
        if self.len() + batch.iter().filter(|row| !row.is_absent()).count() > MAX_NAMES {
            return Err(Error::TooManyNames);
        }
        let version = self.table(0).version() + 1;
        let update = match self.next.take() {
            None => self.apply(batch),
            Some(mut next) => {
                batch.iter().for_each(|row| next.missed.append(row));
                // If the current tables cannot take the batch, waiting for the running rebuild is
                // faster than starting another.
                let kept =
                    (!next.thread.is_finished()).then(|| self.try_apply(batch).ok()).flatten();
                if let Some(deltas) = kept {
                    self.next = Some(next);
                    Update::Deltas(deltas)
                } else {
                    self.state =
                        next.thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
                    let _ = self.apply(&next.missed);
                    Update::Tables
                }
            }
        };
        self.set_version(version);
        if self.next.is_none() && self.state.should_rebuild() {
            self.start_rebuild();
        }
        Ok(update)
    }

    /// Whether new tables are being built, or are built and not yet in use.
    pub fn is_rebuilding(&self) -> bool {
        self.next.is_some()
    }

    /// Whether new tables are ready. The next update, which may be empty, switches to them.
    pub fn is_rebuilt(&self) -> bool {
        self.next.as_ref().is_some_and(|next| next.thread.is_finished())
    }

    /// Returns, for each table, one more than the greatest value in `batch`. Fails if a value does
    /// not fit its table's cells.
    fn bounds(&self, batch: &Batch) -> Result<Vec<u32>, Error> {
        assert_eq!(batch.width, self.widths.len(), "the batch is for another number of tables");
        let mut greatest = vec![None; batch.width];
        for row in batch.iter() {
            greatest
                .iter_mut()
                .zip(row.values())
                .for_each(|(most, value)| *most = value.max(*most));
        }
        let bound = |(greatest, bits): (Option<u32>, &CellBits)| {
            greatest.map_or(Ok(0), |value| bits.check(value).map(|()| value + 1))
        };
        greatest.into_iter().zip(&self.widths).map(bound).collect()
    }

    fn try_apply(&mut self, batch: &Batch) -> Result<Vec<Delta>, NeedsRebuild> {
        let bounds = self.bounds(batch).expect("`update` has checked every change");
        if self.state.has_room(batch) {
            self.state.apply(batch, &bounds)
        } else {
            Err(NeedsRebuild)
        }
    }

    /// Applies `batch` in place if possible, and otherwise builds new tables that include it.
    fn apply(&mut self, batch: &Batch) -> Update {
        if let Ok(deltas) = self.try_apply(batch) {
            return Update::Deltas(deltas);
        }
        let last: HashMap<&[u8], u32> = batch.iter().map(Row::name).zip(0..).collect();
        let kept = self.iter().filter(|row| !last.contains_key(row.name));
        let is_final = |(row, index): &(Row, u32)| {
            !row.is_absent() && (last.len() == batch.len() || last[row.name] == *index)
        };
        let rows = Batch::collect(
            batch.width,
            kept.chain(batch.iter().zip(0..).filter(is_final).map(|(row, _)| row)),
        );
        drop(last);
        // A bulk load gets tables of the exact size. Names that arrive a few at a time are likely
        // to keep arriving, so their tables get headroom.
        let capacity =
            if 2 * batch.len() > rows.len() { rows.len() } else { with_headroom(rows.len()) };
        self.state = State::build(rows, &self.widths, capacity, self.reseeded());
        Update::Tables
    }

    fn start_rebuild(&mut self) {
        let (rows, widths, builder) = (self.to_batch(), self.widths.clone(), self.reseeded());
        let capacity = with_headroom(rows.len());
        let thread = thread::Builder::new()
            .name("rebuild".into())
            .spawn(move || State::build(rows, &widths, capacity, builder));
        // If no thread can be started, the rebuild is put off until an update cannot do without it.
        self.next =
            thread.ok().map(|thread| Rebuild { thread, missed: Batch::new(self.widths.len()) });
    }

    fn reseeded(&self) -> Builder {
        self.builder.after(self.table(0).seed())
    }
}

fn with_headroom(names: usize) -> usize {
    (names + names / 2).min(MAX_NAMES)
}

impl fmt::Debug for Control {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Control").field("tables", &self.state.tables).finish_non_exhaustive()
    }
}
