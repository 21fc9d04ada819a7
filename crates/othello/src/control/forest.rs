//! The graph that updates walk. Its vertices are cells, its edges are names, and it has no cycle.
//!
//! XORing one mask into all cells on one side of an edge changes the value of that name only. Each
//! cell has a list of its edges. Those lists also find a name by its hash, so there is no separate
//! index.

use crate::hash::Hash;
use crate::pages::Pages;
use crate::prefetch::prefetch;

/// An edge's number plus one. Zero ends a list, so zeroed memory holds empty lists.
type Link = u32;

#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
struct Edge {
    hash: Hash,
    /// The next edge in the list of this edge's cell in A, and in the list of its cell in B.
    next: [Link; 2],
}

/// A breadth-first search from one end of an edge.
#[derive(Default)]
struct Search {
    cells: Vec<u32>,
    /// The edge by which each cell was reached. A forest has no cycle, so a search that never goes
    /// back along that edge visits no cell twice.
    came_by: Vec<Link>,
    /// How many of `cells` have had their edges followed.
    expanded: usize,
}

pub(super) struct Forest {
    half: u32,
    heads: Pages<Link>,
    edges: Pages<Edge>,
    searches: [Search; 2],
    /// The number of edges walked in searches. A high count reveals a degenerate graph.
    pub walked: usize,
}

impl Forest {
    /// Creates an empty forest for two arrays of `half` cells. It has room for `half` edges, which
    /// is more than a usable graph of that size can have.
    pub fn new(half: u32) -> Forest {
        let (heads, edges) = (Pages::zeroed(2 * half as usize), Pages::zeroed(half as usize));
        Forest { half, heads, edges, searches: Default::default(), walked: 0 }
    }

    #[inline]
    pub fn link(&mut self, edge: u32, hash: Hash) {
        let heads = &mut *self.heads;
        let next = hash.cells(self.half).map(|cell| std::mem::replace(&mut heads[cell], edge + 1));
        self.edges[edge as usize] = Edge { hash, next };
    }

    pub fn unlink(&mut self, edge: u32) {
        let (heads, edges) = (&mut *self.heads, &mut *self.edges);
        let Edge { hash, next } = edges[edge as usize];
        for (side, cell) in hash.cells(self.half).into_iter().enumerate() {
            let mut place = &mut heads[cell];
            while *place != edge + 1 {
                let before = *place as usize - 1;
                place = &mut edges[before].next[side];
                self.walked += 1;
            }
            *place = next[side];
        }
    }

    /// Returns the edge that has `hash`, if any, and the number of other edges that were passed.
    #[inline]
    pub fn find(&self, hash: Hash) -> (Option<u32>, usize) {
        let (edges, mut link, mut passed) = (&*self.edges, self.heads[hash.cells(self.half)[0]], 0);
        while link != 0 && edges[link as usize - 1].hash != hash {
            (link, passed) = (edges[link as usize - 1].next[0], passed + 1);
        }
        (link.checked_sub(1), passed)
    }

    /// Returns the cells on the smaller side of the name with `hash`. `edge` is the name's edge, or
    /// `None` if the name is not linked yet. Returns `None` if another path connects the name's two
    /// cells, because the name then has no separate sides.
    ///
    /// The two sides are searched in turns, so the cost depends on the smaller side. `on_cell` is
    /// called as soon as a cell is found, so that the caller can prefetch the cell.
    pub fn smaller_side(
        &mut self,
        hash: Hash,
        edge: Option<u32>,
        on_cell: impl Fn(usize),
    ) -> Option<&[u32]> {
        let (heads, edges, half) = (&*self.heads, &*self.edges, self.half);
        let ends = hash.cells(half).map(|cell| cell as u32);
        for (search, end) in self.searches.iter_mut().zip(ends) {
            search.cells.clear();
            search.came_by.clear();
            search.cells.push(end);
            search.came_by.push(edge.map_or(0, |edge| edge + 1));
            search.expanded = 0;
        }
        loop {
            // A tie goes to the end in B, because writing a cell of B holds no D1/D2 stripe.
            let smaller = usize::from(self.searches[1].cells.len() <= self.searches[0].cells.len());
            let search = &mut self.searches[smaller];
            let Some(&cell) = search.cells.get(search.expanded) else {
                return Some(&self.searches[smaller].cells);
            };
            let (side, came_by) = (usize::from(cell >= half), search.came_by[search.expanded]);
            search.expanded += 1;
            let mut link = heads[cell as usize];
            while link != 0 {
                let edge = &edges[link as usize - 1];
                if link != came_by {
                    let beyond = edge.hash.cells(half)[1 - side];
                    if beyond as u32 == ends[1 - smaller] {
                        return None;
                    }
                    prefetch(&heads[beyond]);
                    prefetch(&edges[edge.next[1 - side].saturating_sub(1) as usize]);
                    on_cell(beyond);
                    search.cells.push(beyond as u32);
                    search.came_by.push(link);
                }
                link = edge.next[side];
                self.walked += 1;
            }
        }
    }

    /// Prefetch stage 1: loads the heads of the edge lists at a name's two cells.
    #[inline]
    pub fn prefetch_heads(&self, hash: Hash) {
        let heads = &*self.heads;
        hash.cells(self.half).into_iter().for_each(|cell| prefetch(&heads[cell]));
    }

    /// Prefetch stage 2: loads the first edge of the list at each of a name's cells.
    #[inline]
    pub fn prefetch_edges(&self, hash: Hash) {
        let (heads, edges) = (&*self.heads, &*self.edges);
        for cell in hash.cells(self.half) {
            prefetch(&edges[heads[cell].saturating_sub(1) as usize]);
        }
    }

    /// Prefetch stage 3: loads the second edge of each list, and the head of the list at the far
    /// end of each first edge.
    #[inline]
    pub fn prefetch_beyond(&self, hash: Hash) {
        let (heads, edges) = (&*self.heads, &*self.edges);
        for (side, cell) in hash.cells(self.half).into_iter().enumerate() {
            let edge = &edges[heads[cell].saturating_sub(1) as usize];
            prefetch(&edges[edge.next[side].saturating_sub(1) as usize]);
            prefetch(&heads[edge.hash.cells(self.half)[1 - side]]);
        }
    }

    /// Prefetch stage 4: loads the edges and list heads that the loads of stage 3 point to.
    #[inline]
    pub fn prefetch_further(&self, hash: Hash) {
        let (heads, edges) = (&*self.heads, &*self.edges);
        let edge = |link: Link| &edges[link.saturating_sub(1) as usize];
        for (side, cell) in hash.cells(self.half).into_iter().enumerate() {
            let first = edge(heads[cell]);
            let second = edge(first.next[side]);
            prefetch(edge(heads[first.hash.cells(self.half)[1 - side]]));
            prefetch(edge(first.next[1 - side]));
            prefetch(edge(second.next[side]));
            prefetch(&heads[second.hash.cells(self.half)[1 - side]]);
        }
    }
}
