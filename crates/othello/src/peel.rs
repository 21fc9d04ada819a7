//! Solving for the cells.
//!
//! Cells are the vertices of a graph, and each name is an edge between its two. A leaf belongs to
//! one name alone, so it can be set last, to whatever that name needs. Peeling leaves off until
//! nothing is left gives an order in which to set every cell. What will not peel lies on a cycle;
//! one edge of each goes to the stash, so a cycle costs no second attempt.

use crate::atomic::Ordering::Relaxed;
use crate::hash::{Hash, Hasher, scramble};
use crate::lookup::prefetch;
use crate::pages::Pages;
use crate::stash::{self, Entry};
use crate::{CellBits, Table};

/// How far ahead of its position a pass prefetches.
const AHEAD: usize = 16;

/// A fresh table leaves most of the stash to later updates.
const MAX_STASHED: usize = stash::SLOTS / 4;

/// The edges at a vertex, XORed together: at a leaf, that is the one edge left.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
struct Vertex {
    degree: u32,
    edges: u32,
    neighbours: u32,
}

#[derive(Clone, Copy)]
struct Peeled {
    leaf: u32,
    parent: u32,
    edge: u32,
}

/// The part of construction that depends on the names alone, and so serves any number of tables.
pub(crate) struct Plan<'a> {
    hashes: &'a [Hash],
    half: u32,
    order: Vec<Peeled>,
    /// The edges left for the stash, by slot.
    pub stashed: Vec<u32>,
    /// Pairs of edges with one hash. The second of each is left out.
    pub twins: Vec<[u32; 2]>,
}

impl<'a> Plan<'a> {
    /// Peels the graph of `hashes`, unless it has too many cycles.
    pub fn new(hashes: &'a [Hash], half: u32) -> Option<Self> {
        let order = Vec::with_capacity(hashes.len());
        let mut plan = Plan { hashes, half, order, stashed: Vec::new(), twins: Vec::new() };
        let mut pages = Pages::<Vertex>::zeroed(2 * half as usize);
        let vertices = &mut *pages;
        for edge in 0..hashes.len() {
            if let Some(next) = hashes.get(edge + AHEAD) {
                next.cells(half).into_iter().for_each(|cell| prefetch(&vertices[cell]));
            }
            plan.toggle(vertices, edge as u32, 1);
        }
        let leaves = (0..2 * half).filter(|&cell| vertices[cell as usize].degree == 1).collect();
        plan.peel(vertices, leaves);

        let mut core = plan.unpeeled();
        core.sort_unstable_by_key(|&edge| (hashes[edge as usize], edge));
        let mut distinct = Vec::new();
        for same in core.chunk_by(|&x, &y| hashes[x as usize] == hashes[y as usize]) {
            distinct.push(same[0]);
            plan.twins.extend(same[1..].iter().map(|&twin| [same[0], twin]));
        }
        let cut = |twin: &[u32; 2]| plan.toggle(vertices, twin[1], -1);
        let ends = plan.twins.iter().flat_map(cut).collect();
        plan.peel(vertices, ends);

        for edge in distinct {
            let ends = hashes[edge as usize].cells(half);
            // A peeled edge has left one of its ends bare.
            if ends.iter().all(|&end| vertices[end].degree > 0) {
                if plan.stashed.len() == MAX_STASHED {
                    return None;
                }
                plan.stashed.push(edge);
                let ends = plan.toggle(vertices, edge, -1);
                plan.peel(vertices, ends.into());
            }
        }
        Some(plan)
    }

    /// Adds an edge to the graph or takes it out, and returns its ends.
    #[inline]
    fn toggle(&self, vertices: &mut [Vertex], edge: u32, change: i32) -> [u32; 2] {
        let [a, b] = self.hashes[edge as usize].cells(self.half).map(|cell| cell as u32);
        vertices[a as usize].toggle(edge, b, change);
        vertices[b as usize].toggle(edge, a, change);
        [a, b]
    }

