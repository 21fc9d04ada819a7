//! Tests of the real reader and writer under loom, which tries every interleaving and every
//! reordering that the memory model allows. Run them with
//! `RUSTFLAGS="--cfg loom" cargo test -p othello --lib model`.

use crate::answer::Answer;
use crate::atomic::Ordering::Relaxed;
use crate::cell_bits::CellBits;
use crate::delta::Delta;
use crate::delta::Step;
use crate::guard::COUNTER_BITS;
use crate::hash::{Hash, Hasher};
use crate::lookup::Readable;
use crate::stash::Entry;
use crate::table::Table;
use crate::writer::Writer;

const NAME: &[u8] = b"name";

/// A function that emits the steps of a test, given the name's hash and its cells in A and B.
type Script = fn(Hash, &[u32; 2], &mut dyn FnMut(Step<&[u32]>));

/// Checks that a reader gets only values in `allowed` while the steps of `script` are applied. The
/// name starts with the value 1. The steps are applied as one delta, and also as one delta each.
///
/// A lookup first reads a whole burst, and reads stripe by stripe if that fails. The two ways are
/// checked separately, which keeps loom's search small.
fn check(script: Script, allowed: &'static [u32]) {
    for (delta_per_step, by_burst) in [(false, false), (false, true), (true, false), (true, true)] {
        loom::model(move || {
            let table = Table::new(Hasher::new(1), 8, CellBits::new(8).unwrap(), |_| ());
            let hash = table.hash(NAME);
            let cells = hash.cells(8).map(|cell| cell as u32);
            table.cells.flip(cells[0] as usize, table.cells_value(hash) ^ 1);
            table.bound.store(2, Relaxed);

            let mut deltas = Vec::<Delta>::new();
            script(hash, &cells, &mut |step| {
                if delta_per_step || deltas.is_empty() {
                    let mut delta = Delta::new(&table);
                    (delta.base, delta.bound) = (deltas.len() as u64, 200);
                    deltas.push(delta);
                }
                deltas.last_mut().unwrap().push(step);
            });

            let mut writer = Writer::new(table);
            let table = writer.table().clone();
            let reader = loom::thread::spawn(move || {
                let mut burst = [Answer::UNKNOWN];
                let answer = match by_burst {
                    true => table.read_burst(&[NAME], &mut burst).then_some(burst[0]),
                    false => table.read_guarded(hash),
                };
                let is_allowed =
                    |answer: Answer| answer.value().is_some_and(|value| allowed.contains(&value));
                assert!(answer.is_none_or(is_allowed), "the reader saw {answer:?}");
            });
            deltas.iter().for_each(|delta| writer.apply(delta).unwrap());
            reader.join().unwrap();
        });
    }
}

/// Two updates to other names, each of which flips both cells of `NAME`.
const OTHER_NAMES_CHANGE: Script = |_, cells, step| {
    step(Step::Flip { mask: 0x10, cells });
    step(Step::Flip { mask: 0x20, cells });
};

#[test]
fn a_name_that_is_not_being_changed_never_changes() {
    check(OTHER_NAMES_CHANGE, &[1]);
}

#[test]
#[should_panic = "the reader saw"]
fn with_the_papers_single_bits_a_reader_sees_a_wrong_value() {
    COUNTER_BITS.set(1);
    check(OTHER_NAMES_CHANGE, &[1]);
}

#[test]
fn a_changed_name_has_its_old_or_its_new_value_even_above_the_old_bound() {
    let script: Script = |_, cells, step| {
        step(Step::Flip { mask: 1 ^ 100, cells: &cells[1..] });
        step(Step::Flip { mask: 100 ^ 7, cells: &cells[..1] });
    };
    check(script, &[1, 100, 7]);
}

#[test]
fn a_name_keeps_its_value_on_its_way_through_the_stash() {
    let script: Script = |hash, cells, step| {
        step(Step::Stash { slot: 0, entry: Some(Entry { hash, value: 5 }) });
        step(Step::Flip { mask: 1 ^ 5, cells: &cells[1..] });
        step(Step::Stash { slot: 0, entry: Some(Entry { hash: Hash::default(), value: 9 }) });
    };
    check(script, &[1, 5]);
}
