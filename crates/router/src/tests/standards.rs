//! The corners of the RFCs, and of what Linux does.

use frame::{Checksum, HEADER, ICMPV6};
use pipeline::Switch;
use pipeline::router::Failure;

use super::*;
use crate::errors;

#[test]
fn a_stream_to_a_dead_neighbor_keeps_no_other_from_being_resolved() {
    let mut net = Net::new(Flags::default(), &[("10.2.0.7", 7)]);
    for _ in 0..1000 {
        net.send_to("10.1.0.9", "10.9.0.1");
    }
    assert_eq!(destinations(&net.send_to("10.1.0.9", "10.2.0.7")), [mac(7)]);
}

#[test]
fn a_neighbor_that_speaks_but_does_not_hear_stays_failed() {
    let mut net = Net::new(Flags::default(), &[]);
    net.wait(2.0);
    net.bed.receive(B, discovery::request(&host("10.2.0.2", 2), ip("10.2.0.1"), None));
    assert_eq!(net.reach("10.2.0.2"), Some(Reach::Failed));
}

#[test]
fn a_default_route_to_a_port_alone_asks_for_the_destination_there() {
    let flags = Flags { unknown: "b".parse().unwrap(), ..Flags::default() };
    let mut net = Net::new(flags, &[("198.51.100.1", 1)]);
    assert_eq!(destinations(&net.send_to("10.1.0.9", "198.51.100.1")), [mac(1)]);
}

#[test]
fn no_error_goes_to_an_address_of_another_port_or_to_its_broadcast() {
    let mut net = Net::new(Flags::default(), &[]);
    for (src, count) in [("10.2.0.1", 0), ("10.2.255.255", 0), ("10.2.0.9", 1)] {
        assert_eq!(net.send_to(src, "198.51.100.1").len(), count, "{src}");
        assert_eq!(net.send_to(src, "10.1.0.1").len(), count, "{src}");
    }
}

#[test]
fn errors_that_may_be_fragmented_have_different_ids() {
    let mut net = Net::new(Flags::default(), &[]);
    let ids = (0..10).map(|_| net.send_to("10.1.0.9", "198.51.100.1")[0][18..20].to_vec());
    assert!(BTreeSet::from_iter(ids).len() > 1);
}

#[test]
fn a_packet_with_a_source_route_or_a_broken_option_is_not_routed() {
    let mut net = Net::new(Flags::default(), &[("10.2.0.2", 1)]);
    for (options, count) in [
        ([1, 148, 4, 0, 0, 0, 9, 9], 1),
        ([1, 131, 7, 4, 10, 9, 0, 2], 0),
        ([137, 7, 4, 10, 9, 0, 2, 0], 0),
        ([7, 9, 4, 0, 0, 0, 0, 0], 0),
        ([7, 1, 0, 0, 0, 0, 0, 0], 0),
    ] {
        let mut frame = net.datagram(Header::new(ip("10.1.0.9"), ip("10.9.0.1")), 1, 30);
        frame.splice(HEADER + 20..HEADER + 20, options);
        frame[HEADER] += 2;
        frame[HEADER + 3] += 8;
        Checksum::default().fill_in(&mut frame[HEADER..HEADER + 28], 10);
        assert_eq!(net.send(frame).len(), count, "{options:?}");
    }
}

#[test]
fn a_packet_that_is_to_be_routed_on_from_the_port_is_not_taken_as_its_own() {
    let mut net = Net::new(Flags::default(), &[]);
    let mut frame = net.datagram(Header::new(ip("fd01::9"), ip("fd01::1")), 1, 30);
    assert_eq!(errors(&net.send(frame.clone())), [[1, 4]]);
    frame.splice(HEADER + 40..HEADER + 40, [UDP, 0, 253, 1, 0, 0, 0, 0]);
    frame[HEADER + 5] += 8;
    frame[HEADER + 6] = 43;
    assert!(net.send(frame).is_empty());
}

#[test]
fn a_query_of_mld_is_answered_in_its_version_if_it_comes_from_the_link() {
    let mut net = Net::new(Flags::default(), &[]);
    for (src, ttl, len, expected) in [
        ("fe80::9", 1, 28, &[143][..]),
        ("fe80::9", 1, 24, &[131, 131]),
        ("fe80::9", 64, 28, &[]),
        ("fd01::9", 1, 28, &[]),
    ] {
        let mut query = vec![0; len];
        query[0] = 130;
        let header = Header { ttl, alerts_routers: true, ..Header::new(ip(src), ip("ff02::1")) };
        let all_nodes = Mac([0x33, 0x33, 0, 0, 0, 1]);
        net.bed.receive(A, header.frame(&host(src, 9), all_nodes, ICMPV6, query));
        let answers = Vec::from_iter(net.bed.wires.0.drain(..).map(|(_, frame)| frame));
        assert_eq!(Vec::from_iter(errors(&answers).iter().map(|[kind, _]| *kind)), expected);
    }
}

#[test]
fn a_port_without_an_address_for_the_sender_still_tells_it_the_mtu() {
    let port = host("fd01::1", 1);
    let net = Net::new(Flags::default(), &[]);
    let frame = net.datagram(Header::new(ip("10.1.0.9"), ip("192.0.2.80")), 1, 1480);
    let switch = Switch::new(vec![port.clone()], Flags::default());
    let error = errors::for_failure(&switch, &port, &frame, Failure::TooBig { mtu: 1460 });
    assert_eq!(frame::ip_in(&error.unwrap()).unwrap().addresses()[0], ip("192.0.2.80"));
}

#[test]
fn an_error_for_a_far_sender_comes_from_an_address_that_can_reach_it() {
    let ports = vec![host("fe80::1", 1), host("fd02::1", 2)];
    let net = Net::new(Flags::default(), &[]);
    let frame = net.datagram(Header::new(ip("fd01::9"), ip("fd09::1")), 1, 30);
    let switch = Switch::new(ports, Flags::default());
    let error = errors::for_failure(&switch, &switch.ports[0], &frame, Failure::Expired);
    assert_eq!(frame::ip_in(&error.unwrap()).unwrap().addresses()[0], ip("fd02::1"));
}
