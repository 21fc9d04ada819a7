//! The balancer's rules, one at a time.

use model::pool::{self, MAX_CHANGES};

use super::bed::{ACK, Bed, FIN, Flow, IDLE, RST, SYN, name};
use crate::edit::{Edit, Origin, PoolEdit, RouteEdit, ServiceEdit};

/// The first `count` TCP flows that go to `server`.
fn flows_of(bed: &mut Bed, server: u8, count: usize) -> Vec<Flow> {
    let is_its = |flow: &Flow| bed.balancers[0].send(flow.packet(ACK, 0)) == Some(server);
    (0..).map(Flow::tcp).filter(is_its).take(count).collect()
}

/// The IPv4 flows among the first `count` that go to `server`.
fn ipv4_flows_of(bed: &mut Bed, server: u8, count: usize) -> Vec<Flow> {
    flows_of(bed, server, count).into_iter().filter(|flow| flow.is_ipv4()).collect()
}

fn drain(bed: &mut Bed, server: u8) {
    bed.edit_pool(PoolEdit::Drain(name(server))).unwrap();
    bed.catch_up();
}

/// Opens a connection through the first balancer, and returns its server.
fn connect(bed: &mut Bed, flow: Flow, sequence: u32) -> u8 {
    let server = bed.balancers[0].send(flow.packet(SYN, sequence));
    assert_eq!(bed.balancers[0].send(flow.packet(ACK, sequence + 1)), server);
    server.unwrap()
}

/// The server to which both balancers send `packet`.
fn server_of(bed: &mut Bed, packet: Vec<u8>) -> u8 {
    let [x, y] = bed.balancers.each_mut().map(|balancer| balancer.send(packet.clone()));
    assert_eq!(x, y);
    x.unwrap()
}

#[test]
fn nothing_is_reported_or_pinned_while_no_change_is_under_way() {
    let mut bed = Bed::new(100);
    for client in 0..100 {
        connect(&mut bed, Flow::tcp(client), 7);
        server_of(&mut bed, Flow::udp(client).packet(0, 0));
    }
    assert!(bed.balancers[0].switch().take_reports().list.is_empty());
}

#[test]
fn other_traffic_to_a_service_address_is_not_balanced_unless_the_service_has_all_ports() {
    let mut bed = Bed::new(100);
    let mut other_port = Flow::tcp(1).packet(SYN, 0);
    other_port[37] = 22;
    assert_eq!(bed.balancers[0].send(other_port.clone()), None);
    assert_eq!(bed.balancers[0].send(Flow { client: 1, protocol: 132 }.packet(0, 0)), None);

    let overlap = bed.add_service("192.0.2.80/tcp", IDLE).unwrap_err().to_string();
    assert!(overlap.contains("overlaps service 192.0.2.80:80/tcp"), "{overlap}");
    bed.edit(Edit::Service(ServiceEdit::Remove("192.0.2.80:80/tcp".parse().unwrap()))).unwrap();
    bed.add_service("192.0.2.80/tcp", IDLE).unwrap();
    bed.catch_up();
    server_of(&mut bed, other_port);
}

#[test]
fn a_drained_server_keeps_its_busy_connections_until_they_close() {
    let mut bed = Bed::new(100);
    let [old, new] = flows_of(&mut bed, 1, 2)[..] else { unreachable!() };
    drain(&mut bed, 1);
    let new_server = connect(&mut bed, new, 7);
    assert_ne!(new_server, 1);
    for _ in 0..4 * IDLE {
        assert_eq!(server_of(&mut bed, old.packet(ACK, 9)), 1);
        bed.wait(1);
        assert_eq!(server_of(&mut bed, new.packet(ACK, 9)), new_server);
    }
    assert!(bed.is_settled());
    assert_eq!(bed.pin_count(), 1, "the pin that agrees with its bucket is dropped");
    assert_eq!(server_of(&mut bed, old.packet(FIN, 9)), 1);
    bed.wait(2 * IDLE);
    assert_eq!(bed.pin_count(), 0);
}

