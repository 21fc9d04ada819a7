//! The measurements of `concise bench`: Othello's lookups against other tables and against two bare
//! memory reads, and the rate of the poll loop.

mod compare;
mod poll;

pub use compare::Results;

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use anyhow::{Result, ensure};
use dpdk::Eal;
use dpdk::peers::{Cuckoo, Efd};
use model::layout::{Layout, Table};
use othello::Builder;
use serde::Serialize;

use compare::{Workload, compare, mac};

/// Returns the DPDK memory that a run with `names` names needs, in megabytes.
pub fn megabytes(names: usize) -> usize {
    64 + names * 120 / (1 << 20)
}

/// A MAC that is hashed as one 64-bit word, which is the fastest key for hashbrown.
#[derive(PartialEq, Eq)]
struct Key([u8; 6]);

impl Hash for Key {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        let [a, b, c, d, e, f] = self.0;
        hasher.write_u64(u64::from_le_bytes([a, b, c, d, e, f, 0, 0]));
    }
}

#[derive(Serialize)]
pub struct Report {
    pub names: usize,
    /// The kernel and the prefetch that the table chose.
    pub kernel: String,
    /// Lookups in a random order, which gains the least from a cache.
    pub lookups: Results,
    pub skewed_lookups: Results,
    /// Forwarding of 64-byte frames between ports in memory.
    pub forwarding: Results,
}

pub fn run(eal: &Arc<Eal>, layout: Layout, names: usize, with_efd: bool) -> Result<Report> {
    let [even, skewed] = [false, true].map(|skewed| Workload::new(names, mac, skewed));
    let table = even.table(Builder::new(), u32::MAX);
    let compact = (layout == Layout::Compact).then(|| even.compact());
    let map: hashbrown::HashMap<_, _> =
        even.entries().map(|(&name, value)| (Key(name), value)).collect();
    let cuckoo = Arc::new(Cuckoo::new(eal, names, even.entries())?);
    let efd = with_efd.then(|| Efd::new(eal, names, even.entries())).transpose()?;

    let measure = |workload: &Workload<[u8; 6]>| {
        let all = usize::MAX;
        let by_map = |names: &[[u8; 6]], values: &mut [Option<u8>]| {
            names
                .iter()
                .zip(values)
                .for_each(|(name, value)| *value = map.get(&Key(*name)).copied());
        };
        let by_cuckoo = |names: &[_], values: &mut [_]| cuckoo.look_up(names, values);
        let is_value = |got, value| got == usize::from(value);
        let mut candidates = vec![
            ("othello", workload.othello(&table, u32::MAX)),
            ("two reads", workload.limit(&table)),
            (
                "hashbrown",
                workload.candidate::<32, _>(
                    (map.allocation_size(), all),
                    None,
                    by_map,
                    |got, value| got == Some(value),
                ),
            ),
            (
                "rte_hash",
                workload
                    .candidate::<64, _>((cuckoo.bytes, all), 0, by_cuckoo, is_value)
                    .or(workload.candidate::<32, _>((cuckoo.bytes, all), 0, by_cuckoo, is_value)),
            ),
        ];
        candidates.splice(
            ..0,
            compact.iter().map(|table| (layout.name(), workload.ours(table.borrowed(), u32::MAX))),
        );
        if let Some(efd) = &efd {
            let by_efd = |names: &[_], values: &mut [_]| efd.look_up(names, values);
            candidates.push((
                "rte_efd",
                workload.candidate::<32, _>((0, all), 0, by_efd, |got, value| got == value),
            ));
        }
        let mut results = compare(candidates);
        // Most of rte_efd's memory serves only updates, and DPDK does not say how much, so no size
        // is reported.
        results.get_mut("rte_efd").into_iter().for_each(|efd| efd.bytes = None);
        for (candidate, measurement) in &results {
            ensure!(measurement.wrong == Some(0.0), "{candidate} gave wrong answers");
        }
        Ok(results)
    };
    let (lookups, skewed_lookups) = (measure(&even)?, measure(&skewed)?);
    drop((map, efd, skewed));
    let tables: Vec<_> = compact.into_iter().chain([Table::Othello(table)]).collect();
    Ok(Report {
        names,
        kernel: tables[0].describe_kernel(),
        lookups,
        skewed_lookups,
        forwarding: poll::compare(eal, tables, cuckoo, even.queries)?,
    })
}
