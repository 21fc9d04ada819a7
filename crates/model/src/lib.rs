//! What the data plane and the controller both work with: frames, names, actions, routes files, the
//! FIB and the classifier. This crate has no sockets, threads or DPDK.
//!
//! This crate is internal to Concise, and its interface may change in any release.

pub mod action;
pub mod classify;
pub mod codec;
pub mod frame;
pub mod layout;
pub mod name;
pub mod policy;
pub mod port;
pub mod routes;
pub mod synthetic;
pub mod table;
pub mod text;
