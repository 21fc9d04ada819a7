//! Ports: parsing each `--port`, opening it with its driver, and the queues that the lcores poll.

mod capture;
mod ethdev;
mod faulty;
mod iface;
pub mod linux;
mod options;
mod pcap;
mod pipe;
mod plan;
mod queues;
mod spec;
mod tap;
mod unpack;
mod vhost;

pub use options::Options;
pub use pcap::{Discard, PcapOutput};
pub use plan::{Plan, Ports, Requirements};
pub use queues::{AlwaysUp, Link, Port, Receive, Transmit};
pub use spec::PortSpec;
