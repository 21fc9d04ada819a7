//! A client of the few calls of etcd's gRPC API that a cluster needs.
//!
//! The `etcd-client` crate needs `protoc` to build, which `cargo install` could not supply.

mod client;
mod connection;
pub mod messages;
mod settings;

pub use client::{Etcd, Written};
pub use settings::{Endpoint, Settings};
