//! The FIB, which the passes read: a table, with its actions resolved to the ports of one switch.
//!
//! A published FIB never changes. The writer makes the next one, which shares all but the changed
//! entries with it. So a burst sees one state from its first pass to its last, and a change costs
//! the same with ten actions or a million.

pub mod action;
pub mod contents;
pub mod misses;
pub mod writer;
