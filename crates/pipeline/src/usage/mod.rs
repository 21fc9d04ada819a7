//! The lcores' answer to the controller's question whether a route is still in use.
//!
//! The table holds no names, so it cannot keep a time for each. The controller instead marks a
//! route as *watched*, and the lcores report its next use. Silence means that the route is idle
//! only if no report was lost, so every loss is reported too.

pub mod pass;
pub mod queue;
