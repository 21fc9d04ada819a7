//! What the property test does not tell apart: the endpoint at which a station is reported.

use std::net::Ipv4Addr;

use concise_pipeline::router::{Lane, NeighborKey, Topic};
use concise_pipeline::{Arrival, Verdict};
use model::port::{CaptureFilter, PortId, PortSet};
use model::station::Place;

use crate::bed::Bed;
use crate::packet::{Outer, Packet, Payload, host};
use crate::setup::{LOCAL, Port, Setup, Tunnel, vni_for};

#[test]
fn a_station_is_reported_behind_each_endpoint_that_it_moves_to() {
    let underlay = Port { is_routed: true, ..Port::new(0, "none") };
    let tunnel = Some(Tunnel { joins: vec![10], ..Tunnel::default() });
    let ports = vec![underlay.clone(), Port { tunnel, ..Port::new(1, "none") }];
    let mut setup = Setup { fields: "vlan,eth_dst", ports, learns: true, ..Setup::default() };
    setup.routes.insert(
        format!("10,{}", host(99)),
        model::action::Action::decode("learned=p1 to 10.1.0.2").unwrap(),
    );
    let mut bed = Bed::new(&setup);

    for (last, is_news) in [(2, false), (3, true), (3, false), (2, true)] {
        let src = Ipv4Addr::new(10, 1, 0, last);
        let macs = [underlay.mac, host(7)];
        let outer = Outer { macs, tag: None, src, dst: LOCAL, tunnel: 1, vni: vni_for(10) };
        bed.forward(0, &[Packet { outer: Some(outer), ..Packet::to(host(1)) }], None);
        let places = Vec::from_iter(bed.queues.learn.take(9).map(|event| event.place));
        let place = Place { port: PortId::new(1), endpoint: Some(src.into()) };
        assert_eq!(places, Vec::from_iter(is_news.then_some(place)), "from {src}");
    }
}

#[test]
fn a_packet_from_an_address_that_no_endpoint_can_have_is_not_accepted() {
    let underlay = Port { is_routed: true, ..Port::new(0, "none") };
    let tunnel = Some(Tunnel { joins: vec![10], ..Tunnel::default() });
    let ports = vec![underlay.clone(), Port { tunnel, ..Port::new(1, "none") }];
    let mut bed =
        Bed::new(&Setup { fields: "vlan,eth_dst", ports, learns: true, ..Setup::default() });

    let refused = ["0.0.0.0", "127.0.0.1", "169.254.0.2", "224.0.0.5", "255.255.255.255"];
    let refused = refused.map(|text| text.parse().unwrap()).into_iter().chain([LOCAL]);
    for (src, count) in refused.map(|src| (src, 0)).chain([(Ipv4Addr::new(169, 1, 0, 2), 1)]) {
        let macs = [underlay.mac, host(7)];
        let outer = Outer { macs, tag: None, src, dst: LOCAL, tunnel: 1, vni: vni_for(10) };
        bed.forward(0, &[Packet { outer: Some(outer), ..Packet::to(host(1)) }], None);
        assert_eq!(bed.queues.learn.take(9).count(), count, "from {src}");
    }
}

#[test]
fn a_capture_of_drops_has_a_frame_that_is_held_and_its_tunnel() {
    let underlay = Port { is_routed: true, ..Port::new(0, "none") };
    let tunnel = Some(Tunnel::default());
    let ports = vec![underlay.clone(), Port { tunnel, ..Port::new(1, "none") }];
    let unknown = "p1 to 10.1.0.3".parse().ok();
    let mut bed = Bed::new(&Setup { fields: "vni,eth_dst", ports, unknown, ..Setup::default() });
    let filter = CaptureFilter { from: PortSet::ALL, only_dropped: true, snap_len: 64 };
    assert!(bed.queues.capture.open(filter));

    let src = Ipv4Addr::new(10, 1, 0, 2);
    let macs = [underlay.mac, host(7)];
    let outer = Outer { macs, tag: None, src, dst: LOCAL, tunnel: 1, vni: 77 };
    bed.forward(0, &[Packet { outer: Some(outer), ..Packet::to(host(1)) }], None);
    let arrival = Arrival { port: PortId::new(1), vni: 77, endpoint: src.into() };
    let copy = bed.queues.capture.take(|copy| (copy.verdict, copy.arrival));
    assert_eq!(copy, Some((Verdict::Held, Some(arrival))));
}

#[test]
fn a_frame_that_is_too_large_to_hold_still_has_its_endpoint_asked_for() {
    let underlay = Port { is_routed: true, ..Port::new(0, "none") };
    let tunnel = Port {
        tunnel: Some(Tunnel { joins: vec![10], ..Tunnel::default() }),
        ..Port::new(1, "none")
    };
    let ports = vec![underlay, tunnel, Port::new(2, "access:10")];
    let unknown = "p1 to 10.1.0.3".parse().ok();
    let mut bed = Bed::new(&Setup { fields: "vlan,eth_dst", ports, unknown, ..Setup::default() });

    let large =
        Packet { payload: Payload::Tcp4, size: 4000, segment: Some(1000), ..Packet::to(host(1)) };
    bed.forward(2, &[large], None);
    let neighbor = NeighborKey { port: PortId::new(0), address: [10, 1, 0, 3].into() };
    let asked = bed.switch().inbox.take(Lane::Unresolved).map(|report| report.topic);
    assert_eq!(asked, Some(Topic::Unresolved { neighbor, is_held: false }));
}
