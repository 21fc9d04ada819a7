//! Cases in which two features meet, each spelled out without the oracle.

use frame::Mac;
use model::action::{Action, Marks};

use crate::bed::Bed;
use crate::packet::{LLDP, Packet, Payload, host};
use crate::setup::{Condition, Outcome, Port, Rule, Setup};

fn switch(modes: &[&str]) -> Setup {
    let ports = modes.iter().enumerate().map(|(index, mode)| Port::new(index, mode)).collect();
    Setup { fields: "eth_dst", ports, ..Setup::default() }
}

/// The port and the length of each frame that was sent.
fn lengths(outcome: &Outcome) -> Vec<(usize, usize)> {
    let each = outcome
        .sent
        .iter()
        .flat_map(|(port, frames)| frames.iter().map(move |frame| (*port, frame)));
    each.map(|(port, frame)| (port, frame.bytes.len())).collect()
}

#[test]
fn a_frame_from_a_port_that_was_just_removed_goes_nowhere() {
    for others in [["access:20", "none"], ["none", "none"]] {
        let mut setup = switch(&["access:10", others[0], others[1]]);
        setup.ports[0].is_removed = true;
        let outcome = Bed::new(&setup).send(0, &[Packet::to(Mac::BROADCAST).tagged(20)]);
        assert_eq!((lengths(&outcome), outcome.drops), (vec![], [("link_down", 1)].into()));
    }
}

#[test]
fn a_rule_sends_a_frame_to_a_reserved_address_only_within_its_ports_vlan() {
    let mut setup = switch(&["access:10", "access:10", "access:20", "trunk:10,20"]);
    let action = "flood+controller".parse().unwrap();
    setup.rules.push(Rule {
        priority: 40_000,
        condition: Condition::Arp,
        action,
        is_watched: false,
    });
    let mut bed = Bed::new(&setup);

    let foreign = bed.send(0, &[Packet::to(LLDP).tagged(20)]);
    assert_eq!((lengths(&foreign), foreign.punted.len()), (vec![], 1));
    let own = bed.send(0, &[Packet::to(LLDP)]);
    assert_eq!(lengths(&own), [(1, 60), (3, 64)]);
    assert_eq!(own.punted, [("action", Packet::to(LLDP).to_frame().bytes)]);
}

#[test]
fn a_jumbo_flood_reaches_trunks_and_access_ports_alike() {
    let setup = switch(&["access:10", "access:10", "trunk:10"]);
    let outcome = Bed::new(&setup).send(0, &[Packet { size: 2986, ..Packet::to(Mac::BROADCAST) }]);
    assert_eq!(lengths(&outcome), [(1, 3000), (2, 3004)]);
}

#[test]
fn a_frame_that_loses_its_tag_is_padded_again_and_one_that_came_short_is_not() {
    let mut bed = Bed::new(&switch(&["trunk:native=10", "access:10"]));
    let short = Packet { size: 42, ..Packet::to(Mac::BROADCAST) };
    let outcome = bed.send(0, &[short.tagged(10), short]);
    let bare = short.to_frame().bytes;
    let sent: Vec<_> = outcome.sent[&1].iter().map(|frame| frame.bytes.clone()).collect();
    assert_eq!(sent, [[&bare[..], &[0; 4]].concat(), bare]);
}

/// Sends each packet without taking any report, and returns whether a loss is then reported.
fn loses_reports(setup: &Setup, packets: &[Packet]) -> bool {
    let mut bed = Bed::new(setup);
    for burst in packets.chunks(64) {
        bed.forward(0, burst, None);
    }
    bed.queues.usage.take_loss()
}

#[test]
fn a_use_of_a_flow_or_a_station_that_finds_its_queue_full_is_reported_as_lost() {
    let watched = Marks { is_watched: true, ..Marks::default() };
    let mac = |number: u16| Mac([2, 0, 0, 1, (number >> 8) as u8, number as u8]);
    let mut flows = switch(&["none", "none"]);
    let mut stations = Setup { learns: true, ..flows.clone() };
    for number in 0..5000 {
        let flow: Action = "p1".parse().unwrap();
        let station = Action::Learned("p0".parse().unwrap());
        flows.routes.insert(mac(number).to_string(), flow.marked(watched));
        stations.routes.insert(mac(number).to_string(), station.marked(watched));
    }
    let between = |number| Packet { src: mac(number), ..Packet::to(mac(number)) };
    let packets: Vec<_> = (0..5000).map(between).collect();
    for setup in [flows, stations] {
        assert!(!loses_reports(&setup, &packets[..4000]));
        assert!(loses_reports(&setup, &packets));
    }
}

#[test]
fn a_ports_new_mac_reaches_every_route_and_pool_that_uses_its_next_hop() {
    let mut setup = switch(&["none", "none"]);
    setup.routes.insert(host(1).to_string(), "p1 via 2:0:0:0:9:1".parse().unwrap());
    setup.routes.insert(host(2).to_string(), "p1 via 2:0:0:0:9:1|p7".parse().unwrap());
    let mut bed = Bed::new(&setup);
    setup.ports[1].mac = host(77);
    bed.follow(&setup);
    let packets = [1, 2].map(|last| Packet { payload: Payload::Tcp4, ..Packet::to(host(last)) });
    let sources: Vec<_> =
        bed.send(0, &packets).sent[&1].iter().map(|frame| frame.bytes[11]).collect();
    assert_eq!(sources, [77, 77]);
}
