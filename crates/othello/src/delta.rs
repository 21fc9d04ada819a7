//! Deltas, which say what an update changes in a table. The crate's README gives their format.

use bytes::{Buf, BufMut};

use crate::error::Error;
use crate::hash::Hash;
use crate::stash::{self, Entry};
use crate::table::Table;

/// The changes that take a table from one version to the next. A delta holds no names.
#[derive(Clone, Debug, PartialEq)]
pub struct Delta {
    pub(crate) seed: u64,
    /// The version that the delta applies to.
    pub(crate) base: u64,
    /// The table's number of names after the delta.
    pub(crate) names: u32,
    /// The table's bound after the delta.
    pub(crate) bound: u32,
    steps: Vec<StoredStep>,
    /// The cell indexes of all `Flip` steps, concatenated.
    pub(crate) cells: Vec<u32>,
}

/// The change to one name. Readers see all of a step or none of it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Step<Cells> {
    Flip { mask: u32, cells: Cells },
    Stash { slot: u8, entry: Option<Entry> },
}

/// A step as a delta stores it. A `Flip` holds only the number of its cells.
type StoredStep = Step<u32>;

impl Delta {
    /// Starts an empty delta for the current version of `table`.
    pub(crate) fn new(table: &Table) -> Delta {
        let (seed, base, names, bound) =
            (table.seed(), table.version(), table.len() as u32, table.bound());
        Delta { seed, base, names, bound, steps: Vec::new(), cells: Vec::new() }
    }

    pub(crate) fn push(&mut self, step: Step<&[u32]>) {
        self.steps.push(match step {
            Step::Stash { slot, entry } => Step::Stash { slot, entry },
            Step::Flip { mask, cells } => {
                self.cells.extend_from_slice(cells);
                Step::Flip { mask, cells: cells.len() as u32 }
            }
        });
    }

    /// Adds the steps of `later`, a delta that was made next from the same version number.
    #[doc(hidden)]
    pub fn append(&mut self, mut later: Delta) {
        assert_eq!((self.seed, self.base), (later.seed, later.base));
        (self.names, self.bound) = (later.names, later.bound);
        self.steps.append(&mut later.steps);
        self.cells.append(&mut later.cells);
    }

    pub(crate) fn steps(&self) -> impl Iterator<Item = Step<&[u32]>> + Clone {
        let mut rest = &self.cells[..];
        self.steps.iter().map(move |&step| match step {
            Step::Stash { slot, entry } => Step::Stash { slot, entry },
            Step::Flip { mask, cells } => Step::Flip {
                mask,
                cells: rest.split_off(..cells as usize).expect("`push` stored these cells"),
            },
        })
    }

    /// Returns the delta as bytes. The bytes have no checksum, so the transport must protect them.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(24 + 4 * (self.steps.len() + self.cells.len()));
        out.put_u64_le(self.seed);
        out.put_u64_le(self.base);
        out.put_u32_le(self.names);
        out.put_u32_le(self.bound);
        for step in self.steps() {
            match step {
                Step::Flip { mask, cells } => {
                    put_varint(&mut out, cells.len() as u32);
                    put_varint(&mut out, mask);
                    cells.iter().for_each(|&cell| out.put_u32_le(cell));
                }
                Step::Stash { slot, entry } => {
                    out.put_slice(&[0, slot, entry.is_some().into()]);
                    if let Some(Entry { hash, value }) = entry {
                        out.put_u64_le(hash.to_bits());
                        out.put_u32_le(value);
                    }
                }
            }
        }
        out
    }

    /// Reads what [`to_bytes`](Self::to_bytes) wrote.
    pub fn from_bytes(mut bytes: &[u8]) -> Result<Delta, Error> {
        let (seed, base) = (bytes.try_get_u64_le()?, bytes.try_get_u64_le()?);
        let (names, bound) = (bytes.try_get_u32_le()?, bytes.try_get_u32_le()?);
        let mut delta = Delta { seed, base, names, bound, steps: Vec::new(), cells: Vec::new() };
        while !bytes.is_empty() {
            let step = match take_varint(&mut bytes)? {
                0 => take_stash(&mut bytes)?,
                cells => {
                    let mask = take_varint(&mut bytes)?;
                    for _ in 0..cells {
                        delta.cells.push(bytes.try_get_u32_le()?);
                    }
                    Step::Flip { mask, cells }
                }
            };
            delta.steps.push(step);
        }
        Ok(delta)
    }
}

fn take_stash(bytes: &mut &[u8]) -> Result<StoredStep, Error> {
    let slot = bytes.try_get_u8()?;
    let entry = match (usize::from(slot), bytes.try_get_u8()?) {
        (..stash::SLOTS, 0) => None,
        (..stash::SLOTS, 1) => Some(Entry {
            hash: Hash::from_bits(bytes.try_get_u64_le()?),
            value: bytes.try_get_u32_le()?,
        }),
        _ => return Err(Error::Damaged("a change to the stash is corrupt")),
    };
    Ok(Step::Stash { slot, entry })
}

fn put_varint(out: &mut Vec<u8>, mut number: u32) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

fn take_varint(bytes: &mut &[u8]) -> Result<u32, Error> {
    let mut number = 0;
    for shift in (0..32).step_by(7) {
        let byte = bytes.try_get_u8()?;
        number |= u32::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Ok(number);
        }
    }
    Err(Error::Damaged("a number is too long"))
}
