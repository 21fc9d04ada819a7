//! Updates to a million MACs, from the control to a copy of its table.
//!
//! `cargo bench -p othello --bench update`

use othello::{Batch, Builder, CellBits, Control, Table, Update, Writer};
use support::{mac, seconds, spread};

mod support;

const NAMES: u64 = 1_000_000;
const UPDATES_A_ROUND: usize = 600_000;
const ROUNDS: usize = 9;

fn main() {
    let mut control = Control::new(Builder::new(), &[CellBits::default()]);
    let mut load = Batch::new(1);
    (0..NAMES).for_each(|number| load.push(mac(number), &[Some(0)]).unwrap());
    let _ = control.update(&load).unwrap();
    let copy =
        |control: &Control| Writer::new(Table::from_bytes(&control.table(0).to_bytes()).unwrap());
    let mut writer = copy(&control);

    // In turn the oldest name goes, a new one comes, and one of the others moves.
    let mut rng = fastrand::Rng::with_seed(1);
    let mut changes = (0u64..).flat_map(|oldest| {
        let moved = oldest + 1 + rng.u64(..NAMES);
        [(oldest, None), (oldest + NAMES, Some(0)), (moved, Some(1 + oldest as u32 % 255))]
    });

    println!("medians of {ROUNDS} rounds, with the least and the greatest");
    for size in [1000, 1] {
        let (mut rates, mut bytes, mut rebuilds, mut stashed) = (Vec::new(), 0, 0, 0);
        for _ in 0..ROUNDS {
            let batch = |_| {
                let mut batch = Batch::new(1);
                changes
                    .by_ref()
                    .take(size)
                    .for_each(|(number, value)| batch.push(mac(number), &[value]).unwrap());
                batch
            };
            let batches: Vec<_> = (0..UPDATES_A_ROUND / size).map(batch).collect();
            let time = seconds(|| {
                for batch in &batches {
                    match control.update(batch).unwrap() {
                        Update::Deltas(deltas) => {
                            bytes += deltas[0].to_bytes().len();
                            writer.apply(&deltas[0]).unwrap();
                        }
                        Update::Tables => (writer, rebuilds) = (copy(&control), rebuilds + 1),
                    }
                    stashed = stashed.max(writer.table().stashed());
                }
            });
            rates.push(UPDATES_A_ROUND as f64 / time / 1e6);
        }
        assert!(control.iter().all(|row| writer.table().get(row.name()) == row.value(0)));
        println!("in batches of {size}: {rebuilds} rebuilds, at most {stashed} in the stash");
        println!("  updates, million/s   {}", spread(rates));
        println!("  bytes an update      {:.1}", bytes as f64 / (ROUNDS * UPDATES_A_ROUND) as f64);
    }
}