#[test]
fn a_reset_ends_a_pin_long_before_the_idle_time() {
    let mut bed = Bed::new(100);
    bed.add_service("192.0.2.80:80/tcp", 900).unwrap();
    let flows = ipv4_flows_of(&mut bed, 1, 9);
    drain(&mut bed, 1);
    for flow in &flows[..3] {
        server_of(&mut bed, flow.packet(ACK, 9));
    }
    bed.step();
    server_of(&mut bed, flows[0].packet(RST, 9));
    server_of(&mut bed, flows[1].packet(FIN, 9));
    bed.wait(20);
    assert_eq!(bed.pin_count(), 2);
    bed.wait(130);
    assert_eq!(bed.pin_count(), 1);
}

#[test]
fn a_port_that_is_used_again_leaves_the_draining_server_and_a_forged_syn_moves_nothing() {
    let mut bed = Bed::new(100);
    let flow = flows_of(&mut bed, 1, 1)[0];
    drain(&mut bed, 1);
    server_of(&mut bed, flow.packet(ACK, 1000));
    bed.step();

    for forged in [1 << 30, 1000u32.wrapping_sub(1 << 20)] {
        assert_ne!(bed.balancers[0].send(flow.packet(SYN, forged)), Some(1));
    }
    bed.step();
    assert_eq!(server_of(&mut bed, flow.packet(FIN, 1001)), 1);
    // Linux starts a port that it takes back from TIME_WAIT just past the old sequence numbers.
    let server = connect(&mut bed, flow, 1001 + 65_537);
    assert_ne!(server, 1);
    bed.step();
    assert_eq!(server_of(&mut bed, flow.packet(ACK, 1001 + 70_000)), server);
}

/// Loses a SYN behind the first balancer, and opens its connection to another server through the
/// second. Returns the flow and that server.
fn connect_after_a_lost_syn(bed: &mut Bed) -> (Flow, u8) {
    let flow = ipv4_flows_of(bed, 1, 9)[0];
    drain(bed, 1);
    let first_choice = bed.balancers[0].send(flow.packet(SYN, 7)).unwrap();
    drain(bed, first_choice);
    bed.wait(1);
    let server = bed.balancers[1].send(flow.packet(SYN, 7)).unwrap();
    assert_ne!(server, first_choice);
    assert_eq!(bed.balancers[1].send(flow.packet(ACK, 8)), Some(server));
    (flow, server)
}

#[test]
fn a_lost_syn_does_not_outrank_the_pin_of_a_connection_that_opened_through_another_balancer() {
    let mut bed = Bed::new(100);
    bed.add_service("192.0.2.80:80/tcp", 900).unwrap();
    let (flow, server) = connect_after_a_lost_syn(&mut bed);
    bed.wait(1);
    assert_eq!(server_of(&mut bed, flow.packet(ACK, 9)), server);
}

#[test]
fn a_lost_syn_does_not_count_in_a_later_change() {
    let mut bed = Bed::new(100);
    let (flow, server) = connect_after_a_lost_syn(&mut bed);
    for _ in 0..4 * IDLE {
        bed.wait(1);
        assert_eq!(bed.balancers[1].send(flow.packet(ACK, 9)), Some(server));
    }
    assert_eq!(bed.pin_count(), 0);
    bed.set_server(4, 1);
    drain(&mut bed, server);
    assert_eq!(server_of(&mut bed, flow.packet(ACK, 9)), server);
}

#[test]
fn a_syn_outranks_the_pin_of_its_ports_last_connection_that_comes_during_the_handshake() {
    let mut bed = Bed::new(100);
    let flow = flows_of(&mut bed, 1, 1)[0];
    drain(&mut bed, 1);
    server_of(&mut bed, flow.packet(FIN, 1000));
    let server = bed.balancers[0].send(flow.packet(SYN, 1 << 30));
    assert_eq!(bed.pin_count(), 0);
    bed.wait(1);
    assert_eq!(bed.pin_count(), 1);
    assert_ne!(server, Some(1));
    assert_eq!(bed.balancers[0].send(flow.packet(ACK, (1 << 30) + 1)), server);
}

