//! Tests of the forest and the stash. `tests/any_layout` has the tests of what a control does.

use super::*;
use crate::builder::Builder;
use crate::cell_bits::CellBits;

#[test]
fn under_churn_the_graph_keeps_no_cycle_and_the_stash_takes_the_rest() {
    for cells_per_name in [2.34, 2.08] {
        let builder = Builder::new().seed(1).cells_per_name(cells_per_name).unwrap();
        let (mut control, mut rng) =
            (Control::new(builder, &[CellBits::default()]), fastrand::Rng::with_seed(1));
        let mut with_stash = 0;
        for round in 0..100_000 {
            let _ = control
                .set(
                    rng.u32(..1000 + round % 20_000 / 10).to_be_bytes(),
                    &[(rng.f64() < 0.75).then_some(round % 9)],
                )
                .unwrap();
            with_stash += usize::from(control.table(0).stashed() > 0);
            if round % 500 == 0 {
                control.state.verify();
                assert!(control.iter().all(|row| control.table(0).get(row.name()) == row.value(0)));
            }
        }
        assert!(with_stash > 100, "{with_stash} rounds with a stash");
    }
}
