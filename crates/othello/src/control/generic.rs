//! A control for any layout. It decides when tables are rebuilt, and for how many names.

use std::collections::HashMap;
use std::fmt;
use std::thread::{self, JoinHandle};

use super::batch::{Batch, Row};
use super::placement::{NeedsRebuild, Placement};
use super::rows::Rows;
use crate::atomic::Ordering::Relaxed;
use crate::builder::Builder;
use crate::cell_bits::CellBits;
use crate::error::Error;
use crate::kernel::Kernel;
use crate::limits::MAX_NAMES;
use crate::lookup::Readable;

/// The smallest number of names that a table is sized for.
const MIN_CAPACITY: usize = 1024;

/// The control of the layout `P`.
pub struct ControlOf<P> {
    builder: Builder,
    widths: Vec<CellBits>,
    pub(super) state: P,
    /// The number of names that the tables were sized for.
    capacity: usize,
    next: Option<Rebuild<P>>,
}

/// A state that a background thread is building, and the changes made since that thread started.
struct Rebuild<P> {
    thread: JoinHandle<P>,
    capacity: usize,
    missed: Batch,
}

impl<P: Placement> ControlOf<P> {
    /// Creates a control with no names, and with one table for each of `widths`. `builder` sets the
    /// size and the seed of the tables.
    ///
    /// # Panics
    /// Panics if `widths` is empty.
    pub fn new(builder: P::Builder, widths: &[CellBits]) -> Self {
        assert!(!widths.is_empty(), "a control has at least one table");
        Self::sized(builder.into(), widths, Batch::new(widths.len()), 0)
    }

    fn sized(builder: Builder, widths: &[CellBits], rows: Batch, capacity: usize) -> Self {
        let capacity = capacity.max(MIN_CAPACITY);
        let state = place(rows, widths, capacity, builder);
        ControlOf { builder, widths: widths.into(), state, capacity, next: None }
    }

    /// Creates a control that holds `rows`, without copying them. The rows must have distinct
    /// names, and each must have a value that fits its table. `expects_more` leaves room for more
    /// names.
    #[doc(hidden)]
    pub fn with_rows(widths: &[CellBits], rows: Batch, expects_more: bool) -> Self {
        let capacity = if expects_more { with_headroom(rows.len()) } else { rows.len() };
        Self::sized(Builder::new(), widths, rows, capacity)
    }

    /// Sets the version of every table, for instance to continue from an earlier control's version.
    pub fn set_version(&mut self, version: u64) {
        self.state
            .tables()
            .iter()
            .for_each(|table| table.figures().version.store(version, Relaxed));
    }

    /// The number of names.
    pub fn len(&self) -> usize {
        self.state.rows().len()
    }

