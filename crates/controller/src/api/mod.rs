//! The controller's HTTP API, and a client of it. docs/controller.md describes it.

mod body;
mod client;
mod failure;
mod handlers;
mod http;
mod json;
mod listing;

pub use client::Client;
pub use handlers::router;
pub use http::serve_http;
