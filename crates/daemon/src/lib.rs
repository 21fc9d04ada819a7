//! What a forwarder and a controller both need as processes: an orderly shutdown, and files that
//! survive a crash.
//!
//! This crate is internal to Concise, and its interface may change in any release.

pub mod failpoint;
pub mod file;
pub mod overlap;
pub mod random;
pub mod shutdown;