    /// Whether there are no names.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Returns the values of `name`. Unlike a table, a control never mistakes an unknown name for a
    /// known one.
    pub fn get(&self, name: impl AsRef<[u8]>) -> Option<Row<'_>> {
        Some(self.state.rows().get(self.position(name.as_ref())?))
    }

    fn position(&self, name: &[u8]) -> Option<u32> {
        let index = self.state.find(self.table(0).hash(name))?;
        (self.state.rows().get(index).name == name).then_some(index)
    }

    /// Every name, in no particular order.
    pub fn iter(&self) -> impl Iterator<Item = Row<'_>> + Clone {
        self.state.rows().iter()
    }

    /// Every name that is not among `names`.
    #[doc(hidden)]
    pub fn except<'a>(
        &self,
        names: impl Iterator<Item = &'a [u8]>,
    ) -> impl Iterator<Item = Row<'_>> {
        let mut is_named = vec![false; self.state.rows().all.len()];
        if !self.is_empty() {
            names
                .filter_map(|name| self.position(name))
                .for_each(|at| is_named[at as usize] = true);
        }
        let rows = self.state.rows().all.iter().zip(is_named);
        rows.filter(|(row, is_named)| !is_named && !row.is_absent()).map(|(row, _)| row)
    }

    /// Whether the present tables are large enough for the new names of `batch`.
    #[doc(hidden)]
    pub fn has_room(&self, batch: &Batch) -> bool {
        let room = self.state.limit().saturating_sub(self.len());
        let mut new = batch.iter().filter(|row| !row.is_absent() && self.get(row.name).is_none());
        batch.len() <= room || new.nth(room).is_none()
    }

    /// A copy of every name and its values.
    pub fn to_batch(&self) -> Batch {
        Batch::collect(self.widths.len(), self.iter())
    }

    /// The table at `index`, as of the last update.
    ///
    /// # Panics
    /// Panics if there is no such table.
    pub fn table(&self, index: usize) -> &P::Table {
        &self.state.tables()[index]
    }

    /// Adds or changes one name. `values` has the meaning that it has in [`Batch::push`].
    pub fn set(
        &mut self,
        name: impl AsRef<[u8]>,
        values: &[Option<u32>],
    ) -> Result<P::Update, Error> {
        let mut batch = Batch::new(self.widths.len());
        batch.push(name, values)?;
        self.update(&batch)
    }

    /// Removes `name`, if the control has it.
    ///
    /// The tables then give the name no value, unless every value that their cells can hold is in
    /// use. After further updates the name may behave like any other unknown name, which a table
    /// can mistake for a known one.
    pub fn remove(&mut self, name: impl AsRef<[u8]>) -> Result<P::Update, Error> {
        self.set(name, &vec![None; self.widths.len()])
    }

    /// Makes all the changes of `batch` as one new version, or none of them.
    ///
    /// # Panics
    /// Panics if the batch is for another number of tables.
    pub fn update(&mut self, batch: &Batch) -> Result<P::Update, Error> {
        self.bounds(batch)?;
        if self.len() + batch.iter().filter(|row| !row.is_absent()).count() > MAX_NAMES {
            return Err(Error::TooManyNames);
        }
        let version = self.table(0).figures().version.load(Relaxed) + 1;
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
                    Some(deltas)
                } else {
                    self.state =
                        next.thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
                    self.capacity = next.capacity;
                    let _ = self.apply(&next.missed);
                    None
                }
            }
        };
        self.set_version(version);
        if self.next.is_none() && self.should_rebuild() {
            self.start_rebuild();
        }
        Ok(P::update(update))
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

    fn try_apply(&mut self, batch: &Batch) -> Result<Vec<P::Delta>, NeedsRebuild> {
        let bounds = self.bounds(batch).expect("`update` has checked every change");
        if self.has_room(batch) { self.state.apply(batch, &bounds) } else { Err(NeedsRebuild) }
    }

    /// Applies `batch` in place if possible, and otherwise builds new tables that include it.
    fn apply(&mut self, batch: &Batch) -> Option<Vec<P::Delta>> {
        if let Ok(deltas) = self.try_apply(batch) {
            return Some(deltas);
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
        self.capacity = capacity.max(MIN_CAPACITY);
        self.state = place(rows, &self.widths, self.capacity, self.reseeded());
        None
    }

    fn should_rebuild(&self) -> bool {
        let is_sparse = self.capacity > MIN_CAPACITY && self.len() < self.capacity / 4;
        is_sparse || self.state.is_crowded() || self.state.rows().all.is_mostly_garbage()
    }

    fn start_rebuild(&mut self) {
        let (rows, widths, builder) = (self.to_batch(), self.widths.clone(), self.reseeded());
        let capacity = with_headroom(rows.len());
        let thread = thread::Builder::new()
            .name("rebuild".into())
            .spawn(move || place(rows, &widths, capacity, builder));
        // If no thread can be started, the rebuild is put off until an update cannot do without it.
        self.next = thread.ok().map(|thread| Rebuild {
            thread,
            capacity,
            missed: Batch::new(self.widths.len()),
        });
    }

    fn reseeded(&self) -> Builder {
        self.builder.after(self.table(0).seed())
    }
}

/// Places `rows` under the first seed that suits them.
fn place<P: Placement>(rows: Batch, widths: &[CellBits], capacity: usize, builder: Builder) -> P {
    let (mut rows, kernel) = (Rows::new(rows), Kernel::detect());
    let random = std::iter::repeat_with(|| Builder::new().hashers()).flatten();
    for hasher in builder.hashers().chain(random) {
        let hashes = rows.all.iter().map(|row| kernel.hash(&hasher, row.name)).collect();
        match P::build(rows, (hasher, hashes), widths, capacity, builder) {
            Ok(placed) => return placed,
            Err(unplaced) => rows = unplaced,
        }
    }
    unreachable!("the iterator of random seeds never ends")
}

fn with_headroom(names: usize) -> usize {
    (names + names / 2).clamp(MIN_CAPACITY, MAX_NAMES)
}

impl<P: Placement> fmt::Debug for ControlOf<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Control").field("tables", &self.state.tables()).finish_non_exhaustive()
    }
}
