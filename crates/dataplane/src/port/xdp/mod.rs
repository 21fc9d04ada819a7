//! `xdp:` ports, which take a kernel interface's frames through AF_XDP sockets.
//!
//! DPDK's af_xdp driver cannot register its buffers without hugepages, and serves one queue unless
//! it is told the number. In release 22.11, closing its port leaks buffers and descriptors, and the
//! interface cannot be opened again until the process ends.

mod port;
mod queues;
mod ring;

pub use port::open;