    /// Peels from `queue` inwards. Going breadth first lets the cache misses overlap.
    fn peel(&mut self, vertices: &mut [Vertex], mut queue: Vec<u32>) {
        let mut next = 0;
        while let Some(&leaf) = queue.get(next) {
            if let Some(&soon) = queue.get(next + AHEAD) {
                let parent = vertices[soon as usize].neighbours;
                prefetch(vertices.as_ptr().wrapping_add(parent as usize));
            }
            if let Some(&later) = queue.get(next + 2 * AHEAD) {
                prefetch(&vertices[later as usize]);
            }
            next += 1;
            let Vertex { degree, edges: edge, neighbours: parent } = vertices[leaf as usize];
            if degree == 1 {
                vertices[leaf as usize].degree = 0;
                vertices[parent as usize].toggle(edge, leaf, -1);
                self.order.push(Peeled { leaf, parent, edge });
                if vertices[parent as usize].degree == 1 {
                    queue.push(parent);
                }
            }
        }
    }

    fn unpeeled(&self) -> Vec<u32> {
        if self.order.len() == self.hashes.len() {
            return Vec::new();
        }
        let mut peeled = vec![0u64; self.hashes.len().div_ceil(64)];
        for step in &self.order {
            peeled[step.edge as usize / 64] |= 1 << (step.edge % 64);
        }
        let edges = 0..self.hashes.len() as u32;
        edges.filter(|&edge| peeled[edge as usize / 64] >> (edge % 64) & 1 == 0).collect()
    }

    /// The table in which each edge has its entry of `values`.
    pub fn table(&self, hasher: Hasher, bits: CellBits, values: &[u32]) -> Table {
        // Each tree keeps the noise of its root. An unknown name nearly always spans two trees, so
        // its result is uniform; the fingerprint covers those that fall within one.
        let table = Table::new(hasher, self.half, bits, |bytes| {
            for (bytes, at) in bytes.chunks_mut(8).zip(0..) {
                bytes.copy_from_slice(&scramble(hasher.seed() ^ at).to_le_bytes()[..bytes.len()]);
            }
        });
        let mut pages = Pages::<u32>::zeroed(values.len());
        let sums = &mut *pages;
        for ((sum, value), hash) in sums.iter_mut().zip(values).zip(self.hashes) {
            *sum = value ^ hash.fingerprint();
        }
        for (at, step) in self.order.iter().enumerate().rev() {
            if let Some(soon) = self.order.get(at.wrapping_sub(AHEAD)) {
                prefetch(&sums[soon.edge as usize]);
                table.cells.prefetch(soon.leaf as usize);
                table.cells.prefetch(soon.parent as usize);
            }
            let [leaf, parent] =
                [step.leaf, step.parent].map(|cell| table.cells.get(cell as usize));
            table.cells.flip(step.leaf as usize, leaf ^ parent ^ sums[step.edge as usize]);
        }
        for (slot, &edge) in self.stashed.iter().enumerate() {
            let entry = Entry { hash: self.hashes[edge as usize], value: values[edge as usize] };
            table.stash.set(slot, Some(entry));
        }
        table.tally.names.store((values.len() - self.twins.len()) as u32, Relaxed);
        table
    }
}

impl Vertex {
    #[inline]
    fn toggle(&mut self, edge: u32, neighbour: u32, change: i32) {
        self.degree = self.degree.wrapping_add_signed(change);
        self.edges ^= edge;
        self.neighbours ^= neighbour;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Theory gives √(1 − c²) = 52% at the default size. A seed that does not reach all of a name
    /// gives 0% or 100% on some family.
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
                plan.is_some_and(|plan| plan.stashed.is_empty() && plan.twins.is_empty())
            });
            let acyclic = acyclic.count();
            assert!((170..260).contains(&acyclic), "family {family}: {acyclic} of 400");
        }
    }
}
