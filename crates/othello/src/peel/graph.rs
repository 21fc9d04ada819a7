//! The graph while it is peeled, in one word for each cell.
//!
//! A word holds the cell's degree, and the XOR of its edges' numbers and of their far ends. At a leaf
//! that is the one edge left, so no lists are needed.

use std::collections::HashMap;

use crate::limits::MAX_NAMES;
use crate::prefetch::prefetch;

/// From the low bit up: the far end's index in its own array, the edge, the degree.
const EDGE_SHIFT: u32 = 31;
const DEGREE_SHIFT: u32 = 60;
const _: () = assert!(MAX_NAMES <= 1 << (DEGREE_SHIFT - EDGE_SHIFT));

/// The greatest degree that a word holds. Only a name that is repeated often goes beyond.
const FULL: u64 = u64::MAX >> DEGREE_SHIFT;

pub(super) struct Graph<'a> {
    words: &'a mut [u64],
    half: u32,
    /// By how much the degree of a cell exceeds [`FULL`].
    excess: HashMap<u32, u32>,
}

impl<'a> Graph<'a> {
    /// A graph without edges, in `words` that are zero.
    pub fn new(words: &'a mut [u64]) -> Self {
        Graph { half: (words.len() / 2) as u32, words, excess: HashMap::new() }
    }

    /// The degree, or [`FULL`] if it is greater.
    #[inline]
    pub fn degree(&self, cell: u32) -> u64 {
        self.words[cell as usize] >> DEGREE_SHIFT
    }

    /// The edge at a leaf, and its far end. For another cell they mean nothing.
    #[inline]
    pub fn only_edge(&self, leaf: u32) -> (u32, u32) {
        let word = self.words[leaf as usize] & !(FULL << DEGREE_SHIFT);
        let far_array = if leaf < self.half { self.half } else { 0 };
        ((word >> EDGE_SHIFT) as u32, far_array + (word & ((1 << EDGE_SHIFT) - 1)) as u32)
    }

    /// Adds an edge between a cell of A and one of B, or with a `change` of -1 takes it out.
    #[inline(always)]
    pub fn toggle(&mut self, edge: u32, [a, b]: [u32; 2], change: i32) {
        for (cell, far) in [(a, b - self.half), (b, a)] {
            let full = self.degree(cell) == FULL && self.spill(cell, change);
            let step = i64::from(if full { 0 } else { change }) << DEGREE_SHIFT;
            let word = &mut self.words[cell as usize];
            *word ^= u64::from(edge) << EDGE_SHIFT | u64::from(far);
            *word = word.wrapping_add_signed(step);
        }
    }

    /// Books the change of a full cell's degree, unless it makes the cell less than full.
    #[cold]
    fn spill(&mut self, cell: u32, change: i32) -> bool {
        let excess = self.excess.entry(cell).or_default();
        excess.checked_add_signed(change).map(|changed| *excess = changed).is_some()
    }

    /// Any number will do for `cell`.
    #[inline]
    pub fn prefetch(&self, cell: u32) {
        prefetch(self.words.as_ptr().wrapping_add(cell as usize));
    }
}
