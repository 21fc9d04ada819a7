//! The graph as it is stored during peeling, in one word for each cell.
//!
//! A word holds the cell's degree, the XOR of its edges' numbers, and the XOR of those edges' far
//! ends. At a leaf the two XORs give the one remaining edge, so no edge lists are needed.

use std::collections::HashMap;

use crate::limits::MAX_NAMES;
use crate::prefetch::prefetch;

/// A word holds, from the low bit up: the far end's index in its own array, the edge, the degree.
const EDGE_SHIFT: u32 = 31;
const DEGREE_SHIFT: u32 = 60;
const _: () = assert!(MAX_NAMES <= 1 << (DEGREE_SHIFT - EDGE_SHIFT));

/// The greatest degree that a word can hold. Only a name that is repeated often exceeds it.
const MAX_DEGREE: u64 = u64::MAX >> DEGREE_SHIFT;

pub(super) struct Graph<'a> {
    words: &'a mut [u64],
    half: u32,
    /// The amount by which each cell's degree exceeds [`MAX_DEGREE`].
    excess: HashMap<u32, u32>,
}

impl<'a> Graph<'a> {
    /// Creates a graph without edges in `words`, which must all be zero.
    pub fn new(words: &'a mut [u64]) -> Self {
        Graph { half: (words.len() / 2) as u32, words, excess: HashMap::new() }
    }

    /// Returns the degree of `cell`, capped at [`MAX_DEGREE`].
    #[inline]
    pub fn degree(&self, cell: u32) -> u64 {
        self.words[cell as usize] >> DEGREE_SHIFT
    }

    /// Returns the edge at `leaf`, and that edge's far end. The result is meaningless for a cell
    /// that is not a leaf.
    #[inline]
    pub fn only_edge(&self, leaf: u32) -> (u32, u32) {
        let word = self.words[leaf as usize] & !(MAX_DEGREE << DEGREE_SHIFT);
        let far_array = if leaf < self.half { self.half } else { 0 };
        ((word >> EDGE_SHIFT) as u32, far_array + (word & ((1 << EDGE_SHIFT) - 1)) as u32)
    }

    /// Adds the edge between the cells `a` of A and `b` of B if `change` is 1. Removes that edge if
    /// `change` is -1.
    #[inline(always)]
    pub fn toggle(&mut self, edge: u32, [a, b]: [u32; 2], change: i32) {
        for (cell, far) in [(a, b - self.half), (b, a)] {
            let spilled = self.degree(cell) == MAX_DEGREE && self.spill(cell, change);
            let degree_change = i64::from(if spilled { 0 } else { change }) << DEGREE_SHIFT;
            let word = &mut self.words[cell as usize];
            *word ^= u64::from(edge) << EDGE_SHIFT | u64::from(far);
            *word = word.wrapping_add_signed(degree_change);
        }
    }

    /// Adds `change` to the excess of a cell whose word holds [`MAX_DEGREE`]. Returns false if the
    /// excess would become negative, in which case the word must take the change.
    #[cold]
    fn spill(&mut self, cell: u32, change: i32) -> bool {
        let excess = self.excess.entry(cell).or_default();
        excess.checked_add_signed(change).map(|changed| *excess = changed).is_some()
    }

    /// Prefetches the word of `cell`, which may be out of range.
    #[inline]
    pub fn prefetch(&self, cell: u32) {
        prefetch(self.words.as_ptr().wrapping_add(cell as usize));
    }
}
