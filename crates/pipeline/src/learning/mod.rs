//! The lcores' part in MAC learning. An lcore looks up the source of each frame, and offers a learn
//! event unless the table already has that source on the input port.

pub mod pass;
pub mod queue;
mod sightings;
