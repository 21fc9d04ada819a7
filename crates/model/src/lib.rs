//! What the data plane and the controller both work with: names, actions, routes files and
//! images. This crate has no sockets, threads or DPDK.
//!
//! This crate is internal to Concise, and its interface may change in any release.

pub mod action;
pub mod address;
pub mod codec;
pub mod layout;
pub mod name;
pub mod policy;
pub mod pool;
pub mod port;
pub mod router;
pub mod routes;
pub mod service;
pub mod station;
pub mod synthetic;
pub mod table;
pub mod text;
pub mod tunnel;
