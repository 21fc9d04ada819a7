//! Which name has which cell, and the search for the pilots that make room for another name.
//!
//! A new name takes its cell if that is free. Otherwise its bucket gets a pilot that evicts little,
//! and the evicted buckets are placed in turn. A small bucket is much easier to place than a large
//! one, so evicting a bucket costs the square of its size. A bucket moves at most once for one new
//! name, so the chain cannot go round in a circle.

use arrayvec::ArrayVec;
use othello::parts::{Hash, NeedsRebuild, Pages, prefetch};

use crate::delta::{NewPilot, Relocation, Step};
use crate::shape::Shape;

/// The most names in a bucket, and the most buckets that one new name may move. Only names that
/// were chosen to collide reach either limit.
pub const MAX_BUCKET: usize = 24;
const MAX_MOVED: usize = 1000;

/// The cost of a cell whose bucket must not be evicted.
const FIXED: u8 = u8::MAX;

/// How many pilots are tried together.
const PILOTS_A_ROUND: usize = 32;

/// Stands for no cell.
const NOWHERE: u32 = u32::MAX;

/// A name in its cell, or on its way to another.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub struct Tenant {
    pub hash: Hash,
    /// The name's index among the rows or the entries.
    pub row: u32,
    /// In a cell, this is the cell of the next name of the bucket, so that a bucket is a ring. For
    /// a name that is on its way, it is the cell that the name has left.
    link: u32,
}

type Bucket = ArrayVec<Tenant, MAX_BUCKET>;

pub struct Occupancy {
    pub shape: Shape,
    pub pilots: Pages<u8>,
    /// For each bucket, one of its cells plus one, or zero if the bucket is empty.
    heads: Pages<u32>,
    /// For each cell, the cost of evicting its bucket, or zero if the cell is free.
    costs: Pages<u8>,
    tenants: Pages<Tenant>,
    /// The buckets that wait for a pilot, and the moves that the last new name caused.
    evicted: Vec<Bucket>,
    new_pilots: Vec<NewPilot>,
    relocations: Vec<Relocation>,
    /// The cells that are `FIXED` until the new name is in, with their true costs.
    fixed: Vec<(u32, u8)>,
}

impl Tenant {
    pub fn new(hash: Hash, row: u32) -> Tenant {
        Tenant { hash, row, link: NOWHERE }
    }
}

impl Occupancy {
    pub fn new(shape: Shape) -> Occupancy {
        let (buckets, cells) = (shape.buckets as usize, shape.cells as usize);
        Occupancy {
            shape,
            pilots: Pages::zeroed(buckets),
            heads: Pages::zeroed(buckets),
            costs: Pages::zeroed(cells),
            tenants: Pages::zeroed(cells),
            evicted: Vec::new(),
            new_pilots: Vec::new(),
            relocations: Vec::new(),
            fixed: Vec::new(),
        }
    }

    /// The cell that a name has, or would have under its bucket's present pilot.
    #[inline]
    pub fn cell(&self, hash: Hash) -> u32 {
        self.shape.cell(hash, self.pilots[self.shape.bucket(hash) as usize])
    }

    #[inline]
    pub fn find(&self, hash: Hash) -> Option<u32> {
        let cell = self.cell(hash) as usize;
        let tenant = &self.tenants[cell];
        (self.costs[cell] != 0 && tenant.hash == hash).then_some(tenant.row)
    }

    /// The name in each cell.
    pub fn tenants(&self) -> impl Iterator<Item = Option<&Tenant>> + Clone {
        self.tenants.iter().zip(&*self.costs).map(|(tenant, &cost)| (cost != 0).then_some(tenant))
    }

    /// Takes out the bucket that has `first` among its cells.
    #[inline]
    fn lift(&mut self, first: u32, bucket: &mut Bucket) {
        let (tenants, costs, mut cell) = (&*self.tenants, &mut *self.costs, first);
        loop {
            let tenant = tenants[cell as usize];
            bucket.push(Tenant { link: cell, ..tenant });
            (costs[cell as usize], cell) = (0, tenant.link);
            if cell == first {
                return;
            }
        }
    }

    /// Takes out the names that share the bucket of `hash`.
    #[inline]
    fn lift_neighbours(&mut self, hash: Hash, bucket: &mut Bucket) {
        let head = std::mem::take(&mut self.heads[self.shape.bucket(hash) as usize]);
        head.checked_sub(1).into_iter().for_each(|cell| self.lift(cell, bucket));
    }

    /// Puts the names of a bucket in the cells that `pilot` chooses, which must be free.
    #[inline]
    pub fn settle(&mut self, bucket: &[Tenant], pilot: u8) {
        let (Some(last), shape) = (bucket.last(), self.shape) else { return };
        let (index, mut link) = (shape.bucket(last.hash) as usize, shape.cell(last.hash, pilot));
        (self.pilots[index], self.heads[index]) = (pilot, link + 1);
        let (tenants, costs, cost) =
            (&mut *self.tenants, &mut *self.costs, bucket.len().pow(2).min(FIXED.into()) as u8);
        for tenant in bucket {
            let cell = shape.cell(tenant.hash, pilot);
            (tenants[cell as usize], costs[cell as usize], link) =
                (Tenant { link, ..*tenant }, cost, cell);
        }
    }

    pub fn remove(&mut self, hash: Hash) {
        let mut bucket = Bucket::new();
        self.lift_neighbours(hash, &mut bucket);
        bucket.retain(|tenant| tenant.hash != hash);
        self.settle(&bucket, self.pilots[self.shape.bucket(hash) as usize]);
    }

