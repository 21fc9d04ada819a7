//! Cells for loom, which must own each atomic. They stand in for those of `raw.rs`.
#![allow(unsafe_code)]

use crate::atomic::AtomicU32;
use crate::atomic::Ordering::Relaxed;
use crate::cell_bits::CellBits;

pub struct Cells(Vec<AtomicU32>, CellBits);

#[derive(Clone, Copy)]
pub struct View<'a, const BITS: u32>(&'a [AtomicU32]);

impl Cells {
    pub fn new(len: usize, bits: CellBits, _fill: impl FnOnce(&mut [u8])) -> Self {
        Cells((0..len).map(|_| AtomicU32::new(0)).collect(), bits)
    }

    pub fn bits(&self) -> CellBits {
        self.1
    }

    pub fn view<const BITS: u32>(&self) -> View<'_, BITS> {
        View(&self.0)
    }

    pub fn get(&self, index: usize) -> u32 {
        self.0[index].load(Relaxed)
    }

    pub fn xor(&self, [a, b]: [usize; 2]) -> u32 {
        self.get(a) ^ self.get(b)
    }

    pub fn flip(&self, index: usize, mask: u32) {
        self.0[index].store(self.get(index) ^ mask, Relaxed);
    }

    pub fn claim(&self, _index: usize) {}

    pub fn write(&self, _out: &mut Vec<u8>) {
        unreachable!("no model takes an image")
    }

    pub fn prefetch(&self, _index: usize) {}
}

impl<const BITS: u32> View<'_, BITS> {
    pub fn skip(self, count: usize) -> Self {
        View(&self.0[count..])
    }

    pub unsafe fn get(self, index: usize) -> u32 {
        self.0[index].load(Relaxed)
    }

    pub fn prefetch(self, _into: crate::prefetch::Prefetch, _index: usize) {}
}
