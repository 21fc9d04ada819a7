//! Cells in memory. Every access is a relaxed atomic of one size, which compiles to a plain move.
//! [`crate::guard`] orders the accesses.
#![allow(unsafe_code)]

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32};

use memmap2::MmapRaw;

use crate::cell_bits::{CellBits, with_bits};
use crate::pages;
use crate::prefetch::Prefetch;

const _: () = assert!(cfg!(target_endian = "little"), "images hold cells as memory does");

pub struct Cells {
    map: MmapRaw,
    start: usize,
    len: usize,
    bits: CellBits,
}

impl Cells {
    /// Makes `len` cells, whose bytes `fill` writes. Cells are packed from the low bit up,
    /// little-endian.
    pub fn new(len: usize, bits: CellBits, fill: impl FnOnce(&mut [u8])) -> Self {
        let (mut map, bytes) = pages::map(bits.bytes(len));
        fill(&mut map[bytes.clone()]);
        Cells { map: map.into(), start: bytes.start, len, bits }
    }

    pub fn bits(&self) -> CellBits {
        self.bits
    }

    /// Returns a view of the cells, for a loop that knows their width.
    #[inline(always)]
    pub fn view<const BITS: u32>(&self) -> View<'_, BITS> {
        assert_eq!(BITS, self.bits.get());
        View { base: self.map.as_mut_ptr().wrapping_add(self.start), _cells: self }
    }

    #[inline]
    pub fn get(&self, index: usize) -> u32 {
        assert!(index < self.len);
        // SAFETY: the index was just checked.
        with_bits!(self.bits, BITS => unsafe { self.view::<BITS>().get(index) })
    }

    /// The XOR of two cells.
    #[inline(always)]
    pub fn xor(&self, [a, b]: [usize; 2]) -> u32 {
        assert!(a.max(b) < self.len);
        // SAFETY: both indexes were just checked.
        with_bits!(self.bits, BITS => unsafe { self.view::<BITS>().get(a) ^ self.view::<BITS>().get(b) })
    }

    /// Appends the bytes of the cells to `out`, in the form that [`new`](Self::new) takes.
    pub fn write(&self, out: &mut Vec<u8>) {
        with_bits!(self.bits, BITS => {
            const UNIT: u32 = if BITS < 8 { 8 } else { BITS };
            let units = View::<UNIT> { base: self.view::<BITS>().base, _cells: self };
            let start = out.len();
            out.resize(start + self.bits.bytes(self.len), 0);
            for (index, bytes) in out[start..].chunks_exact_mut(UNIT as usize / 8).enumerate() {
                // SAFETY: `out` has as many bytes as the cells, and narrow cells are read by the
                // byte.
                let unit = unsafe { units.get(index) };
                bytes.copy_from_slice(&unit.to_le_bytes()[..bytes.len()]);
            }
        });
    }

    /// XORs `mask` into a cell. There is one writer, so this needs no read-modify-write
    /// instruction.
    #[inline]
    pub fn flip(&self, index: usize, mask: u32) {
        assert!(index < self.len);
        let mask = mask & self.bits.mask();
        // SAFETY: the index was just checked.
        with_bits!(self.bits, BITS => unsafe { self.view::<BITS>().flip(index, mask) });
    }

    /// Moves a cell's cache line to the writer's core, by writing the value that the cell already
    /// has.
    #[inline]
    pub fn claim(&self, index: usize) {
        self.flip(index, 0);
    }

    /// Hints that a cell is about to be used.
    #[inline]
    pub fn prefetch(&self, index: usize) {
        with_bits!(self.bits, BITS => self.view::<BITS>().prefetch(Prefetch::L2, index));
    }
}

#[derive(Clone, Copy)]
pub struct View<'a, const BITS: u32> {
    base: *mut u8,
    _cells: &'a Cells,
}

impl<const BITS: u32> View<'_, BITS> {
    const MASK: u32 = u32::MAX >> (32 - BITS);

    /// Skips `count` cells. `count` must be a multiple of eight, so that the rest start at a byte.
    #[inline(always)]
    pub fn skip(self, count: usize) -> Self {
        debug_assert!(count.is_multiple_of(8));
        View { base: self.locate(count).0, ..self }
    }

    /// The address of a cell, and its shift within that byte.
    #[inline(always)]
    fn locate(self, index: usize) -> (*mut u8, usize) {
        if BITS >= 8 {
            (self.base.wrapping_add(index * (BITS as usize / 8)), 0)
        } else {
            let bit = index * BITS as usize;
            (self.base.wrapping_add(bit / 8), bit % 8)
        }
    }

    /// # Safety
    /// `index` is less than the number of cells.
    #[inline(always)]
    pub unsafe fn get(self, index: usize) -> u32 {
        let (cell, shift) = self.locate(index);
        // SAFETY: the cell is inside the mapping, which is page-aligned, and is only ever accessed
        // atomically and at this size.
        unsafe {
            match BITS {
                32 => AtomicU32::from_ptr(cell.cast()).load(Relaxed),
                16 => AtomicU16::from_ptr(cell.cast()).load(Relaxed).into(),
                _ => u32::from(AtomicU8::from_ptr(cell).load(Relaxed)) >> shift & Self::MASK,
            }
        }
    }

    /// # Safety
    /// `index` is less than the number of cells.
    #[inline(always)]
    unsafe fn flip(self, index: usize, mask: u32) {
        let (cell, shift) = self.locate(index);
        // SAFETY: the caller promises that the cell is inside the mapping. The mapping is
        // page-aligned, and the cell is only ever accessed atomically and at this size.
        unsafe {
            match BITS {
                32 => AtomicU32::from_ptr(cell.cast()).store(self.get(index) ^ mask, Relaxed),
                16 => {
                    AtomicU16::from_ptr(cell.cast()).store((self.get(index) ^ mask) as u16, Relaxed)
                }
                _ => {
                    let byte = AtomicU8::from_ptr(cell);
                    byte.store(byte.load(Relaxed) ^ (mask << shift) as u8, Relaxed);
                }
            }
        }
    }

    #[inline(always)]
    pub fn prefetch(self, into: Prefetch, index: usize) {
        into.fetch(self.locate(index).0);
    }
}
