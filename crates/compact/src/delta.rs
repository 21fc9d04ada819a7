//! Deltas, which say what an update changes in a table. The crate's README gives their format.

use bytes::{Buf, BufMut};
use othello::parts::Readable;
use othello::{CellBits, Error};

use crate::table::Table;

/// The bit that marks the first word of a move. That of any other step is the index of a cell.
const MOVE: u32 = 1 << 31;

/// The changes that take a table from one version to the next. A delta holds no names.
#[derive(Clone, Debug, PartialEq)]
pub struct Delta {
    pub(crate) seed: u64,
    /// The version that the delta applies to.
    pub(crate) base: u64,
    /// The table's number of names and its bound after the delta.
    pub(crate) names: u32,
    pub(crate) bound: u32,
    pub(crate) bits: CellBits,
    /// The steps, encoded. They are always whole.
    steps: Vec<u8>,
}

/// Readers see all of a step or none of it.
#[derive(Clone, Copy)]
pub enum Step<'a> {
    /// Changes the value of one name.
    Set { cell: u32, contents: u32 },
    /// Gives some buckets other pilots, and takes their names to the cells that those pilots
    /// choose. No name's value changes, so a move is the same for every table of a control.
    Move { pilots: &'a [NewPilot], cells: &'a [Relocation] },
}

#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C, packed)]
pub struct NewPilot {
    pub bucket: u32,
    pub pilot: u8,
}

#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C, packed)]
pub struct Relocation {
    pub from: u32,
    pub to: u32,
}

impl Delta {
    /// Starts an empty delta for the current version of `table`.
    pub(crate) fn new(table: &Table) -> Delta {
        let (seed, base, names) = (table.seed(), table.version(), table.len() as u32);
        Delta {
            seed,
            base,
            names,
            bound: table.bound(),
            bits: table.cell_bits(),
            steps: Vec::new(),
        }
    }

    pub(crate) fn push(&mut self, step: Step) {
        match step {
            Step::Set { cell, contents } => {
                self.steps.put_u32_le(cell);
                self.steps.put_slice(&contents.to_le_bytes()[..self.bits.bytes(1)]);
            }
            Step::Move { pilots, cells } => {
                self.steps.put_u32_le(MOVE | (pilots.len() as u32) << 16 | cells.len() as u32);
                self.steps.put_slice(bytemuck::cast_slice(pilots));
                self.steps.put_slice(bytemuck::cast_slice(cells));
            }
        }
    }

    /// Adds the steps of `later`, a delta that was made next from the same version number.
    pub fn append(&mut self, mut later: Delta) {
        assert_eq!((self.seed, self.base), (later.seed, later.base));
        (self.names, self.bound) = (later.names, later.bound);
        self.steps.append(&mut later.steps);
    }

    pub(crate) fn steps(&self) -> impl Iterator<Item = Step<'_>> + Clone {
        let mut rest = &self.steps[..];
        std::iter::from_fn(move || take_step(&mut rest, self.bits))
    }

    /// Returns the delta as bytes. The bytes have no checksum, so the transport must protect them.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(25 + self.steps.len());
        [self.seed, self.base].into_iter().for_each(|number| out.put_u64_le(number));
        [self.names, self.bound].into_iter().for_each(|number| out.put_u32_le(number));
        out.put_u8(self.bits.get() as u8);
        out.put_slice(&self.steps);
        out
    }

    /// Reads what [`to_bytes`](Self::to_bytes) wrote.
    pub fn from_bytes(mut bytes: &[u8]) -> Result<Delta, Error> {
        let (seed, base) = (bytes.try_get_u64_le()?, bytes.try_get_u64_le()?);
        let (names, bound) = (bytes.try_get_u32_le()?, bytes.try_get_u32_le()?);
        let (bits, steps) = (CellBits::new(bytes.try_get_u8()?.into())?, bytes.into());
        while !bytes.is_empty() {
            take_step(&mut bytes, bits).ok_or(Error::Damaged("it is cut short"))?;
        }
        Ok(Delta { seed, base, names, bound, bits, steps })
    }
}

#[inline]
fn take_step<'a>(bytes: &mut &'a [u8], bits: CellBits) -> Option<Step<'a>> {
    let first = bytes.try_get_u32_le().ok()?;
    if first & MOVE == 0 {
        let contents = bytes
            .split_off(..bits.bytes(1))?
            .iter()
            .rfold(0, |word, &byte| word << 8 | u32::from(byte));
        return Some(Step::Set { cell: first, contents });
    }
    let pilots = bytes.split_off(..((first & !MOVE) >> 16) as usize * size_of::<NewPilot>())?;
    let cells = bytes.split_off(..(first & 0xffff) as usize * size_of::<Relocation>())?;
    Some(Step::Move { pilots: bytemuck::cast_slice(pilots), cells: bytemuck::cast_slice(cells) })
}
