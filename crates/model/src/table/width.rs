//! The width of a table's cells, which decides how often an unknown name passes for a known one.

use othello::CellBits;

/// Unless a width is given, at most one in this many unknown names may pass for a known one.
const SAFE_ODDS: usize = 1000;

/// The width that a user has given, if any.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Width(pub Option<CellBits>);

impl Width {
    /// The width for a table with this many different actions.
    pub fn for_actions(self, actions: usize) -> CellBits {
        let usual = CellBits::default();
        let is_safe = actions <= usual.values() as usize / SAFE_ODDS;
        self.0.unwrap_or(if is_safe { usual } else { CellBits::new(32).expect("it is a width") })
    }

    /// The greatest width that the table may get.
    pub fn most(self) -> CellBits {
        self.for_actions(usize::MAX)
    }
}

/// The chance that an unknown name passes for a known one.
pub fn false_match_chance(actions: usize, bits: CellBits) -> f64 {
    actions as f64 / 2f64.powi(bits.get() as i32)
}
