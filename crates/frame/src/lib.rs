//! Parsing and rewriting of frames. A header's length is checked once, and a typed view of the
//! header is passed on.
//!
//! This crate is internal to Concise, and its interface may change in any release.

mod buffer;
mod bytes;
mod checksum;
mod ethernet;
mod flow;
mod ip;
mod mac;
pub mod ndn;
pub mod offload;
mod route;
#[cfg(test)]
mod samples;
mod segment;
pub mod tag;
mod tso;
mod usual;

pub use buffer::{BURST, Frame};
pub use bytes::{Malformed, big_endian};
pub use checksum::Checksum;
pub use ethernet::{Ethernet, HEADER, IPV4, IPV6, MPLS, OVERHEAD, TAG, VLAN, mtu_needed};
pub use flow::flow_hash;
pub use ip::{GTP_U, Ip, TCP, Transport, UDP, VXLAN};
pub use mac::{Mac, MacWord};
pub use route::{Lifetime, Unroutable, macs, route, route_usual};
pub use tso::Tso;
pub use usual::{UsualIpv4, UsualIpv6};
