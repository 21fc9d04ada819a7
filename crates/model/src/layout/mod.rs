//! One interface over the two layouts of a table. Each type here holds its namesake from the crate
//! `othello` or the crate `compact`, and passes every call on to it.

/// Evaluates `$call` with `$inner` as whichever layout's value `$either` holds.
macro_rules! either {
    ($either:expr, $inner:ident => $call:expr) => {
        match $either {
            Self::Othello($inner) => $call,
            Self::Compact($inner) => $call,
        }
    };
}

mod choice;
mod control;
mod table;
mod writer;

pub use choice::Layout;
pub use control::Control;
pub use table::{SharedTable, Table, TableRef};
pub use writer::{Delta, Writer};
