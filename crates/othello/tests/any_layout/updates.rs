//! Tests of updates against a plain map, on the control and on copies that receive only bytes.

use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use othello::parts::Readable;
use othello::swap::{Publisher, Reader};
use othello::{Answer, Batch, CellBits, Error};

use crate::layout::{Builder, Control, Delta, Table, Update, Writer};
use crate::{MAX_BITS_A_NAME, builders, stashed};

fn widths(bits: &[u32]) -> Vec<CellBits> {
    bits.iter().map(|&bits| CellBits::new(bits).unwrap()).collect()
}

fn copy(table: &Table) -> Writer {
    Writer::new(Table::from_bytes(&table.to_bytes()).unwrap())
}

struct Network {
    control: Control,
    copies: Vec<Writer>,
    swaps: usize,
}

impl Network {
    fn new(builder: Builder, bits: &[u32]) -> Network {
        let control = Control::new(builder, &widths(bits));
        Network {
            copies: (0..bits.len()).map(|index| copy(control.table(index))).collect(),
            control,
            swaps: 0,
        }
    }

    fn update(&mut self, batch: &Batch) {
        match self.control.update(batch).unwrap() {
            Update::Deltas(deltas) => {
                for (copy, delta) in self.copies.iter_mut().zip(deltas) {
                    copy.apply(&Delta::from_bytes(&delta.to_bytes()).unwrap()).unwrap();
                }
            }
            Update::Tables => {
                self.copies =
                    (0..self.copies.len()).map(|index| copy(self.control.table(index))).collect();
                self.swaps += 1;
            }
        }
    }

    fn set(&mut self, names: impl IntoIterator<Item = u32>, value: impl Fn(u32) -> Option<u32>) {
        let mut batch = Batch::new(1);
        names.into_iter().for_each(|name| batch.push(name.to_be_bytes(), &[value(name)]).unwrap());
        self.update(&batch);
    }

    /// Panics unless each copy gives every name its value, and has the control's bytes.
    fn verify(&self) {
        assert_eq!(self.control.iter().count(), self.control.len());
        assert!(self.control.iter().all(|row| self.control.get(row.name()) == Some(row)));
        for (index, table) in self.copies.iter().map(Writer::table).enumerate() {
            let entries =
                self.control.iter().filter_map(|row| Some((row.name(), row.value(index)?)));
            assert_eq!(table.len(), entries.clone().count());
            assert!(entries.into_iter().all(|(name, value)| table.get(name) == Some(value)));
            assert!(table.to_bytes() == self.control.table(index).to_bytes());
        }
    }

    fn finish_rebuild(&mut self) {
        while self.control.is_rebuilding() {
            self.update(&Batch::new(self.copies.len()));
        }
    }
}

#[test]
fn long_random_runs_agree_with_a_map_at_every_width() {
    const BITS: [u32; 6] = [1, 2, 4, 8, 16, 32];
    for (seed, builder) in (1..).zip(builders()) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut network = Network::new(builder.seed(seed), &BITS);
        let mut map = HashMap::new();

        for round in 0..6000 {
            // The number of candidate names, and the share that is present, rise and fall.
            let (pool, share) = [(1300, 0.75), (9000, 0.9), (9000, 0.03)][round / 1000 % 3];
            let mut batch = Batch::new(BITS.len());
            for _ in 0..[1, 1, 20, 100][rng.usize(..4)] {
                let number = rng.usize(..pool);
                let (name, present) =
                    (number.to_string().repeat(1 + number % 7), rng.f64() < share);
                let values = BITS
                    .map(|bits| (present && rng.u8(..8) > 0).then(|| rng.u32(..1 << bits.min(20))));
                batch.push(&name, &values).unwrap();
                map.insert(name, values);
            }
            network.update(&batch);

            if round % 50 == 0 {
                network.verify();
                map.retain(|_, values| values.iter().any(Option::is_some));
                assert_eq!(network.control.len(), map.len());
                assert!(
                    map.iter().all(|(name, values)| network
                        .control
                        .get(name)
                        .unwrap()
                        .values()
                        .eq(*values))
                );
            }
        }
        assert!(network.swaps > 4, "{} swaps", network.swaps);
    }
}

