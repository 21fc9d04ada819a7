//! Runs the tests that hold for any layout, and those of this layout's formats.

#[path = "../../othello/tests/any_layout/tables.rs"]
mod tables;
#[path = "../../othello/tests/any_layout/updates.rs"]
mod updates;

use compact::{self as layout, Builder, CellBits, Table};

/// The most that a large table with 16-bit cells may take.
const MAX_BITS_A_NAME: usize = 22;

fn builders() -> [Builder; 2] {
    [Builder::new(); 2]
}

/// This layout has no stash.
fn stashed(_: &Table) -> usize {
    0
}

#[test]
fn every_small_size_builds() {
    for (len, seed) in (0..400u32).flat_map(|len| (0..20).map(move |seed| (len, seed))) {
        let entries = (0..len).map(|number| (number.to_be_bytes(), number));
        let table = Builder::new().seed(seed).build(entries.clone()).unwrap();
        assert!(entries.into_iter().all(|(name, value)| table.get(name) == Some(value)));
    }
}

/// Reads an image by the README's description alone, given the hash.
#[test]
fn the_image_is_as_the_readme_says() {
    use othello::parts::Readable;
    let entries = (0..1000u32).map(|number| (number.to_be_bytes(), number % 256));
    let table = Builder::new().cell_bits(CellBits::new(8).unwrap()).build(entries.clone()).unwrap();
    let image = table.to_bytes();
    let word = |at: usize| u64::from(u32::from_le_bytes(image[at..at + 4].try_into().unwrap()));
    let (pilots, cells) = image[43..].split_at(word(27) as usize);
    for (name, value) in entries {
        let hash = table.hash(&name);
        let pilot = u32::from(pilots[((u64::from(hash.a) * word(27)) >> 32) as usize]);
        let mixed = (hash.b ^ pilot.wrapping_mul(0x9e3779b9)).wrapping_mul(0x85ebca6b);
        assert_eq!(
            cells[((u64::from(mixed) * word(31)) >> 32) as usize] ^ hash.a as u8,
            value as u8
        );
    }
}
