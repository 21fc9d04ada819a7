//! Tests of the real reader and writer under loom, which tries every interleaving and every
//! reordering that the memory model allows. Run them with
//! `RUSTFLAGS="--cfg loom" cargo test -p concise-compact --lib model`.

use othello::parts::atomic::Ordering::Relaxed;
use othello::parts::{Hasher, Readable};
use othello::{Answer, CellBits};

use crate::delta::{Delta, NewPilot, Relocation, Step};
use crate::shape::Shape;
use crate::table::Table;
use crate::writer::{Writer, set};

const NAME: &[u8] = b"name";
const SHAPE: Shape = Shape { buckets: 2, cells: 8 };

/// Where the name lies under two pilots, of which it starts with the first, and its fingerprint.
#[derive(Clone, Copy)]
struct Name {
    pilots: [NewPilot; 2],
    cells: [u32; 2],
    fingerprint: u32,
}

/// Checks that a reader gets only values in `allowed` while the steps of `script` are applied. The
/// name starts with the value 1. A whole burst and a single stripe are read in separate models.
fn check(script: fn(Name, &mut Delta), allowed: &'static [u32], ways: &[bool]) {
    for &by_burst in ways {
        loom::model(move || {
            let table =
                Table::new(Hasher::new(1), SHAPE, &[0; 2], CellBits::new(8).unwrap(), |_| ());
            let hash = table.hash(NAME);
            let other =
                (1..).find(|&pilot| SHAPE.cell(hash, pilot) != SHAPE.cell(hash, 0)).unwrap();
            let name = Name {
                pilots: [0, other].map(|pilot| NewPilot { bucket: SHAPE.bucket(hash), pilot }),
                cells: [0, other].map(|pilot| SHAPE.cell(hash, pilot)),
                fingerprint: hash.fingerprint() & 0xff,
            };
            set(table.cells(), name.cells[0], name.fingerprint ^ 1);
            table.bound.store(2, Relaxed);
            let mut delta = Delta::new(&table);
            delta.bound = 200;
            script(name, &mut delta);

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
            writer.apply(&delta).unwrap();
            reader.join().unwrap();
        });
    }
}

/// Moves the name to its cell `to`, and gives the cell that it leaves to a new name.
fn make_way(name: Name, to: usize, delta: &mut Delta) {
    let from = name.cells[1 - to];
    delta.push(Step::Move {
        pilots: &[name.pilots[to]],
        cells: &[Relocation { from, to: name.cells[to] }],
    });
    delta.push(Step::Set { cell: from, contents: name.fingerprint ^ 9 });
}

#[test]
fn a_name_keeps_its_value_while_it_makes_way_for_others_and_back() {
    check(
        |name, delta| [1, 0].into_iter().for_each(|to| make_way(name, to, delta)),
        &[1],
        &[false, true],
    );
}

#[test]
fn a_changed_name_has_its_old_or_its_new_value_even_above_the_old_bound() {
    let script = |name: Name, delta: &mut Delta| {
        delta.push(Step::Set { cell: name.cells[0], contents: name.fingerprint ^ 100 });
        make_way(name, 1, delta);
        delta.push(Step::Set { cell: name.cells[1], contents: name.fingerprint ^ 7 });
    };
    check(script, &[1, 100, 7], &[false, true]);
}

#[test]
#[should_panic = "the reader saw"]
fn a_move_that_left_its_stripe_unguarded_would_be_seen() {
    let script = |name: Name, delta: &mut Delta| {
        let [from, to] = name.cells;
        delta.push(Step::Move { pilots: &[], cells: &[Relocation { from, to }] });
        delta.push(Step::Move { pilots: &[name.pilots[1]], cells: &[] });
    };
    check(script, &[1], &[false]);
}