#[test]
fn removed_names_are_unknown_and_other_removals_do_not_revive_them() {
    let mut network = Network::new(Builder::new().seed(1), &[32]);
    network.set(0..100_000, |name| Some(name % 4));
    network.set(0..60_000, |_| None);
    let table = network.copies[0].table();
    assert_eq!(network.swaps, 1);
    assert!(
        (0..100_000u32)
            .all(|name| table.get(name.to_be_bytes()) == (name >= 60_000).then_some(name % 4))
    );
}

#[test]
fn a_removed_name_is_unknown_even_with_one_value_to_spare() {
    let mut network = Network::new(Builder::new().seed(1), &[2]);
    network.set(0..900, |name| Some(name % 3));
    for name in 0..900 {
        let before = stashed(network.control.table(0));
        network.set([name], |_| None);
        // A stashed name has no cells of its own that could be set to an unknown value.
        let table = network.copies[0].table();
        assert!(stashed(table) < before || table.get(name.to_be_bytes()).is_none());
    }
}

#[test]
fn tables_grow_in_the_background_and_shrink_again() {
    let mut network = Network::new(Builder::new(), &[16]);
    network.set(0..200_000, |_| Some(0));
    assert!(
        network.control.table(0).size() < 200_000 * MAX_BITS_A_NAME / 8 + 6000,
        "a load is sized exactly"
    );

    let mut deltas_meanwhile = 0;
    for first in (200_000..600_000).step_by(10) {
        let (rebuilding, swaps) = (network.control.is_rebuilding(), network.swaps);
        network.set(first..first + 10, |_| Some(1));
        deltas_meanwhile += usize::from(rebuilding && network.swaps == swaps);
    }
    assert!(
        deltas_meanwhile > 0 && (3..9).contains(&network.swaps),
        "{deltas_meanwhile}, {}",
        network.swaps
    );
    network.verify();

    network.set(100..600_000, |_| None);
    network.finish_rebuild();
    assert!(network.copies[0].table().size() < 10_000);
    network.verify();
}

#[test]
fn a_refused_batch_changes_nothing() {
    let mut control = Control::new(Builder::new(), &widths(&[8, 32]));
    let before = control.table(0).to_bytes();
    for values in [[Some(256), None], [None, Some(u32::MAX)]] {
        let mut batch = Batch::new(2);
        batch.push("fine", &[Some(1), Some(1)]).unwrap();
        batch.push("wide", &values).unwrap();
        assert!(matches!(control.update(&batch), Err(Error::ValueTooWide { .. })));
    }
    assert!(control.is_empty() && control.table(0).to_bytes() == before);
}

#[test]
fn a_replayed_skipped_foreign_or_cut_delta_changes_nothing() {
    let delta = |control: &mut Control, name| match control.set(name, &[Some(1)]).unwrap() {
        Update::Deltas(mut deltas) => deltas.remove(0),
        Update::Tables => panic!("there is room"),
    };
    let [mut control, mut other] =
        [1, 2].map(|seed| Control::new(Builder::new().seed(seed), &widths(&[16])));
    let mut writer = copy(control.table(0));
    let (first, second, foreign) =
        (delta(&mut control, "a"), delta(&mut control, "b"), delta(&mut other, "a"));
    // In either format, the third byte from the end is a high byte of a cell's index.
    let mut bytes = first.to_bytes();
    let end = bytes.len();
    bytes[end - 3] = 0x7f;
    let out_of_range = Delta::from_bytes(&bytes).unwrap();

    let before = writer.table().to_bytes();
    for delta in [&second, &foreign, &out_of_range] {
        assert!(writer.apply(delta).is_err() && writer.table().to_bytes() == before);
    }
    writer.apply(&first).unwrap();
    assert_eq!(writer.apply(&first), Err(Error::OutOfStep { base: 0, version: 1 }));
    assert!(Delta::from_bytes(&first.to_bytes()[..27]).is_err());
}

