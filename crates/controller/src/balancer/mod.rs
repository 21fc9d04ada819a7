//! The controller's part of the load balancer: it pins connections, settles changes, and checks the
//! health of servers. `pipeline/src/balancer` says what the lcores do.
//!
//! `pins.rs` is the state machine, and `keeper.rs` connects it to a clock and to the switches.

#[cfg(test)]
mod bed;
pub mod check;
pub mod health;
pub mod keeper;
mod pins;
mod probe;
pub mod progress;
pub mod report;
pub mod setup;
#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;
