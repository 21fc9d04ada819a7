//! What a forwarder reports of its pools, its services, its neighbours and the way of a frame.

pub mod balancer;
pub mod explain;
pub mod router;
