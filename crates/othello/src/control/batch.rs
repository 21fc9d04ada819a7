//! Batches of changes, and the rows that they consist of.

use crate::error::Error;

/// The stored form of `None`. It is above every bound, so in the stash it reads as unknown.
const ABSENT: u32 = u32::MAX;

/// A span locates a name in `Batch::bytes`. This many low bits hold the name's length, and the
/// other bits hold its offset.
const LEN_BITS: u32 = 24;

/// Changes to make at once. Each change is a name with its new value in every table. A later change
/// to a name overrides an earlier one.
///
/// A [`Control`](super::Control) also stores its own names in a batch, and reuses the rows of
/// removed names.
#[derive(Clone, Debug)]
pub struct Batch {
    bytes: Vec<u8>,
    spans: Vec<u64>,
    values: Vec<u32>,
    /// The number of tables, and so the number of values in each row.
    pub(super) width: usize,
    /// The number of bytes that no span covers any more.
    garbage: usize,
}

impl Batch {
    /// Creates an empty batch for a control that has `tables` tables.
    pub fn new(tables: usize) -> Batch {
        Batch {
            bytes: Vec::new(),
            spans: Vec::new(),
            values: Vec::new(),
            width: tables,
            garbage: 0,
        }
    }

    /// Gives `name` these values, one for each table. `None` leaves the name out of that table. If
    /// every value is `None`, the name is removed.
    ///
    /// # Panics
    /// Panics if the number of values differs from the number of tables.
    pub fn push(&mut self, name: impl AsRef<[u8]>, values: &[Option<u32>]) -> Result<(), Error> {
        assert_eq!(values.len(), self.width, "one value for each table");
        if name.as_ref().len() >> LEN_BITS != 0 {
            return Err(Error::NameTooLong);
        }
        let span = self.store(name.as_ref());
        self.spans.push(span);
        // `u32::MAX` is lowered by one, so that it is refused as too wide and not read as `ABSENT`.
        self.values
            .extend(values.iter().map(|value| value.map_or(ABSENT, |value| value.min(ABSENT - 1))));
        Ok(())
    }

    /// The number of changes.
    pub fn len(&self) -> usize {
        self.spans.len()
    }

    /// Whether there are no changes.
    pub fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    /// The changes, in order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = Row<'_>> + Clone {
        (0..self.len()).map(|index| self.row(index))
    }

    /// The change at `index`.
    ///
    /// # Panics
    /// Panics if `index` is out of range.
    #[inline]
    pub fn row(&self, index: usize) -> Row<'_> {
        Row {
            name: &self.bytes[range(self.spans[index])],
            values: &self.values[index * self.width..][..self.width],
        }
    }

    /// A copy of the changes at the indexes in `range`.
    #[doc(hidden)]
    pub fn slice(&self, range: std::ops::Range<usize>) -> Batch {
        Batch::collect(self.width, range.map(|index| self.row(index)))
    }

    fn store(&mut self, name: &[u8]) -> u64 {
        self.bytes.extend_from_slice(name);
        ((self.bytes.len() - name.len()) as u64) << LEN_BITS | name.len() as u64
    }

    pub(super) fn append(&mut self, row: Row) {
        let span = self.store(row.name);
        self.spans.push(span);
        self.values.extend_from_slice(row.values);
    }

    pub(super) fn set_values(&mut self, index: usize, values: &[u32]) {
        self.values[index * self.width..][..self.width].copy_from_slice(values);
    }

    pub(super) fn replace(&mut self, index: usize, row: Row) {
        let old = range(self.spans[index]);
        if old.len() == row.name.len() {
            self.bytes[old].copy_from_slice(row.name);
        } else {
            self.garbage += old.len();
            self.spans[index] = self.store(row.name);
        }
        self.set_values(index, row.values);
    }

    pub(super) fn is_mostly_garbage(&self) -> bool {
        self.garbage > (self.bytes.len() / 2).max(1 << 20)
    }

    pub(super) fn prefetch(&self, index: usize) {
        crate::prefetch::prefetch(self.spans.as_ptr().wrapping_add(index));
        crate::prefetch::prefetch(self.values.as_ptr().wrapping_add(index * self.width));
    }

    pub(super) fn collect<'a>(width: usize, rows: impl Iterator<Item = Row<'a>>) -> Batch {
        let mut batch = Batch::new(width);
        rows.for_each(|row| batch.append(row));
        batch
    }
}

#[inline]
fn range(span: u64) -> std::ops::Range<usize> {
    let start = (span >> LEN_BITS) as usize;
    start..start + (span & ((1 << LEN_BITS) - 1)) as usize
}

/// A name and its values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Row<'a> {
    pub(super) name: &'a [u8],
    pub(super) values: &'a [u32],
}

impl<'a> Row<'a> {
    /// The name.
    pub fn name(self) -> &'a [u8] {
        self.name
    }

    /// The name's value in each table.
    pub fn values(self) -> impl ExactSizeIterator<Item = Option<u32>> + Clone + 'a {
        self.values.iter().map(|&value| (value != ABSENT).then_some(value))
    }

    /// The name's value in the table with index `table`.
    ///
    /// # Panics
    /// Panics if there is no such table.
    pub fn value(self, table: usize) -> Option<u32> {
        Some(self.values[table]).filter(|&value| value != ABSENT)
    }

    #[doc(hidden)]
    pub fn is_absent(self) -> bool {
        self.values.iter().all(|&value| value == ABSENT)
    }
}
