//! Tests of built tables against a plain map, and tests of their images.

use std::collections::{BTreeMap, HashSet};

use othello::{Answer, CellBits, Error};
use proptest::collection::{btree_map, vec};
use proptest::prelude::*;

use crate::MAX_BITS_A_NAME;
use crate::layout::{Builder, Table};

const MILLION: u64 = 1_000_000;

fn widths() -> impl Strategy<Value = CellBits> {
    (0..6).prop_map(|log| CellBits::new(1u32 << log).unwrap())
}

/// Generates a cell width and entries that fit it. Half of the cases have 0, 1 or 2 entries.
fn entries() -> impl Strategy<Value = (CellBits, BTreeMap<Vec<u8>, u32>)> {
    (widths(), prop_oneof![0..3usize, 3..300usize]).prop_flat_map(|(bits, len)| {
        (Just(bits), btree_map(vec(any::<u8>(), 0..40), 0..bits.values(), len))
    })
}

fn build(bits: CellBits, seed: u64, entries: &BTreeMap<Vec<u8>, u32>) -> Table {
    let entries = entries.iter().map(|(name, value)| (name, *value));
    Builder::new().cell_bits(bits).seed(seed).build(entries).unwrap()
}

fn batch<N: AsRef<[u8]>>(table: &Table, names: &[N]) -> Vec<Option<u32>> {
    let mut answers = vec![Answer::BUSY; names.len()];
    table.get_batch(names, &mut answers);
    assert!(!answers.contains(&Answer::BUSY));
    answers.into_iter().map(Answer::value).collect()
}

fn mac(number: u64) -> [u8; 6] {
    *number.to_be_bytes().last_chunk().unwrap()
}

proptest! {
    #[test]
    fn a_table_and_its_image_agree_with_a_map((bits, entries) in entries(), seed: u64) {
        let built = build(bits, seed, &entries);
        let names: Vec<_> = entries.keys().collect();
        let values: Vec<_> = entries.values().copied().map(Some).collect();
        for table in [&built, &Table::from_bytes(&built.to_bytes()).unwrap()] {
            assert_eq!(table.len(), entries.len());
            assert_eq!(batch(table, &names), values);
            assert_eq!(names.iter().map(|name| table.get(name)).collect::<Vec<_>>(), values);
            assert_eq!(table.to_bytes(), build(bits, seed, &entries).to_bytes());
        }
    }

    #[test]
    fn a_cut_or_changed_image_is_refused(
        (bits, entries) in entries(), at: prop::sample::Index, flip in 1..=255u8,
    ) {
        let mut image = build(bits, 0, &entries).to_bytes();
        let at = at.index(image.len());
        assert!(Table::from_bytes(&image[..at]).is_err());
        assert!(Table::from_bytes(&[&image[..], &[flip]].concat()).is_err());
        image[at] ^= flip;
        assert!(Table::from_bytes(&image).is_err());
    }
}

#[test]
fn a_million_macs_of_any_pattern_are_right_and_small_and_detect_unknown_names() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut seen = HashSet::new();
    let random = std::iter::repeat_with(|| rng.u64(..1 << 48)).filter(|&mac| seen.insert(mac));
    let vendors = [0x00000c, 0x005056, 0x525400, 0xfa163e].map(|prefix: u64| prefix << 24);
    let patterns: [(&str, Box<dyn Iterator<Item = u64>>); 4] = [
        ("random", Box::new(random)),
        ("sequential", Box::new(0x0200_0000_0000..)),
        ("strided", Box::new((0..).step_by(1 << 20))),
        ("vendor", Box::new((0..).map(|i| vendors[i as usize % 4] | (i / 4 * 7)))),
    ];
    for (pattern, numbers) in patterns {
        // The unknown names continue the pattern, so they closely resemble the known names.
        let macs: Vec<_> = numbers.take(5 * MILLION as usize).map(mac).collect();
        let (names, unknown_names) = macs.split_at(MILLION as usize);
        let table = Builder::new().seed(1).build(names.iter().zip((0..4).cycle())).unwrap();
        assert!(batch(&table, names).into_iter().eq((0..4).cycle().take(names.len()).map(Some)));
        assert!(
            8 * table.size() <= MAX_BITS_A_NAME * names.len(),
            "{pattern}: {} bytes",
            table.size()
        );
        // With 4 values in 16 bits, 244 of 4 million unknown names pass, give or take 16.
        let passed = batch(&table, unknown_names).into_iter().flatten().count();
        assert!((180..310).contains(&passed), "{pattern}: {passed} unknown names passed");
    }
}

