//! Next hops, and pools of them.
//!
//! ```text
//! name --table--> action id --> next hop { port, headers }
//!                           \-> pool     { buckets, each naming a next hop }
//! ```
//!
//! A next hop has an id apart from its contents. Actions and pools hold only the id, so a change of
//! the contents is one write, however many routes use that next hop.

pub mod hop;
pub mod pool;
pub mod shortcut;
pub mod survivors;
pub mod table;
