//! Computing the cells of a new table, by peeling its graph.
//!
//! Cells are the vertices of the graph, and each name is an edge between its two cells. A leaf
//! belongs to only one name, so it can be set last, to whatever that name needs. Removing leaves
//! until no edge remains gives an order, and the cells are set in the reverse of that order. Edges
//! that cannot be peeled remain because of cycles. One edge of each cycle goes to the stash, so a
//! cycle needs no second attempt with another seed.

mod graph;

use crate::atomic::Ordering::Relaxed;
use crate::cell_bits::CellBits;
use crate::cells::fill_with_noise;
use crate::hash::{Hash, Hasher};
use crate::pages::Pages;
use crate::prefetch::prefetch;
use crate::stash::{self, Entry};
use crate::table::Table;
use graph::Graph;

/// How many items ahead of its position a pass prefetches.
const PREFETCH_DISTANCE: usize = 32;

/// How many cells are searched for leaves at a time. The limit keeps the queue in the cache.
const SCAN_CELLS: u32 = 1 << 15;

/// The most stash slots that a new table uses. The other slots are left for later updates.
const MAX_STASHED: usize = stash::SLOTS / 4;

#[derive(Clone, Copy)]
struct Peeled {
    leaf: u32,
    parent: u32,
    edge: u32,
}

/// The part of building a table that depends only on the names. One plan serves any number of
/// tables.
pub(crate) struct Plan<'a> {
    hashes: &'a [Hash],
    half: u32,
    order: Vec<Peeled>,
    /// The edge that goes in each slot of the stash.
    pub stashed: Vec<u32>,
    /// Pairs of edges that have the same hash. The second edge of each pair is left out.
    pub duplicates: Vec<[u32; 2]>,
}

impl<'a> Plan<'a> {
    /// Peels the graph of `hashes`. Returns `None` if the graph has too many cycles.
    pub fn new(hashes: &'a [Hash], half: u32) -> Option<Self> {
        let order = Vec::with_capacity(hashes.len());
        let mut plan = Plan { hashes, half, order, stashed: Vec::new(), duplicates: Vec::new() };
        let mut words = Pages::zeroed(2 * half as usize);
        let (mut graph, mut queue) = (Graph::new(&mut words), Vec::new());
        let ends = |edge: u32| hashes[edge as usize].cells(half).map(|cell| cell as u32);
        for edge in 0..hashes.len() as u32 {
            if edge as usize + PREFETCH_DISTANCE < hashes.len() {
                ends(edge + PREFETCH_DISTANCE as u32)
                    .into_iter()
                    .for_each(|cell| graph.prefetch(cell));
            }
            graph.toggle(edge, ends(edge), 1);
        }
        for first in (0..2 * half).step_by(SCAN_CELLS as usize) {
            queue.extend(first..(2 * half).min(first + SCAN_CELLS));
            let mut leaves = 0;
            for at in 0..queue.len() {
                // This filter has no branch, because a CPU could not predict one.
                queue[leaves] = queue[at];
                leaves += usize::from(graph.degree(queue[at]) == 1);
            }
            queue.truncate(leaves);
            plan.peel(&mut graph, &mut queue);
        }

        let mut core = plan.unpeeled();
        core.sort_unstable_by_key(|&edge| (hashes[edge as usize], edge));
        let mut distinct = Vec::new();
        for same in core.chunk_by(|&x, &y| hashes[x as usize] == hashes[y as usize]) {
            distinct.push(same[0]);
            plan.duplicates.extend(same[1..].iter().map(|&duplicate| [same[0], duplicate]));
        }
        for &[_, duplicate] in &plan.duplicates {
            graph.toggle(duplicate, ends(duplicate), -1);
            queue.extend(ends(duplicate));
        }
        plan.peel(&mut graph, &mut queue);

        for edge in distinct {
            // An edge that is already peeled has an end of degree 0.
            if ends(edge).iter().all(|&end| graph.degree(end) > 0) {
                if plan.stashed.len() == MAX_STASHED {
                    return None;
                }
                plan.stashed.push(edge);
                graph.toggle(edge, ends(edge), -1);
                queue.extend(ends(edge));
                plan.peel(&mut graph, &mut queue);
            }
        }
        Some(plan)
    }