#[test]
fn a_reset_reaches_a_server_that_has_answered_a_syn_from_a_half_open_connection() {
    let mut bed = Bed::new(100);
    let flow = flows_of(&mut bed, 1, 1)[0];
    drain(&mut bed, 1);
    let server = bed.balancers[0].send(flow.packet(SYN, 7));
    assert_ne!(server, Some(1));
    // The reset has the sequence number that the server still expects (RFC 9293, section 3.5.1).
    assert_eq!(bed.balancers[0].send(flow.packet(RST, 1 << 30)), server);
}

#[test]
fn a_syn_that_is_repeated_for_long_outranks_the_pin_of_its_ports_last_connection() {
    let mut bed = Bed::new(100);
    bed.add_service("192.0.2.80:80/tcp", 900).unwrap();
    let flow = ipv4_flows_of(&mut bed, 1, 9)[0];
    drain(&mut bed, 1);
    server_of(&mut bed, flow.packet(FIN, 1000));
    let server = bed.balancers[0].send(flow.packet(SYN, 1 << 30));
    assert_ne!(server, Some(1));
    for _ in 0..5 {
        assert_eq!(bed.balancers[0].send(flow.packet(SYN, 1 << 30)), server);
        bed.wait(4);
    }
    assert_eq!(bed.pin_count(), 1);
    assert_eq!(bed.balancers[0].send(flow.packet(ACK, (1 << 30) + 1)), server);
}

#[test]
fn an_icmp_error_reaches_the_server_of_its_connection_whether_pinned_or_not() {
    let mut bed = Bed::new(100);
    let flows = flows_of(&mut bed, 1, 16);
    let (old, new) = flows.split_at(8);
    for flow in old {
        assert_eq!(server_of(&mut bed, flow.too_big()), 1);
    }
    drain(&mut bed, 1);
    for flow in new {
        let server = connect(&mut bed, *flow, 7);
        assert_eq!(bed.balancers[0].send(flow.too_big()), Some(server));
        bed.step();
        assert_eq!(server_of(&mut bed, flow.too_big()), server);
    }
    while !bed.is_settled() {
        for flow in old {
            assert_eq!(server_of(&mut bed, flow.too_big()), 1);
            server_of(&mut bed, flow.packet(ACK, 9));
        }
        bed.step();
    }
    for flow in old {
        assert_eq!(server_of(&mut bed, flow.too_big()), 1);
    }
}

#[test]
fn an_error_about_a_first_fragment_reaches_the_server_of_its_connection() {
    let mut bed = Bed::new(100);
    for flow in ipv4_flows_of(&mut bed, 1, 16) {
        let mut error = flow.too_big();
        error[frame::HEADER + 20 + 8 + 6] = 0x20;
        assert_eq!(server_of(&mut bed, error), 1);
    }
}

#[test]
fn a_dead_server_loses_its_buckets_and_its_pins_at_once() {
    let mut bed = Bed::new(100);
    let flows = flows_of(&mut bed, 1, 20);
    drain(&mut bed, 1);
    server_of(&mut bed, flows[0].packet(ACK, 9));
    bed.step();
    bed.set_health(&[(1, true)]);
    bed.catch_up();
    assert!(bed.is_settled());
    assert!(flows.iter().all(|flow| server_of(&mut bed, flow.packet(ACK, 9)) != 1));
    bed.step();
    assert_eq!(bed.pin_count(), 0);
}

#[test]
fn if_all_servers_fail_no_flow_moves() {
    let mut bed = Bed::new(100);
    let flows = flows_of(&mut bed, 2, 20);
    bed.set_health(&[(1, true), (2, true), (3, true)]);
    bed.catch_up();
    assert!(bed.is_settled() && pool::fails_open(&bed.pool()));
    assert!(flows.iter().all(|&flow| connect(&mut bed, flow, 7) == 2));
}

#[test]
fn nothing_settles_while_a_balancer_is_not_heard() {
    let mut bed = Bed::new(100);
    drain(&mut bed, 1);
    for _ in 0..100 * IDLE {
        bed.tick();
        bed.deliver(0);
        bed.keep();
    }
    assert!(!bed.is_settled());
    bed.step();
    assert!(bed.is_settled());
}

