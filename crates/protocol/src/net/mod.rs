//! The transport of every service: Unix sockets that only their owner can use, and TCP with mutual
//! TLS.

mod addr;
mod handshakes;
mod listener;
mod peer;
mod runtime_folder;
mod service;
mod stream;
mod tls;
mod unix;
mod worker;

pub use addr::Addr;
pub use listener::{Listener, allow_many_clients};
pub use peer::Peer;
pub use service::Service;
pub use stream::{HANDSHAKE_TIMEOUT, STALL_TIMEOUT, Stream, adopt, connect, connect_foreign};
pub use tls::{ForeignTls, Security, SecurityOptions, explain};
pub use unix::make_way_for_socket;
pub use worker::{Worker, block_on};
