//! Ports: parsing each `--port`, opening it with its driver, and the queues that the lcores poll.

mod access;
pub mod busy;
mod capture;
mod ethdev;
mod faulty;
#[cfg(feature = "fuzz")]
pub mod fuzz;
mod iface;
mod lenient;
pub mod linux;
mod memif;
mod opener;
mod options;
mod pcap;
mod pipe;
mod plan;
mod queues;
mod sharing;
mod spec;
mod tap;
mod unpack;
mod vhost;
mod vxlan;
mod xdp;

pub use busy::RELEASE_TIME;
pub use capture::Capture;
pub use opener::Opener;
pub use options::Options;
pub use pcap::{Discard, PcapOutput};
pub use plan::{Plan, Ports, Requirements};
pub use queues::{AlwaysUp, Link, Port, Receive, Transmit};
pub use sharing::sharing_warnings;
pub use spec::{Kind, PortSpec};
