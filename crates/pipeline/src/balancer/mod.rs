//! The load balancer, which keeps each connection of a service on its server.
//!
//! A flow's hash picks one of a pool's buckets. A *settled* bucket has one server, so its
//! connections need no state. A change of the pool makes some buckets *moving*, and each of those
//! has a previous and a current server until the controller settles it.
//!
//! In a moving bucket a SYN goes to the current server, and the lcore remembers that. Any other
//! packet that it does not remember is of an older connection, and goes to the previous server.
//! Both kinds are reported, and the controller *pins* them on every balancer, by a route for each.
//!
//! `services.rs` has the buckets, `choice.rs` has these rules, and `pass.rs` applies them to a burst.

mod choice;
mod forms;
mod memory;
pub mod pass;
pub mod queue;
pub mod server;
pub mod services;
