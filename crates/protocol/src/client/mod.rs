//! The controller's end of the protocol: two connections to each switch.
//!
//! A `SwitchSession` carries the table to the switch, and an `EventChannel` carries the rest.

mod event_channel;
mod session;
mod status;
#[cfg(test)]
mod tests;
mod updates;

pub use event_channel::{EventChannel, PortStates};
pub use session::SwitchSession;
pub use status::{Endpoint, SwitchStatus};
pub use updates::{Inquiry, QueuedDelta, Subscription, UpdateSource};
