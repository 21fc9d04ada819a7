//! The `vxlan:` port. It has no queues, because its frames travel by the routed ports.

use std::sync::Arc;

use frame::Mac;

use super::queues::{AlwaysUp, Port};

/// The MTU that counts is that of the routed port which a frame leaves by.
pub fn open(index: usize) -> Port {
    Port {
        mac: Mac::generated(index),
        mtu: u16::MAX.into(),
        rx: Vec::new(),
        tx: Vec::new(),
        link: Arc::new(AlwaysUp),
    }
}
