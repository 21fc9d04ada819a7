//! Next hops, and pools of them.
//!
//! ```text
//! name --table--> action id --> next hop { port, MAC or neighbour, VLAN }
//!                           \-> pool     { buckets, each naming a next hop }
//! ```
//!
//! A next hop has an id apart from its contents. Actions and pools hold only the id, and a named pool
//! has an id too. A neighbour's MAC changes in place. So no change costs more for having many routes.

pub mod buckets;
pub mod hop;
pub mod named;
pub mod pool;
pub mod shortcut;
pub mod survivors;
pub mod table;
pub mod tallies;
