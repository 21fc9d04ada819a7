//! The messages of the control protocol, and their encoding. docs/protocol.md specifies them.

mod change;
mod channel;
mod events;
mod frames;
mod message;
mod owner;
mod ports;
#[cfg(test)]
mod tests;
mod trace;

pub use change::Change;
pub use channel::{Channel, MAX_PAYLOAD, put_frame};
pub use events::Events;
pub use frames::CapturedFrame;
pub use message::{Features, Hello, Message, Refusal, Role, Welcome};
pub use owner::{Claim, Leader, Owner, StateId};
pub use ports::PortChange;
pub use trace::{Probe, Step, Subject, Trace};
