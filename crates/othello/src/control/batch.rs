use crate::error::Error;

/// Stands for `None` among values. It is above every bound, so in the stash it reads as unknown.
const ABSENT: u32 = u32::MAX;

/// A span's low bits are its length.
const LEN_BITS: u32 = 24;

/// Changes to make at once: names, each with its new value in every table. A later change to a name
/// overrides an earlier one.
///
/// It is also how a [`Control`](super::Control) stores its names: end to end, in rows that it reuses.
#[derive(Clone, Debug)]
pub struct Batch {
    bytes: Vec<u8>,
    spans: Vec<u64>,
    values: Vec<u32>,
    pub(super) width: usize,
    /// Bytes that no span covers any more.
    garbage: usize,
}

impl Batch {
    /// An empty batch for a control with this many tables.
    pub fn new(tables: usize) -> Batch {
        Batch {
            bytes: Vec::new(),
            spans: Vec::new(),
            values: Vec::new(),
            width: tables,
            garbage: 0,
        }
    }

    /// Gives `name` these values, one for each table. `None` leaves it out of a table, and all `None`
    /// removes it.
    ///
    /// # Panics
    /// If the number of values is not that of the tables.
    pub fn push(&mut self, name: impl AsRef<[u8]>, values: &[Option<u32>]) -> Result<(), Error> {
        assert_eq!(values.len(), self.width, "one value for each table");
        if name.as_ref().len() >> LEN_BITS != 0 {
            return Err(Error::NameTooLong);
        }
        let span = self.store(name.as_ref());
        self.spans.push(span);
        // The greatest value must be refused as too wide, not taken for an absent one.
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
    /// If there is none.
    #[inline]
    pub fn row(&self, index: usize) -> Row<'_> {
        Row {
            name: &self.bytes[range(self.spans[index])],
            values: &self.values[index * self.width..][..self.width],
        }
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

    /// Its value in each table.
    pub fn values(self) -> impl ExactSizeIterator<Item = Option<u32>> + Clone + 'a {
        self.values.iter().map(|&value| (value != ABSENT).then_some(value))
    }

    /// Its value in one table.
    ///
    /// # Panics
    /// If there is no such table.
    pub fn value(self, table: usize) -> Option<u32> {
        Some(self.values[table]).filter(|&value| value != ABSENT)
    }

    pub(super) fn is_absent(self) -> bool {
        self.values.iter().all(|&value| value == ABSENT)
    }
}
