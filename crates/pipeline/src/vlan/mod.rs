//! VLANs. A frame gets its VLAN once, as it comes in, and that VLAN travels beside it. Whatever its
//! bytes say later, it leaves only by the ports of that VLAN, unless a next hop names another.
//!
//! The frame also gets its VLAN's tag as it comes in, and loses the tag where the VLAN is native.
//! So captures and OpenFlow need to know nothing of the ports' modes. Only a burst that takes its
//! shortcuts from an access port does without the tag, until an output wants it.

pub mod ingress;
pub mod members;
pub mod tags;
