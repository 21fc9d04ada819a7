//! The controller's HTTP API and its client. docs/controller.md describes the API.

mod balancer;
mod body;
mod client;
mod defaults;
mod etag;
mod exchange;
mod explain;
mod failure;
mod gate;
mod health;
mod history;
mod http;
mod json;
mod learned;
mod listing;
mod request;
mod router;
mod routes;
mod switches;

pub use client::Client;
pub use defaults::SwitchDefaults;
pub use explain::Explanation;
pub use http::serve_http;
pub use request::Admission;
pub use router::router;
