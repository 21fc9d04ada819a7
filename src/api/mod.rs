//! The controller's HTTP API, and a client of it. docs/controller.md describes it.

mod client;
mod failure;
mod handlers;
mod transfer;

pub use client::Client;
pub use handlers::router;
