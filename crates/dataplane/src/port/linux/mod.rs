//! The system calls behind `iface:`, `xdp:`, `tap:` and `memif:` ports.
#![allow(unsafe_code)]

mod bpf;
mod errno;
mod interface;
mod netlink;
mod shared_memory;
mod socket;

pub use bpf::Redirect;
pub use interface::{Channels, Interface, create_tap, group_id, set_tap_offloads, tap_info};
pub use netlink::LinkInfo;
pub use shared_memory::SharedMemory;
pub use socket::{PacketSocket, RxBuffers, RxFrame};
