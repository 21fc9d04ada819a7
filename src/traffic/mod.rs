//! A traffic generator that tests a forwarder, by checking where each frame comes back.

mod latency;
mod profile;
mod run;

pub use latency::Latency;
pub use profile::{Expectation, Profile};
pub use run::{Pace, Report, Run};
