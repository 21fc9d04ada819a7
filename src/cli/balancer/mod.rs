//! The commands for pools and services.

pub mod pool;
pub mod service;
