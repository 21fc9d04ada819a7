//! The controller's HTTP API and its client. docs/controller.md describes the API.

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
