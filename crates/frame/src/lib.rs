//! Parsing and rewriting of frames. A header's length is checked once, and a typed view of the
//! header is passed on.
//!
//! This crate is internal to Concise, and its interface may change in any release.

mod buffer;
mod bytes;
mod checksum;
pub mod discovery;
pub mod ecn;
mod ends;
mod ethernet;
mod flow;
pub mod fragment;
pub mod icmp;
mod ip;
pub mod ipip;
mod mac;
pub mod ndn;
pub mod offload;
pub mod options;
mod outer;
mod route;
#[cfg(test)]
mod samples;
mod segment;
pub mod tag;
mod tso;
mod ufo;
mod usual;
pub mod vxlan;

pub use buffer::{BURST, Frame};
pub use bytes::{Malformed, big_endian};
pub use checksum::Checksum;
pub use ends::{Ends, Purpose};
pub use ethernet::{
    ARP, Ethernet, HEADER, IPV4, IPV6, MPLS, OVERHEAD, TAG, VLAN, ip_in, mtu_needed,
};
pub use flow::{HashSeed, flow_hash};
pub use ip::{GTP_U, ICMP, ICMPV6, IPV6_FRAGMENT, Ip, Part, TCP, Transport, UDP, VXLAN};
pub use mac::{Mac, MacWord};
pub use outer::Outer;
pub use route::{
    Lifetime, Unroutable, is_confined_to_link, macs, route, route_untagged, route_usual,
};
pub use tso::Tso;
pub use usual::{UsualIpv4, UsualIpv6};