    /// Gives a new name a cell, and returns the move that makes room for it, if one is needed.
    /// After an error the occupancy must not be changed any more, and may fail to find some names.
    pub fn add(&mut self, new: Tenant) -> Result<Option<Step<'_>>, NeedsRebuild> {
        let (is_free, mut bucket) = (self.costs[self.cell(new.hash) as usize] == 0, Bucket::new());
        self.lift_neighbours(new.hash, &mut bucket);
        bucket.try_push(new).or(Err(NeedsRebuild))?;
        if is_free {
            self.settle(&bucket, self.pilots[self.shape.bucket(new.hash) as usize]);
            return Ok(None);
        }
        self.new_pilots.clear();
        self.relocations.clear();
        self.place(&bucket)?;
        while let Some(bucket) = self.evicted.pop() {
            self.place(&bucket)?;
        }
        self.fixed.drain(..).for_each(|(cell, cost)| self.costs[cell as usize] = cost);
        Ok(Some(Step::Move { pilots: &self.new_pilots, cells: &self.relocations }))
    }

    /// Settles a bucket under a cheap pilot, and evicts the buckets that are in its way.
    fn place(&mut self, bucket: &[Tenant]) -> Result<(), NeedsRebuild> {
        // A pilot this cheap nearly always exists, and the limit rules most others out early.
        let likely = (bucket.len().pow(2) * 7 / 10) as u32;
        let pilot = self.cheap_pilot(bucket, likely).or_else(|| self.cheap_pilot(bucket, u32::MAX));
        let pilot = pilot.filter(|_| self.new_pilots.len() < MAX_MOVED).ok_or(NeedsRebuild)?;
        let shape = self.shape;
        let cells = bucket.iter().map(|tenant| shape.cell(tenant.hash, pilot));
        cells.clone().for_each(|cell| prefetch(&self.tenants[cell as usize]));
        for cell in cells.clone() {
            if self.costs[cell as usize] != 0 {
                let mut victim = Bucket::new();
                self.lift(cell, &mut victim);
                self.evicted.push(victim);
            }
        }
        self.settle(bucket, pilot);
        self.new_pilots.push(NewPilot { bucket: shape.bucket(bucket[0].hash), pilot });
        for (tenant, to) in bucket.iter().zip(cells) {
            self.fixed.push((to, std::mem::replace(&mut self.costs[to as usize], FIXED)));
            self.relocations.extend(
                (![NOWHERE, to].contains(&tenant.link))
                    .then_some(Relocation { from: tenant.link, to }),
            );
        }
        Ok(())
    }

    /// A pilot under which `bucket` evicts little, at a cost of no more than `limit`.
    fn cheap_pilot(&self, bucket: &[Tenant], mut limit: u32) -> Option<u8> {
        let (shape, costs, mut best) = (self.shape, &*self.costs, None);
        let present = self.pilots[shape.bucket(bucket[0].hash) as usize];
        // A pilot that evicts half as much as it places is good enough. The search starts at the
        // present pilot, under which the fewest names have to move.
        let enough = bucket.len().pow(2) as u32 / 2;
        for first in (0..256).step_by(PILOTS_A_ROUND) {
            // Each candidate is its cost so far, shifted left by a byte, plus its pilot.
            let mut candidates: [u32; PILOTS_A_ROUND] =
                std::array::from_fn(|at| u32::from(present.wrapping_add((first + at) as u8)));
            let mut len = PILOTS_A_ROUND;
            for tenant in bucket {
                let mut met = [0; PILOTS_A_ROUND];
                for (cost, &candidate) in met.iter_mut().zip(&candidates[..len]) {
                    *cost = costs[shape.cell(tenant.hash, candidate as u8) as usize];
                }
                // This filter has no branch, because a CPU could not predict one.
                for at in 0..std::mem::take(&mut len) {
                    let candidate = candidates[at % PILOTS_A_ROUND]
                        + (u32::from(met[at % PILOTS_A_ROUND]) << 8);
                    candidates[len % PILOTS_A_ROUND] = candidate;
                    len += usize::from(
                        (candidate >> 8 <= limit) & (met[at % PILOTS_A_ROUND] != FIXED),
                    );
                }
            }
            for &candidate in &candidates[..len] {
                if candidate >> 8 <= limit && are_apart(shape, bucket, candidate as u8) {
                    best = Some(candidate as u8);
                    let Some(less) = (candidate >> 8).checked_sub(1) else { return best };
                    limit = less;
                }
            }
            if best.is_some() && limit < enough {
                break;
            }
        }
        best
    }

    /// Prefetches what a change to a name reads. Each `stage`, from 0 to 3, follows the indexes
    /// that the stage before it has fetched.
    #[inline(always)]
    pub fn prefetch(&self, hash: Hash, stage: usize) {
        let (bucket, tenants) = (self.shape.bucket(hash) as usize, &*self.tenants);
        if stage == 0 {
            prefetch(&self.pilots[bucket]);
            return prefetch(&self.heads[bucket]);
        }
        let neighbour = (1..stage)
            .fold(self.heads[bucket].saturating_sub(1), |cell, _| tenants[cell as usize].link);
        self.prefetch_cell(neighbour);
        if stage == 1 {
            self.prefetch_cell(self.cell(hash));
        }
    }

    #[inline(always)]
    pub fn prefetch_cell(&self, cell: u32) {
        prefetch(self.tenants.as_ptr().wrapping_add(cell as usize));
        prefetch(self.costs.as_ptr().wrapping_add(cell as usize));
    }
}

/// Whether the names of a bucket all get different cells under `pilot`.
#[inline]
pub fn are_apart(shape: Shape, bucket: &[Tenant], pilot: u8) -> bool {
    let cell = |tenant: &Tenant| shape.cell(tenant.hash, pilot);
    (1..bucket.len())
        .all(|at| bucket[..at].iter().all(|earlier| cell(earlier) != cell(&bucket[at])))
}
