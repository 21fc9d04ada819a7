//! The services of a load balancer, and their connections.

mod connection;
mod key;
mod list;

pub use connection::{Connection, Report, Reports, Sighting};
pub use key::{Protocol, ServiceKey};
pub use list::{MAX_IDLE, MAX_SERVICES, Service, Services, find, put, take};
