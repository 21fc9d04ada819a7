//! Measures the control side: a table's memory, its construction and its updates.

use std::time::Instant;

use othello::{Batch, Builder, CellBits, Control, Delta, Table, Update, Writer};
use serde_json::{Value, json};

use crate::compare::{Spread, mac};

pub fn seconds<T>(work: impl FnOnce() -> T) -> f64 {
    let start = Instant::now();
    let _result = work();
    start.elapsed().as_secs_f64()
}

pub fn routes(names: usize, tables: usize) -> Batch {
    let mut batch = Batch::new(tables);
    (0..names).for_each(|number| {
        batch.push(mac(number), &vec![Some(number as u32 % 256); tables]).unwrap()
    });
    batch
}

/// A table with some names that never change, and others under churn. The updates take turns to
/// remove the oldest of those others, add a new one, and change the value of a random one.
pub struct Churn {
    control: Control,
    moving: std::ops::Range<usize>,
    rng: fastrand::Rng,
    turn: usize,
}

impl Churn {
    pub fn new(steady: usize, moving: usize, bits: CellBits) -> Churn {
        let mut control = Control::new(Builder::new(), &[bits]);
        let _ = control.update(&routes(steady + moving, 1)).unwrap();
        Churn {
            control,
            moving: steady..steady + moving,
            rng: fastrand::Rng::with_seed(1),
            turn: 0,
        }
    }

    pub fn copy(&self) -> Writer {
        Writer::new(Table::from_bytes(&self.control.table(0).to_bytes()).unwrap())
    }

    fn batch(&mut self, size: usize) -> Batch {
        let mut batch = Batch::new(1);
        for _ in 0..size {
            self.turn += 1;
            let (number, value) = match self.turn % 3 {
                0 => (self.moving.next().unwrap(), None),
                1 => (self.rng.usize(self.moving.clone()), Some(self.rng.u32(..256))),
                _ => {
                    self.moving.end += 1;
                    (self.moving.end - 1, Some(self.rng.u32(..256)))
                }
            };
            batch.push(mac(number), &[value]).unwrap();
        }
        batch
    }

    fn update(&mut self, batch: &Batch) -> Option<Delta> {
        let Update::Deltas(mut deltas) = self.control.update(batch).unwrap() else { return None };
        deltas.pop()
    }

    /// Makes the next `size` updates. Returns their delta, or `None` if they needed a rebuild.
    pub fn next(&mut self, size: usize) -> Option<Delta> {
        let batch = self.batch(size);
        self.update(&batch)
    }
}

/// Measures the rows of the paper's table of memory sizes. A table's size does not depend on the
/// kind of name, so MACs stand in for every kind.
pub fn memory() -> Value {
    let rows = [
        ("MAC", 700_000, 4, 2.34, 1.0),
        ("MAC", 5_000_000, 8, 2.34, 16.0),
        ("MAC", 30_000_000, 8, 2.34, 96.0),
        ("IPv4", 1_000_000, 4, 2.34, 1.5),
        ("IPv6", 2_000_000, 8, 2.08, 4.0),
        ("OpenFlow", 300_000, 8, 2.34, 1.0),
        ("OpenFlow", 1_400_000, 16, 2.34, 8.0),
        ("file name", 359_194, 4, 2.34, 0.5),
    ];
    let row = |(kind, names, bits, cells, theirs): (&str, usize, u32, f64, f64)| {
        let builder =
            Builder::new().cell_bits(CellBits::new(bits).unwrap()).cells_per_name(cells).unwrap();
        let table = builder
            .build((0..names).map(|number| (mac(number), number as u32 % (1 << bits))))
            .unwrap();
        let ours = (table.size() as f64 / f64::from(1 << 20) * 1000.0).round() / 1000.0;
        json!({ "kind": kind, "names": names, "actions": 1 << bits, "cells a name": cells, "our MiB": ours, "the paper's MiB": theirs })
    };
    rows.map(row).into()
}

pub fn construction() -> Value {
    let table = |(names, rounds): (usize, usize)| {
        let entries: Vec<_> = (0..names).map(|number| (mac(number), number as u32 % 256)).collect();
        let build =
            || Builder::new().build(entries.iter().map(|(name, value)| (name, *value))).unwrap();
        json!({ "names": names, "million a second": (0..rounds).map(|_| names as f64 / seconds(build) / 1e6).collect::<Spread>() })
    };
    let control = |tables: usize| {
        let (batch, widths) = (routes(1_000_000, tables), vec![CellBits::default(); tables]);
        let load = || Control::new(Builder::new(), &widths).update(&batch).unwrap();
        json!({ "switches": tables, "seconds": (0..7).map(|_| seconds(load)).collect::<Spread>() })
    };
    let tables = [(1_000_000, 11), (4_000_000, 5), (30_000_000, 3)].map(table);
    json!({ "a table alone": tables, "a controller of a million names": ([1, 8].map(control)) })
}

pub fn updates() -> Value {
    const A_ROUND: usize = 600_000;
    let mut churn = Churn::new(0, 1_000_000, CellBits::default());
    let (mut writer, mut rebuilds, mut stashed) = (churn.copy(), 0, 0);
    let rates = [(1000, 11), (1, 3)].map(|(size, rounds)| {
        let round = |_| {
            let batches: Vec<_> = (0..A_ROUND / size).map(|_| churn.batch(size)).collect();
            let (mut deltas, mut rebuilt) = (Vec::with_capacity(batches.len()), false);
            let worked_out = seconds(|| deltas.extend(batches.iter().map(|batch| churn.update(batch))));
            let applied = seconds(|| {
                for delta in &deltas {
                    (rebuilt, rebuilds) = (rebuilt || delta.is_none(), rebuilds + usize::from(delta.is_none()));
                    delta.iter().filter(|_| !rebuilt).for_each(|delta| writer.apply(delta).unwrap());
                    stashed = stashed.max(writer.table().stashed());
                }
            });
            if rebuilt {
                writer = churn.copy();
            }
            [worked_out, applied].map(|time| A_ROUND as f64 / time / 1e6)
        };
        let rounds: Vec<_> = (0..rounds).map(round).collect();
        let [control, apply] = [0, 1].map(|side| rounds.iter().map(|round| round[side]).collect::<Spread>());
        json!({ "batch": size, "million a second worked out": control, "million a second applied": apply })
    });
    assert!(churn.control.iter().all(|row| writer.table().get(row.name()) == row.value(0)));

    let sizes = [(300_000, 8), (1_400_000, 16)].map(|(names, bits)| {
        let mut churn = Churn::new(0, names, CellBits::new(bits).unwrap());
        let [add, change] = [names..names + 3000, 0..3000].map(|numbers| {
            let mut batch = Batch::new(1);
            numbers.for_each(|number| {
                batch
                    .push(mac(number), &[Some(((number * 40_503 + 1) % (1 << bits)) as u32)])
                    .unwrap()
            });
            8 * churn.update(&batch).expect("no rebuild").to_bytes().len() / batch.len()
        });
        json!({ "names": names, "cell bits": bits, "add": add, "change": change })
    });
    json!({ "rates": rates, "adds": churn.turn / 3, "rebuilds": rebuilds, "most in the stash": stashed, "bits an update": sizes })
}
