//! The fuzz targets for all that a routed port reads: ARP, neighbour discovery, ICMP, the packets
//! that it fragments or quotes, and tunnels.
//!
//! A bed takes a hundred times as long to make as a frame takes to pass, so it serves many inputs.

use std::cell::RefCell;
use std::time::Duration;

use frame::vxlan::{self, Headers};
use frame::{HashSeed, Mac, Outer};
use model::port::PortId;
use pipeline::Flags;

use crate::bed::Bed;

thread_local! {
    static ROUTER: RefCell<Bed> = RefCell::new(router_bed());
    static TUNNEL: RefCell<Bed> = RefCell::new(tunnel_bed());
}

fn router_bed() -> Bed {
    let routes = "10.9.0.1,b via 2:0:0:0:9:1\nfd09::1,b via fd02::2\n10.9.0.2,@up\n10.9.0.3,b";
    Bed::new(routes, Flags::default())
}

fn tunnel_bed() -> Bed {
    let routes = "5010,10.9.0.1,vx to 10.2.0.2\n5010,10.9.0.2,guest\n5010,fd09::1,vx to 10.2.0.2
        5020,10.9.0.1,vx to 10.2.0.2\n5020,10.9.0.2,guest\n5020,fd09::1,b via 10.2.0.2";
    let neighbors = [("10.1.0.2", Mac([2; 6])), ("10.2.0.2", Mac([4; 6]))];
    let neighbors = neighbors.map(|(address, mac)| (address.parse().unwrap(), mac)).into();
    Bed::with_tunnel(routes, Flags { neighbors, ..Flags::default() })
}

/// Lets every frame that is held be dropped, and the lanes get their buffers back.
fn wait(bed: &mut Bed) {
    for _ in 0..5 {
        bed.pass(Duration::from_secs(1));
    }
}

/// Reads `input` as a frame, which comes in on each routed port. Checks that every frame that then
/// leaves is from its port's MAC, and fits that port's MTU.
pub fn run(input: &[u8]) {
    ROUTER.with_borrow_mut(|bed| route(bed, input));
}

fn route(bed: &mut Bed, input: &[u8]) {
    for port in [0, 1].map(PortId::new) {
        bed.receive(port, input.to_vec());
    }
    wait(bed);
    for (port, frame) in bed.wires.0.drain(..) {
        let port = &bed.switch.ports[port.index()];
        assert_eq!(frame[6..12], port.mac.0);
        assert!(frame::mtu_needed(&frame) <= port.mtu, "{frame:02x?}");
    }
}

/// Reads `input` as a frame of the underlay, as one of a guest, and as one in each of two tunnels.
/// Checks that every frame that then leaves fits its port, and has kept its VNI.
pub fn tunnel(input: &[u8]) {
    TUNNEL.with_borrow_mut(|bed| {
        carry(bed, input);
        wait(bed);
    });
}

fn carry(bed: &mut Bed, input: &[u8]) {
    let [underlay, guest] = [0, 3].map(PortId::new);
    let [src, dst] = ["10.1.0.2", "10.1.0.1"].map(|text| text.parse().unwrap());
    let outer =
        Outer { dst_mac: Mac([2, 0, 0, 0, 0, 0]).into(), src_mac: Mac([2; 6]), vlan: 0, src, dst };
    let wrapped = |vni| {
        let mut frame = input.to_vec();
        vxlan::encapsulate(&mut frame, &outer, frame::VXLAN, vni, HashSeed::default());
        (underlay, frame, Some(vni))
    };
    let raw = (underlay, input.to_vec(), Headers::of(&input.to_vec()).map(|headers| headers.vni));
    for (from, frame, vni) in
        [raw, (guest, input.to_vec(), Some(5010)), wrapped(5010), wrapped(5020)]
    {
        bed.wires.0.clear();
        bed.receive(from, frame);
        for (port, frame) in &bed.wires.0 {
            assert!(frame::mtu_needed(frame) <= bed.switch.ports[port.index()].mtu, "{frame:02x?}");
            let sent = Headers::of(frame).filter(|headers| headers.src == dst && *port != guest);
            let kept = if *port == guest { Some(5010) } else { sent.map(|headers| headers.vni) };
            assert!(kept.is_none() || kept == vni, "{frame:02x?}");
        }
    }
}
