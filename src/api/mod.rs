//! The controller's HTTP API, and a client of it. docs/controller.md describes it.

mod body;
mod client;
mod failure;
mod handlers;
mod listing;

pub use client::Client;
pub use handlers::router;
