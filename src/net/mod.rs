//! Sockets.

mod unix;

pub use unix::clear_stale_socket;
