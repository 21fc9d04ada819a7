//! OpenFlow's rules, which are the few flows that do not fit the table's match, and its
//! configuration of the ports.

pub mod pass;
pub mod table;
