//! The control protocol, between a controller and a forwarder. docs/protocol.md specifies it.

mod change;
mod channel;
mod events;
mod frames;
mod message;

pub use change::Change;
pub use channel::{Channel, MAX_PAYLOAD, put_frame};
pub use events::Events;
pub use frames::Seen;
pub use message::{Hello, Message, Refusal, Role, Welcome};

/// The latest version that this release speaks.
pub const VERSION: u16 = 1;
