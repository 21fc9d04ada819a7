//! Tunnel ports, which are VXLAN endpoints on the routed ports.
//!
//! A frame for an endpoint loses its outer headers as it is received (`decapsulate.rs`). It then
//! goes through the passes as a frame of the tunnel port, in the VLAN that its VNI is joined to, or
//! else in a VLAN of which only tunnel ports are members (`ingress.rs`).
//!
//! The VNI travels with the frame's VLAN, and no next hop can change it. A frame for one endpoint
//! gets its outer headers in place (`encapsulate.rs`), and a flood is copied for each (`flood.rs`).

pub mod decapsulate;
pub mod encapsulate;
pub mod explain;
pub mod flood;
pub mod ingress;
pub mod ports;
pub mod remote;
pub mod wrap;
