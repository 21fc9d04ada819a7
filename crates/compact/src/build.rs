//! Placing all the names of a new table.
//!
//! The buckets are placed from the largest down, each under the first pilot that gives all its
//! names free cells. So the hard buckets meet an empty table. The few for which no pilot is clear
//! are then added name by name, as an update would add them.

use othello::CellBits;
use othello::parts::{Hash, Hasher, Pages, fill_with_noise, prefetch};

use crate::occupancy::{MAX_BUCKET, Occupancy, Tenant, are_apart};
use crate::shape::Shape;
use crate::table::Table;
use crate::writer::set;

/// How many names, and how many buckets, a pass prefetches ahead of its position.
const NAMES_AHEAD: usize = 32;
const BUCKETS_AHEAD: usize = 12;

/// How many pilots are tried together, so that their reads overlap.
const PILOTS_A_ROUND: u8 = 8;

/// The names, sorted by bucket.
struct Buckets {
    names: Pages<Tenant>,
    /// The index of each bucket's first name, and then the number of names.
    starts: Pages<u32>,
}

impl Buckets {
    fn sort(hashes: &[Hash], shape: Shape) -> Buckets {
        let mut sorted = Buckets {
            names: Pages::zeroed(hashes.len()),
            starts: Pages::zeroed(shape.buckets as usize + 1),
        };
        let (names, starts) = (&mut *sorted.names, &mut *sorted.starts);
        let bucket = |at: usize| hashes.get(at).map_or(0, |&hash| shape.bucket(hash) as usize);
        for at in 0..hashes.len() {
            prefetch(&starts[bucket(at + NAMES_AHEAD)]);
            starts[bucket(at)] += 1;
        }
        // Each count becomes its bucket's end, and then falls to its start as the names are put in.
        (1..starts.len()).for_each(|at| starts[at] += starts[at - 1]);
        for at in (0..hashes.len()).rev() {
            prefetch(&starts[bucket(at.wrapping_sub(2 * NAMES_AHEAD))]);
            prefetch(
                names
                    .as_ptr()
                    .wrapping_add(starts[bucket(at.wrapping_sub(NAMES_AHEAD))] as usize)
                    .wrapping_sub(1),
            );
            starts[bucket(at)] -= 1;
            names[starts[bucket(at)] as usize] = Tenant::new(hashes[at], at as u32);
        }
        sorted
    }

    #[inline]
    fn get(&self, bucket: usize) -> &[Tenant] {
        self.starts
            .get(bucket..bucket + 2)
            .map_or(&[], |ends| &self.names[ends[0] as usize..ends[1] as usize])
    }

    /// Finds a pilot for each bucket that fits without an eviction.
    fn pilots(&self, shape: Shape) -> Vec<Option<u8>> {
        // Each bucket is listed under its size, with the index of its first name.
        let mut by_size = vec![Vec::new(); MAX_BUCKET + 1];
        for (bucket, ends) in (0u32..).zip(self.starts.windows(2)) {
            by_size
                .get_mut((ends[1] - ends[0]) as usize)
                .into_iter()
                .for_each(|list| list.push([bucket, ends[0]]));
        }
        let (mut pilots, mut taken) = (
            vec![None; shape.buckets as usize],
            Pages::<u64>::zeroed(shape.cells as usize / 64 + 1),
        );
        let (all, taken) = (&*self.names, &mut *taken);
        for (size, list) in by_size.iter().enumerate().skip(1).rev() {
            for (at, &[bucket, start]) in list.iter().enumerate() {
                list.get(at + BUCKETS_AHEAD)
                    .into_iter()
                    .for_each(|&[_, start]| prefetch(&all[start as usize]));
                let names = &all[start as usize..][..size];
                let Some(pilot) = first_clear_pilot(shape, names, taken) else { continue };
                pilots[bucket as usize] = Some(pilot);
                names
                    .iter()
                    .map(|name| shape.cell(name.hash, pilot))
                    .for_each(|cell| taken[cell as usize / 64] |= 1 << (cell % 64));
            }
        }
        pilots
    }
}

#[inline]
fn first_clear_pilot(shape: Shape, names: &[Tenant], taken: &[u64]) -> Option<u8> {
    for first in (0..=u8::MAX).step_by(PILOTS_A_ROUND.into()) {
        let mut clear = (1u64 << PILOTS_A_ROUND) - 1;
        for name in names {
            for step in 0..PILOTS_A_ROUND {
                let cell = shape.cell(name.hash, first + step);
                clear &= !((taken[cell as usize / 64] >> (cell % 64) & 1) << step);
            }
        }
        while clear != 0 {
            let pilot = first + clear.trailing_zeros() as u8;
            if are_apart(shape, names, pilot) {
                return Some(pilot);
            }
            clear &= clear - 1;
        }
    }
    None
}

/// Places the names with `hashes`, unless they need another seed. Also returns the pairs of names
/// that have one hash, of which the second is left out.
pub fn place(hashes: Vec<Hash>, shape: Shape) -> Option<(Occupancy, Vec<[u32; 2]>)> {
    let buckets = Buckets::sort(&hashes, shape);
    drop(hashes);
    let (pilots, mut occupancy, mut duplicates) =
        (buckets.pilots(shape), Occupancy::new(shape), Vec::new());
    for (bucket, pilot) in pilots.iter().enumerate() {
        if let Some(&Some(pilot)) = pilots.get(bucket + BUCKETS_AHEAD) {
            buckets
                .get(bucket + BUCKETS_AHEAD)
                .iter()
                .for_each(|name| occupancy.prefetch_cell(shape.cell(name.hash, pilot)));
        }
        pilot.iter().for_each(|&pilot| occupancy.settle(buckets.get(bucket), pilot));
    }
    let left = (0..pilots.len()).filter(|&bucket| pilots[bucket].is_none());
    for &name in left.flat_map(|bucket| buckets.get(bucket)) {
        match occupancy.find(name.hash) {
            Some(first) => duplicates.push([first, name.row]),
            None => drop(occupancy.add(name).ok()?),
        }
    }
    Some((occupancy, duplicates))
}

/// Builds the table in which each name has the entry of `values` at its row. Free cells hold noise.
pub fn table(occupancy: &Occupancy, hasher: Hasher, bits: CellBits, values: &[u32]) -> Table {
    let table = Table::new(hasher, occupancy.shape, &occupancy.pilots, bits, |bytes| {
        fill_with_noise(bytes, hasher.seed())
    });
    let mut ahead = occupancy.tenants().skip(NAMES_AHEAD);
    for (cell, tenant) in (0..).zip(occupancy.tenants()) {
        ahead
            .next()
            .flatten()
            .into_iter()
            .for_each(|upcoming| prefetch(&values[upcoming.row as usize]));
        tenant.into_iter().for_each(|name| {
            set(table.cells(), cell, values[name.row as usize] ^ name.hash.fingerprint())
        });
    }
    table
}
