//! Routed ports, as far as the lcores know them. The `router` crate has the rest: a thread that
//! resolves neighbours and answers, for which no lcore ever waits.
//!
//! A routed frame with a route and a known neighbour goes through the same passes as any other.
//! `admit.rs` turns away what is not for the port, and `pass.rs` deals with the frames for which the
//! other passes have found no way.

pub(crate) mod admit;
pub(crate) mod explain;
pub(crate) mod inbox;
pub(crate) mod neighbor;
pub(crate) mod neighbors;
pub(crate) mod pass;
pub(crate) mod subnets;

pub use inbox::{Failure, Inbox, Lane, Report, Topic};
pub use neighbor::{MAX_NEIGHBORS, Neighbor, NeighborKey, Reach};
pub use neighbors::Neighbors;
pub use subnets::link_local_address;
