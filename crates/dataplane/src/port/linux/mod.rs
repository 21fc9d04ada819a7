//! The system calls behind `iface:` and `tap:` ports.
#![allow(unsafe_code)]

mod errno;
mod interface;
mod socket;

pub use interface::{Interface, create_tap, set_tap_offloads};
pub use socket::{PacketSocket, RxBuffers, RxFrame};