#[test]
fn many_changes_in_a_row_are_merged_and_break_nothing() {
    let mut bed = Bed::new(1000);
    let mut open = Vec::new();
    for server in 4..4 + 2 * MAX_CHANGES as u8 {
        for client in 0..20 {
            let flow = Flow::tcp(100 * u32::from(server) + client);
            open.push((flow, connect(&mut bed, flow, 7)));
        }
        bed.set_server(server, 2);
        bed.step();
    }
    assert_eq!(pool::changes(&bed.pool()).len(), MAX_CHANGES);
    for _ in 0..3 * IDLE {
        for &(flow, server) in &open {
            assert_eq!(server_of(&mut bed, flow.packet(ACK, 9)), server);
        }
        bed.wait(1);
    }
    assert!(bed.is_settled());
}

#[test]
fn floods_during_a_change_are_counted_and_cost_no_connection() {
    const LIMIT: usize = 1000;
    let mut bed = Bed::new(LIMIT);
    let flows = flows_of(&mut bed, 1, 200);
    let (pinned, late) = flows.split_at(100);
    bed.set_server(4, 1000);
    bed.catch_up();
    let servers = Vec::from_iter(pinned.iter().map(|&flow| connect(&mut bed, flow, 7)));
    bed.step();
    for client in 1000..1_000_000 {
        bed.balancers[0].send(Flow::tcp(client).packet(SYN, client));
    }
    assert!(bed.balancers[0].switch().connections.unremembered_syns() > 400_000);
    assert!(bed.balancers[0].switch().take_reports().list.is_empty());
    let late_servers = Vec::from_iter(late.iter().map(|&flow| connect(&mut bed, flow, 7)));
    bed.step();
    for client in 1_000_000..1_100_000 {
        bed.balancers[0].send(Flow::tcp(client).packet(ACK, client));
    }
    assert!(bed.balancers[0].switch().connections.lost_reports() > 50_000);
    bed.step();
    assert_eq!(bed.pin_count(), LIMIT);
    assert!(bed.pins.progress().refused > 30_000);
    for (flow, server) in flows.iter().zip(servers.into_iter().chain(late_servers)) {
        assert_eq!(server_of(&mut bed, flow.packet(ACK, 9)), server);
    }
}

#[test]
fn a_route_of_the_user_outranks_a_pin_and_a_replacement_keeps_the_pins() {
    let mut bed = Bed::new(100);
    let flows = flows_of(&mut bed, 1, 2);
    drain(&mut bed, 1);
    for flow in &flows {
        server_of(&mut bed, flow.packet(ACK, 9));
    }
    bed.step();
    let rib = bed.writer.rib.read();
    let options = model::routes::ReadOptions::default();
    let header = &b"ip_src,ip_dst,ip_proto,l4_src,l4_dst,action\n"[..];
    let routes = model::routes::Routes::read(header, "empty", &options).unwrap();
    let replacement = Edit::load(routes, &rib.fleet(), true).unwrap();
    let name = rib.pins().next().unwrap().0.into();
    let switch = Some(rib.fleet()[0].id);
    drop(rib);
    let action = "up via 02:00:00:00:01:09".parse().ok();
    bed.edit(replacement).unwrap();
    bed.edit(Edit::Routes(vec![RouteEdit { name, switch, action, origin: Origin::User }])).unwrap();
    bed.fail_over();
    bed.catch_up();

    let [mut routed, pinned] = bed.balancers.each_mut().map(|balancer| {
        Vec::from_iter(flows.iter().map(|flow| balancer.send(flow.packet(ACK, 9)).unwrap()))
    });
    routed.sort();
    assert_eq!([routed, pinned], [[1, 9], [1, 1]]);
}

#[test]
fn a_service_at_the_ports_own_address_takes_no_packet_from_a_martian_source() {
    let mut bed = Bed::new(100);
    bed.add_service("10.0.0.1:80/tcp", IDLE).unwrap();
    bed.catch_up();
    for (source, is_served) in [([11, 0, 0, 1], true), ([127, 0, 0, 1], false), ([0; 4], false)] {
        let mut packet = Flow::tcp(1).packet(SYN, 0);
        let header = &mut packet[frame::HEADER..][..20];
        header[12..].copy_from_slice(&[source, [10, 0, 0, 1]].concat());
        frame::Checksum::default().fill_in(header, 10);
        assert_eq!(bed.balancers[0].send(packet).is_some(), is_served, "{source:?}");
    }
}
