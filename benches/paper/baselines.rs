//! Compares Othello with the paper's other baselines, which are written from the paper's
//! description, and with the static retrieval crate `csf`.

use std::hash::BuildHasher;

use csf::GetSize;
use hashbrown::DefaultHashBuilder;
use othello::Builder;
use serde_json::{Value, json};

use crate::compare::{Candidate, Workload, compare, mac};

type Macs = Workload<[u8; 6]>;

/// Bloom filters of one size, which share a name's hashes.
struct Filters<const HASHES: usize> {
    hasher: DefaultHashBuilder,
    words: Vec<u64>,
    /// The number of bits in each filter.
    bits: usize,
}

impl<const HASHES: usize> Filters<HASHES> {
    fn new(count: usize, bits: usize) -> Self {
        Filters { hasher: Default::default(), words: vec![0; (count * bits).div_ceil(64)], bits }
    }

    fn places(&self, name: &[u8; 6]) -> [usize; HASHES] {
        let mut rng = fastrand::Rng::with_seed(self.hasher.hash_one(name));
        std::array::from_fn(|_| rng.usize(..self.bits))
    }

    fn insert(&mut self, filter: usize, name: &[u8; 6]) {
        for bit in self.places(name).map(|place| filter * self.bits + place) {
            self.words[bit / 64] |= 1 << (bit % 64);
        }
    }

    fn contains(&self, filter: usize, places: &[usize; HASHES]) -> bool {
        places
            .iter()
            .map(|place| filter * self.bits + place)
            .all(|bit| self.words[bit / 64] >> (bit % 64) & 1 == 1)
    }
}

/// Makes a candidate from a table that looks up one name at a time.
fn singly<'a>(
    workload: &'a Macs,
    bytes: usize,
    get: impl Fn(&[u8; 6]) -> u8 + Send + 'a,
) -> Candidate<'a> {
    let look_up = move |names: &[_], values: &mut [u8]| {
        names.iter().zip(values).for_each(|(name, value)| *value = get(name))
    };
    workload.candidate::<32, _>((bytes, 1 << 20), 0, look_up, |got, value| got == value)
}

/// BUFFALO has a Bloom filter for each action, with the paper's 8 hashes and 46 bits a name. The
/// first filter that contains a name gives its action.
fn buffalo(workload: &Macs) -> Candidate<'_> {
    let mut filters = Filters::<8>::new(256, 46 * workload.names.len() / 256);
    workload.entries().for_each(|(name, value)| filters.insert(value.into(), name));
    singly(workload, 8 * filters.words.len(), move |name| {
        let places = filters.places(name);
        (0..=u8::MAX).find(|&value| filters.contains(value.into(), &places)).unwrap_or(0)
    })
}

/// Orthogonal Bloom filters have a filter for each bit of the action, which holds the half of the
/// names that have that bit set. With 16 hashes, and 24 bits for each name in a filter, fewer than
/// the paper's 0.01% of answers are wrong.
fn orthogonal(workload: &Macs) -> Candidate<'_> {
    let mut filters = Filters::<16>::new(8, 24 * workload.names.len() / 2);
    for (name, value) in workload.entries() {
        (0..8).filter(|bit| value >> bit & 1 == 1).for_each(|bit| filters.insert(bit, name));
    }
    singly(workload, 8 * filters.words.len(), move |name| {
        let places = filters.places(name);
        (0..8).fold(0, |value, bit| value | u8::from(filters.contains(bit, &places)) << bit)
    })
}

fn binary_search(workload: &Macs) -> Candidate<'_> {
    let key =
        |&[a, b, c, d, e, f]: &[u8; 6], value| u64::from_be_bytes([a, b, c, d, e, f, 0, value]);
    let mut keys: Vec<_> = workload.entries().map(|(name, value)| key(name, value)).collect();
    keys.sort_unstable();
    singly(workload, 8 * keys.len(), move |name| {
        keys[keys.partition_point(|&other| other < key(name, 0))] as u8
    })
}

fn retrieval(workload: &Macs) -> Candidate<'_> {
    let key = |&[a, b, c, d, e, f]: &[u8; 6]| u64::from_le_bytes([a, b, c, d, e, f, 0, 0]);
    let (keys, values): (Vec<_>, Vec<_>) =
        workload.entries().map(|(name, value)| (key(name), value)).unzip();
    let map =
        csf::ls::Map::try_with_conf_kv_bpv(&keys, &values, 8, csf::ls::MapConf::new()).unwrap();
    singly(workload, map.size_bytes(), move |name| map.get(&key(name)) as u8)
}

pub fn measure() -> Value {
    let measure = |names: usize| {
        let workload = Workload::new(names, mac, false);
        let table = workload.table(Builder::new(), u32::MAX);
        let results = compare(vec![
            ("othello", workload.othello(&table, u32::MAX)),
            ("two reads", workload.limit(&table)),
            ("csf", retrieval(&workload)),
            ("binary search", binary_search(&workload)),
            ("orthogonal Bloom filters", orthogonal(&workload)),
            ("BUFFALO", buffalo(&workload)),
        ]);
        assert!(results.values().take(4).all(|exact| exact.wrong == Some(0.0)));
        json!({ "names": names, "lookups": results })
    };
    [65_536, 1_000_000, 5_000_000, 30_000_000].map(measure).into()
}
