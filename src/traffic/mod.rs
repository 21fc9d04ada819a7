//! A generator and checker of traffic, for trying a forwarder.

mod latency;
mod profile;
mod run;

pub use latency::Latency;
pub use profile::{Expectation, Profile};
pub use run::{Pace, Report, Run};
