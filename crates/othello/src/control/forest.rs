//! The graph that updates walk: cells are its vertices, names its edges, and it has no cycle.
//!
//! XORing one mask into all cells on one side of an edge changes that name's value and no other's.
//! The lists of edges at each cell also find a name by its hash, so there is no separate index.

use crate::hash::Hash;
use crate::pages::Pages;
use crate::prefetch::prefetch;

/// An edge's number plus one, so that zeroed memory is empty lists.
type Link = u32;

#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
struct Edge {
    hash: Hash,
    /// The next edge at its cell in A, and at its cell in B.
    next: [Link; 2],
}

/// A breadth-first search from one end of an edge.
#[derive(Default)]
struct Search {
    cells: Vec<u32>,
    /// The edge by which each cell was reached. In a forest, not going back is all it takes.
    came_by: Vec<Link>,
    expanded: usize,
}

pub(super) struct Forest {
    half: u32,
    heads: Pages<Link>,
    edges: Pages<Edge>,
    searches: [Search; 2],
    /// The edges walked in searches, by which a degenerate graph is told.
    pub walked: usize,
}

impl Forest {
    /// A forest with room for an edge for each cell of one array, which is more than it can bear.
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

    /// The edge with this hash, and the number of edges passed over.
    #[inline]
    pub fn find(&self, hash: Hash) -> (Option<u32>, usize) {
        let (edges, mut link, mut passed) = (&*self.edges, self.heads[hash.cells(self.half)[0]], 0);
        while link != 0 && edges[link as usize - 1].hash != hash {
            (link, passed) = (edges[link as usize - 1].next[0], passed + 1);
        }
        (link.checked_sub(1), passed)
    }

    /// The cells on the smaller side of the name with `hash`, which is `edge` or not yet linked. There
    /// are no sides if its cells are already connected some other way.
    ///
    /// Both sides are searched in step, so the cost is that of the smaller. Each cell is `met` early,
    /// in time to be prefetched.
    pub fn smaller_side(
        &mut self,
        hash: Hash,
        edge: Option<u32>,
        met: impl Fn(usize),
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
            // A tie goes to B, whose cells can be written without holding a stripe.
            let behind = usize::from(self.searches[1].cells.len() <= self.searches[0].cells.len());
            let search = &mut self.searches[behind];
            let Some(&cell) = search.cells.get(search.expanded) else {
                return Some(&self.searches[behind].cells);
            };
            let (side, came_by) = (usize::from(cell >= half), search.came_by[search.expanded]);
            search.expanded += 1;
            let mut link = heads[cell as usize];
            while link != 0 {
                let edge = &edges[link as usize - 1];
                if link != came_by {
                    let beyond = edge.hash.cells(half)[1 - side];
                    if beyond as u32 == ends[1 - behind] {
                        return None;
                    }
                    prefetch(&heads[beyond]);
                    prefetch(&edges[edge.next[1 - side].saturating_sub(1) as usize]);
                    met(beyond);
                    search.cells.push(beyond as u32);
                    search.came_by.push(link);
                }
                link = edge.next[side];
                self.walked += 1;
            }
        }
    }

    /// Starts to load the lists at a name's cells.
    #[inline]
    pub fn prefetch_heads(&self, hash: Hash) {
        let heads = &*self.heads;
        hash.cells(self.half).into_iter().for_each(|cell| prefetch(&heads[cell]));
    }

    /// Once those are in: their first edges.
    #[inline]
    pub fn prefetch_edges(&self, hash: Hash) {
        let (heads, edges) = (&*self.heads, &*self.edges);
        for cell in hash.cells(self.half) {
            prefetch(&edges[heads[cell].saturating_sub(1) as usize]);
        }
    }

    /// Once those are in: what they lead to.
    #[inline]
    pub fn prefetch_beyond(&self, hash: Hash) {
        let (heads, edges) = (&*self.heads, &*self.edges);
        for (side, cell) in hash.cells(self.half).into_iter().enumerate() {
            let edge = &edges[heads[cell].saturating_sub(1) as usize];
            prefetch(&edges[edge.next[side].saturating_sub(1) as usize]);
            prefetch(&heads[edge.hash.cells(self.half)[1 - side]]);
        }
    }

    /// Once those are in: one step further.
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