#[test]
fn names_picked_to_collide_under_a_known_seed_get_another_seed() {
    let mut network = Network::new(Builder::new(), &[16]);
    network.set(0..2000, |_| Some(0));
    let seed = network.control.table(0).seed();
    // These names all have small hashes, so they compete for a few cells.
    let hasher = copy(network.control.table(0)).table().clone();
    let in_corner = |name: &u32| {
        let hash = hasher.hash(&name.to_be_bytes());
        hash.a < 1 << 22 && hash.b < 1 << 24
    };
    for name in (2000..).filter(in_corner).take(60) {
        network.set([name], |_| Some(1));
    }
    assert_ne!(network.control.table(0).seed(), seed);
    network.verify();
}

#[test]
fn a_stalled_writer_holds_up_one_stripe_only() {
    let mut network = Network::new(Builder::new().seed(1), &[16]);
    network.set(0..50_000, |name| Some(name % 7));
    let names: Vec<_> = (0..50_000u32).map(u32::to_be_bytes).collect();
    let (table, mut answers) =
        (network.copies[0].table().clone(), vec![Answer::UNKNOWN; names.len()]);
    network.copies[0].stall(&names[5], || table.get_batch(&names, &mut answers));

    let busy = answers.iter().filter(|&&answer| answer == Answer::BUSY).count();
    assert!(answers[5] == Answer::BUSY && busy < 2 * names.len() / 512, "{busy} are busy");
    assert!(
        answers
            .iter()
            .zip(0..)
            .all(|(&answer, name)| answer == Answer::BUSY || answer.value() == Some(name % 7))
    );
}

/// The table is small and the names that change are many, so that writes land beside reads.
#[test]
fn readers_on_real_threads_see_only_values_from_before_or_after() {
    const STEADY: u32 = 400;
    const MOVING: u32 = 800;
    let mut network = Network::new(Builder::new(), &[16]);
    network.set(0..MOVING, Some);
    let mut publisher = Publisher::new(network.copies[0].table().clone());
    let done = AtomicBool::new(false);
    let names: Vec<_> = (0..MOVING).map(u32::to_be_bytes).collect();

    thread::scope(|scope| {
        let read = |mut reader: Reader<std::sync::Arc<Table>>| {
            let mut answers = vec![Answer::UNKNOWN; names.len()];
            while !done.load(Relaxed) {
                reader.read(|table| table.get_batch(&names, &mut answers));
                for (answer, name) in
                    answers.iter().zip(0..).filter(|(answer, _)| **answer != Answer::BUSY)
                {
                    let value = answer.value().expect("no name is ever removed");
                    assert!(
                        value == name || name >= STEADY && value == name + 1000,
                        "name {name} has {value}"
                    );
                }
            }
        };
        let readers = [publisher.reader(), publisher.reader()]
            .map(|reader| scope.spawn(move || read(reader)));
        let mut rng = fastrand::Rng::with_seed(1);
        for round in (0..30_000).take_while(|_| !readers.iter().any(|reader| reader.is_finished()))
        {
            let swaps = network.swaps;
            let extra = [150, 5000][round / 5000 % 2];
            let names: Vec<_> =
                (0..30)
                    .map(|at| {
                        if at % 2 == 0 {
                            rng.u32(STEADY..MOVING)
                        } else {
                            MOVING + rng.u32(..extra)
                        }
                    })
                    .collect();
            let coin = rng.bool();
            network.set(names, |name| {
                if name < MOVING { Some(name + 1000 * u32::from(coin)) } else { coin.then_some(7) }
            });
            if round % 10_000 == 9999 {
                network.set(MOVING..MOVING + 5000, |_| None);
            }
            if network.swaps > swaps {
                publisher.publish(network.copies[0].table().clone());
            }
        }
        done.store(true, Relaxed);
    });
    assert!(network.swaps > 0);
}
