//! The pipeline: the passes that every burst of frames goes through, and the FIB that they read.
//! `passes.rs` lists the passes in their order.
//!
//! The passes are generic over the frame and over the ports. So the lcores and the C library share
//! them, and their tests need no DPDK.
//!
//! This crate is internal to Concise, and its interface may change in any release.

mod admit;
mod arrival;
mod balancer;
mod burst;
mod count_members;
mod counters;
mod decision;
mod egress;
pub mod explain;
mod fib;
mod flood_limit;
mod input;
mod ipip;
mod learning;
mod look_up;
mod names;
mod next_hop;
mod notes;
mod outputs;
mod paged;
mod passes;
mod port_info;
mod queues;
mod resolve;
mod rewrite;
mod route;
pub mod router;
mod rules;
mod shortcut;
mod switch;
mod tap;
mod tunnel;
mod usage;
mod verdict;
mod vlan;

pub use arrival::Arrival;
pub use counters::{Counter, Counters, PortCounters, Sizes, Volume};
pub use fib::action::Target;
pub use fib::contents::{Fib, MemberState, ServiceState};
pub use fib::writer::FibWriter;
pub use flood_limit::FloodLimit;
pub use input::Input;
pub use look_up::{MacLookup, OwnTable};
pub use notes::{MAX_FRAMES, MAX_PARKED};
pub use outputs::{Outputs, Role};
pub use passes::{Classifier, Pipeline};
pub use port_info::PortInfo;
pub use queues::Queues;
pub use switch::{Flags, Switch};
pub use tap::queue::{CopyQueue, FrameCopy};
pub use tunnel::wrap::answer as wrap_answer;
pub use verdict::{DropReason, Verdict};