    /// Peels inwards from the leaves in `queue`, and empties the queue. The order is breadth first,
    /// so that the cache misses overlap.
    fn peel(&mut self, graph: &mut Graph, queue: &mut Vec<u32>) {
        let mut next = 0;
        while let Some(&leaf) = queue.get(next) {
            if let Some(&upcoming) = queue.get(next + PREFETCH_DISTANCE) {
                graph.prefetch(graph.only_edge(upcoming).1);
            }
            next += 1;
            if graph.degree(leaf) == 1 {
                let (edge, parent) = graph.only_edge(leaf);
                graph.toggle(edge, [leaf.min(parent), leaf.max(parent)], -1);
                self.order.push(Peeled { leaf, parent, edge });
                queue.push(parent);
                queue.truncate(queue.len() - usize::from(graph.degree(parent) != 1));
            }
        }
        queue.clear();
    }

    fn unpeeled(&self) -> Vec<u32> {
        if self.order.len() == self.hashes.len() {
            return Vec::new();
        }
        let mut peeled = vec![0u64; self.hashes.len().div_ceil(64)];
        for &Peeled { edge, .. } in &self.order {
            peeled[edge as usize / 64] |= 1 << (edge % 64);
        }
        let edges = 0..self.hashes.len() as u32;
        edges.filter(|&edge| peeled[edge as usize / 64] >> (edge % 64) & 1 == 0).collect()
    }

    /// Builds the table in which each edge has its entry of `values`.
    pub fn table(&self, hasher: Hasher, bits: CellBits, values: &[u32]) -> Table {
        // The cells start out random, and the root of each tree keeps its random value. The two
        // cells of an unknown name are nearly always in different trees, so its result is uniform.
        // If both are in one tree, the fingerprint randomizes the result.
        let table =
            Table::new(hasher, self.half, bits, |bytes| fill_with_noise(bytes, hasher.seed()));
        let mut pages = Pages::<u32>::zeroed(values.len());
        let sums = &mut *pages;
        for ((sum, value), hash) in sums.iter_mut().zip(values).zip(self.hashes) {
            *sum = value ^ hash.fingerprint();
        }
        for (at, peeled) in self.order.iter().enumerate().rev() {
            if let Some(upcoming) = self.order.get(at.wrapping_sub(PREFETCH_DISTANCE)) {
                prefetch(&sums[upcoming.edge as usize]);
                table.cells.prefetch(upcoming.leaf as usize);
                table.cells.prefetch(upcoming.parent as usize);
            }
            let [leaf, parent] =
                [peeled.leaf, peeled.parent].map(|cell| table.cells.get(cell as usize));
            table.cells.flip(peeled.leaf as usize, leaf ^ parent ^ sums[peeled.edge as usize]);
        }
        for (slot, &edge) in self.stashed.iter().enumerate() {
            let entry = Entry { hash: self.hashes[edge as usize], value: values[edge as usize] };
            table.stash.set(slot, Some(entry));
        }
        table.figures.names.store((values.len() - self.duplicates.len()) as u32, Relaxed);
        table
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// In theory, √(1 − c²) = 52% of the graphs are acyclic at the default size, where c is the
    /// number of names divided by `half`. If the seed fails to affect some part of a name, then
    /// some family of names gives 0% or 100%.
    #[test]
    fn graphs_are_acyclic_as_often_as_random_ones_on_every_family_of_names() {
        const NAMES: u64 = 1 << 13;
        let families: [fn(u64) -> Vec<u8>; 7] = [
            |i| i.to_be_bytes()[2..].into(),
            |i| i.to_be_bytes().into(),
            |i| i.to_le_bytes().into(),
            |i| (i << 24).to_be_bytes()[2..].into(),
            |i| (0x2001_0db8 << 96 | u128::from(i)).to_be_bytes().into(),
            |i| [(i % 128).to_be_bytes(), [7; 8], (i / 128).to_be_bytes()].concat(),
            |i| format!("/usr/share/doc/package-{i}/copyright").into(),
        ];
        for (family, name) in families.iter().enumerate() {
            let names: Vec<_> = (0..NAMES).map(name).collect();
            let acyclic = (0..400).map(Hasher::new).filter(|hasher| {
                let hashes: Vec<_> = names.iter().map(|name| hasher.hash(name)).collect();
                let plan = Plan::new(&hashes, (NAMES as f64 * 1.17) as u32);
                plan.is_some_and(|plan| plan.stashed.is_empty() && plan.duplicates.is_empty())
            });
            let acyclic = acyclic.count();
            assert!((170..260).contains(&acyclic), "family {family}: {acyclic} of 400");
        }
    }
}
