//! The system calls behind `iface:` and `tap:` ports.

mod interface;
mod socket;

pub use interface::{Interface, create_tap};
pub use socket::{Arrival, Inbox, PacketSocket};

fn check(result: libc::c_int) -> std::io::Result<libc::c_int> {
    if result < 0 { Err(std::io::Error::last_os_error()) } else { Ok(result) }
}
