//! Measures lookups in a million names, against the length of a name, the width of a cell, the
//! number of threads and the rate of updates.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use othello::{Answer, Builder, CellBits, Delta, Writer};
use serde_json::{Value, json};

use crate::compare::{Candidate, Results, Workload, compare, mac, rounds, scatter};
use crate::control::Churn;

const NAMES: usize = 1_000_000;

fn exact(results: Results) -> Value {
    assert!(results.values().all(|measurement| measurement.wrong == Some(0.0)));
    json!(results)
}

fn fixed<const LEN: usize>(number: usize) -> [u8; LEN] {
    std::array::from_fn(|at| scatter(number).to_le_bytes()[at % 8])
}

pub fn by_length() -> Value {
    /// Makes a candidate, and leaks its workload and its table so that they outlive it.
    fn candidate<N: Clone + AsRef<[u8]> + Sync + 'static>(
        name: impl Fn(usize) -> N,
    ) -> Candidate<'static> {
        let workload = Box::leak(Box::new(Workload::new(NAMES, name, false)));
        workload.othello(Box::leak(Box::new(workload.table(Builder::new(), u32::MAX))), u32::MAX)
    }
    let file = |number| format!("/srv/files/{}/{:x}.dat", number % 1000, scatter(number));
    // The lengths are those of the forwarder's names.
    exact(compare(vec![
        ("MAC, 6 bytes", candidate(mac)),
        ("IPv4, 5 bytes", candidate(fixed::<5>)),
        ("IPv4 flow, 15 bytes", candidate(fixed::<15>)),
        ("IPv6, 17 bytes", candidate(fixed::<17>)),
        ("OpenFlow tuple, 45 bytes", candidate(fixed::<45>)),
        ("file name, about 35 bytes", candidate(file)),
    ]))
}

pub fn by_width() -> Value {
    let workload = Workload::new(NAMES, mac, false);
    let tables = ["16", "1", "2", "4", "8", "32"].map(|name| {
        let bits: CellBits = name.parse().unwrap();
        let mask = bits.values().min(256) - 1;
        (name, workload.table(Builder::new().cell_bits(bits), mask), mask)
    });
    exact(compare(
        tables.iter().map(|(name, table, mask)| (*name, workload.othello(table, *mask))).collect(),
    ))
}

pub fn by_threads() -> Value {
    let workload = Workload::new(NAMES, mac, false);
    let table = workload.table(Builder::new(), u32::MAX);
    let mut candidates = [(); 2].map(|()| workload.othello(&table, u32::MAX));
    json!(rounds(&["2", "1"], |at| {
        thread::scope(|scope| {
            let threads: Vec<_> = candidates[at..]
                .iter_mut()
                .map(|candidate| scope.spawn(|| candidate.turn()))
                .collect();
            threads.into_iter().map(|thread| thread.join().unwrap()).sum()
        })
    }))
}

/// Runs `read` while another thread applies one of `deltas` each millisecond.
fn during_updates<T>(writer: &mut Writer, deltas: &[Delta], read: impl FnOnce() -> T) -> T {
    // Relaxed: `done` carries no other data. The store after `read` is the partner of both loads.
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        let writing = scope.spawn(|| {
            let (start, mut outlasted_reads) = (Instant::now(), true);
            for (delta, due) in deltas.iter().zip(0..) {
                if !done.load(Ordering::Relaxed) {
                    thread::sleep(Duration::from_millis(due).saturating_sub(start.elapsed()));
                }
                outlasted_reads = done.load(Ordering::Relaxed);
                writer.apply(delta).unwrap();
            }
            outlasted_reads
        });
        let result = read();
        done.store(true, Ordering::Relaxed);
        assert!(writing.join().unwrap(), "the updates ran out before the reads");
        result
    })
}

pub fn under_updates() -> Value {
    // The names that are added, changed and removed are not the names that are looked up, but they
    // share components of the graph with them.
    let workload = Workload::new(NAMES, mac, false);
    let mut churn = Churn::new(NAMES, 50_000, CellBits::default());
    let mut writer = churn.copy();
    let table = writer.table().clone();
    let mut candidate = workload.othello(&table, u32::MAX);
    let mut deltas = |size: usize| {
        Vec::from_iter(
            (0..if size > 0 { 200 } else { 0 }).map(|_| churn.next(size).expect("no rebuild")),
        )
    };

    let sizes = [0, 100, 1000];
    let rates = rounds(&["0", "100000", "1000000"], |at| {
        during_updates(&mut writer, &deltas(sizes[at]), || candidate.turn())
    });
    let delays = sizes.map(|size| {
        let mut answers = [Answer::BUSY; 32];
        let time = |burst: &[_; 32]| {
            let start = Instant::now();
            table.get_batch(burst, &mut answers);
            start.elapsed().as_nanos() as u64
        };
        let bursts = workload.queries.as_chunks().0.iter().cycle().take(300_000);
        let mut delays: Vec<_> =
            during_updates(&mut writer, &deltas(size), || bursts.map(time).collect());
        delays.sort_unstable();
        let at = |share: f64| delays[(share * delays.len() as f64) as usize];
        json!({ "updates a second": 1000 * size, "median": at(0.5), "p99": at(0.99), "p99.9": at(0.999) })
    });
    let mut after = compare(vec![("", workload.othello(&table, u32::MAX))]);
    assert_eq!(after.pop().unwrap().1.wrong, Some(0.0));
    json!({ "by updates a second": rates, "nanoseconds for a burst of 32": delays })
}
