//! Compares the compact layout with Othello, and with the static perfect hash of the crate
//! `ptr_hash`.

use std::time::Instant;

use model::layout::{Control, Layout, Table, Writer};
use othello::{Batch, Builder, CellBits};
use ptr_hash::hash::StrongerIntHash;
use ptr_hash::{FastPtrHash, PtrHashParams};
use serde_json::{Map, Value, json};

use crate::compare::{Candidate, Spread, Workload, compare, mac};
use crate::control::{routes, seconds};

type Macs = Workload<[u8; 6]>;

const LAYOUTS: [Layout; 2] = [Layout::Compact, Layout::Othello];

/// The perfect hash gives the index of a 16-bit value. It cannot be updated, and catches no unknown
/// name.
fn perfect_hash(workload: &Macs) -> Candidate<'_> {
    let key = |&[a, b, c, d, e, f]: &[u8; 6]| u64::from_le_bytes([a, b, c, d, e, f, 0, 0]);
    let keys: Vec<_> = workload.names.iter().map(key).collect();
    let hash = &*Box::leak(Box::new(FastPtrHash::<StrongerIntHash>::new(
        &keys,
        PtrHashParams::default_fast(),
    )));
    let values = vec![0u16; hash.max_index()].leak();
    workload.entries().for_each(|(name, value)| values[hash.index(&key(name))] = value.into());
    let (size, values) = (
        (
            2 * values.len() + (hash.bits_per_element().0 * keys.len() as f64 / 8.0) as usize,
            usize::MAX,
        ),
        &*values,
    );

    // The indexes get a pass of their own, so that the reads of the values overlap.
    let read = move |answers: &mut [usize]| {
        answers.iter_mut().for_each(|answer| *answer = values[*answer].into())
    };
    let in_a_loop = move |names: &[[u8; 6]], answers: &mut [usize]| {
        names.iter().zip(&mut *answers).for_each(|(name, answer)| *answer = hash.index(&key(name)));
        read(answers);
    };
    let streamed = move |names: &[[u8; 6]], answers: &mut [usize]| {
        hash.index_stream::<32, _>(names.iter().map(key))
            .enumerate()
            .for_each(|(at, index)| answers[at] = index);
        read(answers);
    };
    let is_right = |got, value| got == usize::from(value);
    workload
        .candidate::<256, _>(size, 0, in_a_loop, is_right)
        .or(workload.candidate::<256, _>(size, 0, streamed, is_right))
}

fn lookups(names: usize) -> Value {
    let workload = Workload::new(names, mac, false);
    let (compact, othello) = (workload.compact(), workload.table(Builder::new(), u32::MAX));
    let results = compare(vec![
        ("compact", workload.ours(compact.borrowed(), u32::MAX)),
        ("othello", workload.othello(&othello, u32::MAX)),
        ("ptr_hash", perfect_hash(&workload)),
    ]);
    assert!(results.values().all(|exact| exact.wrong == Some(0.0)));
    json!({ "names": names, "lookups": results })
}

/// Measures the size of an image, and of a forwarder's copy of a table that a control has loaded.
fn bits_a_name(layout: Layout, names: usize, bits: u32) -> Value {
    let control =
        Control::with_rows(layout, &[CellBits::new(bits).unwrap()], routes(names, 1), false);
    let image = control.table(0).to_bytes();
    let [image, running] = [image.len(), Table::from_bytes(&image).unwrap().size()]
        .map(|bytes| (800 * bytes / names) as f64 / 100.0);
    json!({ "cell bits": bits, "image": image, "running": running })
}

/// Measures batches in which removals, changes and additions take turns, and then single additions.
fn updates(layout: Layout, names: usize) -> Value {
    let mut control = Control::with_rows(layout, &[CellBits::default()], routes(names, 1), false);
    let (mut writer, mut oldest) =
        (Writer::new(Table::from_bytes(&control.table(0).to_bytes()).unwrap()), 0..);
    let batch = |changes: &mut dyn Iterator<Item = (usize, Option<u32>)>| {
        let mut batch = Batch::new(1);
        changes.for_each(|(number, value)| batch.push(mac(number), &[value]).unwrap());
        batch
    };
    // Returns the seconds that the control took, and the bytes of the delta.
    let mut update = |batch: Batch| {
        let start = Instant::now();
        let (deltas, seconds) = (control.update(&batch).unwrap(), start.elapsed().as_secs_f64());
        match &deltas {
            Some(deltas) => writer.apply(&deltas[0]).unwrap(),
            None => writer = Writer::new(Table::from_bytes(&control.table(0).to_bytes()).unwrap()),
        }
        (seconds, deltas.map_or(0, |deltas| deltas[0].to_bytes().len()))
    };
    let turn = |gone: usize| {
        [
            (gone, None),
            (gone + fastrand::usize(1..names), Some(fastrand::u32(..256))),
            (gone + names, Some(1)),
        ]
    };
    let round = |_| {
        let batches =
            (0..300).map(|_| update(batch(&mut oldest.by_ref().take(333).flat_map(turn))));
        let (seconds, bytes) =
            batches.fold((0.0, 0), |sum, (seconds, bytes)| (sum.0 + seconds, sum.1 + bytes));
        [300.0 * 999.0 / seconds / 1e6, bytes as f64 / 300.0 / 999.0]
    };
    let rounds: Vec<_> = (0..7).map(round).collect();
    let [rate, bytes] =
        [0, 1].map(|figure| rounds.iter().map(|round| round[figure]).collect::<Spread>());

    let add = |gone| {
        [(gone, None), (gone + names, Some(1))]
            .map(|change| update(batch(&mut [change].into_iter())))[1]
    };
    let (times, sizes): (Vec<_>, Vec<_>) =
        oldest.take(500_000).map(add).map(|(seconds, bytes)| (1e6 * seconds, bytes as f64)).unzip();
    assert!(control.iter().step_by(7).all(|row| writer.table().get(row.name()) == row.value(0)));
    json!({
        "million a second": rate,
        "bytes an update": bytes.median,
        "microseconds for one add": Spread::from_iter(times),
        "bytes of the delta of one add": Spread::from_iter(sizes),
    })
}

fn control(layout: Layout, names: usize) -> (String, Value) {
    let macs: Vec<_> = (0..names).map(mac).collect();
    let build = || Table::build(layout, Builder::new(), macs.iter().zip((0..256).cycle())).unwrap();
    let built: Spread = (0..5).map(|_| names as f64 / seconds(build) / 1e6).collect();
    let sizes = [8, 16].map(|bits| bits_a_name(layout, names, bits));
    (
        format!("{layout}, {names}"),
        json!({ "bits a name": sizes, "million names built a second": built, "updates": updates(layout, names) }),
    )
}

pub fn measure() -> Value {
    let controls: Map<_, _> = [1_000_000, 30_000_000]
        .into_iter()
        .flat_map(|names| LAYOUTS.map(|layout| control(layout, names)))
        .collect();
    json!({ "runs": ([65_536, 1_000_000, 5_000_000, 30_000_000].map(lookups)), "control": controls })
}
