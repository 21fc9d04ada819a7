//! A traffic generator that tests a forwarder, by checking where each frame comes back.

mod latency;
mod neighbors;
mod profile;
mod run;
mod tunnel;

pub use latency::Latency;
pub use neighbors::introduce;
pub use profile::{Expectation, Profile};
pub use run::{Pace, Report, Run};
pub use tunnel::Tunnel;
