//! The fuzz target for all that a routed port reads: ARP, neighbour discovery, ICMP, and the
//! packets that it fragments or quotes.

use std::time::Duration;

use model::port::PortId;
use pipeline::Flags;

use crate::bed::Bed;

/// Reads `input` as a frame, which comes in on each routed port. Checks that every frame that then
/// leaves is from its port's MAC, and fits that port's MTU.
pub fn run(input: &[u8]) {
    let routes = "10.9.0.1,b via 2:0:0:0:9:1\nfd09::1,b via fd02::2\n10.9.0.2,@up\n10.9.0.3,b";
    let mut bed = Bed::new(routes, Flags::default());
    for port in [0, 1].map(PortId::new) {
        bed.receive(port, input.to_vec());
    }
    for _ in 0..5 {
        bed.pass(Duration::from_secs(1));
    }
    for (port, frame) in &bed.wires.0 {
        let port = &bed.switch.ports[port.index()];
        assert_eq!(frame[6..12], port.mac.0);
        assert!(frame::mtu_needed(frame) <= port.mtu, "{frame:02x?}");
    }
}