#[test]
fn unknown_names_pass_at_the_stated_rate_at_every_width_and_size() {
    let unknown_names: Vec<_> = (MILLION..2 * MILLION).map(mac).collect();
    for (bits, values) in [(1, 1), (2, 3), (4, 2), (8, 2), (16, 200), (32, 1 << 24)] {
        for len in [1, 2, 1000, 100_000] {
            let builder = Builder::new().cell_bits(CellBits::new(bits).unwrap()).seed(len);
            let table = builder.build((0..len).map(|i| (mac(i), values - 1))).unwrap();
            let passed = batch(&table, &unknown_names).into_iter().flatten().count() as f64;
            let expected = MILLION as f64 * f64::from(values) / 2f64.powi(bits as i32);
            assert!((passed / expected - 1.0).abs() < 0.1, "{len} names, {bits} bits: {passed}");
        }
    }
}

#[test]
fn tables_too_large_for_the_cache_are_right() {
    let names: Vec<_> = (0..4 * MILLION).map(mac).collect();
    let table =
        Builder::new().cell_bits(CellBits::new(32).unwrap()).build(names.iter().zip(0..)).unwrap();
    assert!(batch(&table, &names).into_iter().eq((0..4 * MILLION as u32).map(Some)));
}

#[test]
fn names_that_differ_in_one_bit_are_told_apart() {
    for len in [4, 6, 8, 15, 45] {
        let flipped =
            |bit: usize| (0..len).map(|at| u8::from(at == bit / 8) << (bit % 8)).collect();
        let names: Vec<Vec<u8>> = (0..=8 * len).map(flipped).collect();
        for seed in 0..50 {
            let table = Builder::new().seed(seed).build(names.iter().zip(0..)).unwrap();
            assert!(batch(&table, &names).into_iter().eq((0..names.len() as u32).map(Some)));
        }
    }
}

#[test]
fn an_empty_table_knows_no_name() {
    let table = Builder::new().build([("", 0); 0]).unwrap();
    assert!((0..100_000).all(|i| table.get(mac(i)).is_none()));
}

#[test]
fn a_repeated_entry_counts_once_and_a_conflict_is_named() {
    let twice = (0..10_000).chain(0..10_000).map(|i| (mac(i), i as u32));
    let table = Builder::new().build(twice.clone()).unwrap();
    assert_eq!(table.len(), 10_000);
    assert!(twice.into_iter().all(|(name, value)| table.get(name) == Some(value)));

    // So many repeats overflow any count that is kept for a cell or a bucket.
    let often = (0..50_000).map(|i| (mac(i % 500), (i % 500) as u32));
    let table = Builder::new().build(often.clone()).unwrap();
    assert_eq!(table.len(), 500);
    assert!(often.into_iter().all(|(name, value)| table.get(name) == Some(value)));

    let error = Builder::new().build([("a", 1), ("b", 2), ("a", 3)]).unwrap_err();
    assert_eq!(error, Error::Conflict { first: 0, second: 2 });
}

#[test]
fn widths_and_values_out_of_range_are_refused() {
    let bits = CellBits::new(2).unwrap();
    let error = Builder::new().cell_bits(bits).build([("a", 4)]).unwrap_err();
    assert_eq!(error, Error::ValueTooWide { value: 4, bits });
    assert_eq!(CellBits::new(3), Err(Error::CellBits));
}

#[test]
fn an_image_from_a_later_release_is_refused_as_such() {
    let mut image = Builder::new().build([("a", 1)]).unwrap().to_bytes();
    image[8] = 2;
    let error = Table::from_bytes(&image).unwrap_err();
    assert_eq!(error, Error::Newer { what: "table format", found: 2 });
}
