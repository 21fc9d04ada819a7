//! Runs the tests that hold for any layout, and those of Othello's own settings.

#[path = "any_layout/tables.rs"]
mod tables;
#[path = "any_layout/updates.rs"]
mod updates;

use othello::{self as layout, Builder, CellBits, Error, Table};

/// The most that a large table with 16-bit cells may take.
const MAX_BITS_A_NAME: usize = 38;

fn builders() -> [Builder; 2] {
    [2.34, 2.08].map(|cells| Builder::new().cells_per_name(cells).unwrap())
}

fn stashed(table: &Table) -> usize {
    table.stashed()
}

#[test]
fn the_tightest_tables_are_right_with_names_in_the_stash() {
    let entries = (0..2_000_000u32).map(|number| (number.to_be_bytes(), number));
    let builder = builders()[1].cell_bits(CellBits::new(32).unwrap());
    let tables = (0..20).map(|seed| builder.seed(seed).build(entries.clone()).unwrap());
    let table = tables.into_iter().find(|table| table.stashed() > 0).unwrap();
    assert!(entries.into_iter().all(|(name, value)| table.get(name) == Some(value)));
    assert!(table.size() < 2_000_000 * 833 / 100);
}

#[test]
fn sizes_out_of_range_are_refused() {
    for cells in [2.0, 9.0, f64::NAN] {
        assert_eq!(Builder::new().cells_per_name(cells).unwrap_err(), Error::CellsPerName);
    }
}
