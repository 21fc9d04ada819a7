//! Tests of the passes, on frames in plain vectors.
//!
//! `property` sends random frames through random switches, and compares all that comes out with
//! `oracle`, which is a plain account of the manual. A new feature joins it in three places: a field
//! in `setup` or `packet`, its random values in `random`, and its meaning in `oracle`.

mod bed;
mod examples;
mod faults;
mod oracle;
mod packet;
mod property;
mod random;
mod setup;
mod tunnels;
