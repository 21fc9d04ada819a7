//! What hosts see of the router. The system tests compare the same with Linux.

mod standards;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use frame::discovery::Message;
use frame::{HashSeed, Ip, Mac, Outer, UDP, icmp, vxlan};
use model::port::{PortId, PortSettings};
use pipeline::router::{Lane, NeighborKey, Reach};
use pipeline::{Flags, PortInfo};

use crate::bed::Bed;
use crate::discovery;
use crate::packet::Header;

const A: PortId = PortId::new(0);
const B: PortId = PortId::new(1);
const TICK: Duration = Duration::from_millis(100);

const ROUTES: &str = "10.9.0.1,b via 10.2.0.2\nfd09::1,b via fd02::2\n10.9.0.2,@up\nfd09::2,@up
10.9.0.4,b via 10.2.1.1|b via 10.2.1.2|b via 10.2.1.3
fd09::4,b via 10.2.1.1|b via 10.2.1.2|b via 10.2.1.3";

/// For each IP version: a host on `a`, a routed address, and that route's next hop.
const VERSIONS: [[&str; 3]; 2] =
    [["10.1.0.9", "10.9.0.1", "10.2.0.2"], ["fd01::9", "fd09::1", "fd02::2"]];

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

/// A host that has one address, and a MAC that ends in `number`.
fn host(address: &str, number: u8) -> PortInfo {
    let addressing = format!("{address}/{}", if address.contains(':') { 64 } else { 16 });
    let settings = PortSettings { addressing: addressing.parse().unwrap(), ..Default::default() };
    PortInfo { mac: mac(number), settings, ..PortInfo::named("host".parse().unwrap()) }
}

fn mac(number: u8) -> Mac {
    Mac([2, 0, 0, 0, 1, number])
}

/// The bed, and the hosts on `b` that answer requests.
struct Net {
    bed: Bed,
    hosts: Vec<PortInfo>,
}

impl Net {
    fn new(flags: Flags, hosts: &[(&str, u8)]) -> Net {
        let hosts = hosts.iter().map(|&(address, number)| host(address, number)).collect();
        let mut net = Net { bed: Bed::new(ROUTES, flags), hosts };
        net.wait(3.0);
        net
    }

    fn with_pool(flags: Flags) -> Net {
        Net::new(flags, &[("10.2.1.1", 1), ("10.2.1.2", 2), ("10.2.1.3", 3)])
    }

    /// Answers requests, and returns the other frames that have left, bar those for groups.
    fn settle(&mut self) -> Vec<Vec<u8>> {
        let mut others = Vec::new();
        while !self.bed.wires.0.is_empty() {
            let (port, frame) = self.bed.wires.0.remove(0);
            let Some(message) = Message::of(&frame) else {
                others.extend(Some(frame).filter(|frame| frame[0] & 1 == 0));
                continue;
            };
            let Some(target) = message.target else { continue };
            let hears = |host: &&PortInfo| frame[0] & 1 == 1 || frame[..6] == host.mac.0;
            for host in self.hosts.iter().filter(hears).filter(|host| host.has_address(target)) {
                let answer = discovery::answer(host, target, message.sender, message.mac.unwrap());
                self.bed.receive(port, answer);
            }
        }
        others
    }

    fn wait(&mut self, seconds: f64) -> Vec<Vec<u8>> {
        let mut frames = Vec::new();
        for _ in 0..(seconds / TICK.as_secs_f64()) as usize {
            self.bed.pass(TICK);
            frames.extend(self.settle());
        }
        frames
    }

    /// A datagram for the MAC of `a`, whose source port is `flow`.
    fn datagram(&self, header: Header, flow: u16, len: usize) -> Vec<u8> {
        let mut message = [flow, 53, len as u16, 0].map(u16::to_be_bytes).concat();
        message.resize(len, 0);
        let sender = host("10.1.0.9", 9);
        let mut frame = header.frame(&sender, self.bed.switch.ports[0].mac, UDP, message);
        // A header puts the checksum where ICMP has it, which is where UDP has its second port.
        let at = frame::HEADER + if header.src.is_ipv4() { 20 } else { 40 };
        frame[at + 2..at + 4].copy_from_slice(&[0, 53]);
        frame
    }

    fn send(&mut self, frame: Vec<u8>) -> Vec<Vec<u8>> {
        self.bed.receive(A, frame);
        self.settle()
    }

    fn send_to(&mut self, src: &str, dst: &str) -> Vec<Vec<u8>> {
        self.send(self.datagram(Header::new(ip(src), ip(dst)), 1, 30))
    }

    /// The last byte of the MAC to which each of 3,000 flows for the pool goes.
    fn members(&mut self) -> Vec<u8> {
        let header = Header::new(ip("10.1.0.9"), ip("10.9.0.2"));
        (0..3000).map(|flow| self.send(self.datagram(header, flow, 30))[0][5]).collect()
    }

    fn reach(&self, address: &str) -> Option<Reach> {
        let key = NeighborKey { port: B, address: ip(address) };
        self.bed.switch.neighbors.snapshot().get(key).map(|neighbor| neighbor.reach())
    }
}

fn destinations(frames: &[Vec<u8>]) -> Vec<Mac> {
    frames.iter().map(|frame| Mac(*frame.first_chunk().unwrap())).collect()
}

/// The type and the code of each frame, all of which must be sound ICMP messages.
fn errors(frames: &[Vec<u8>]) -> Vec<[u8; 2]> {
    let message = |frame| icmp::sound_message(frame::ip_in(frame)?)?.first_chunk().copied();
    frames.iter().map(|frame| message(frame).unwrap()).collect()
}

#[test]
fn a_next_hop_is_resolved_and_followed_when_it_changes_its_mac_dies_and_returns() {
    for ([src, dst, hop], unreachable) in VERSIONS.into_iter().zip([[3, 1], [1, 3]]) {
        let mut net = Net::new(Flags::default(), &[(hop, 1)]);
        assert_eq!(destinations(&net.send_to(src, dst)), [mac(1)]);

        net.hosts[0].mac = mac(2);
        net.wait(7.0);
        assert_eq!(destinations(&net.send_to(src, dst)), [mac(2)]);

        net.hosts.clear();
        net.wait(10.0);
        assert_eq!(net.reach(hop), Some(Reach::Failed));
        assert!(net.send_to(src, dst).is_empty());
        assert_eq!(errors(&net.wait(4.0)), [unreachable]);

        net.hosts.push(host(hop, 3));
        net.wait(2.0);
        assert_eq!(destinations(&net.send_to(src, dst)), [mac(3)]);
    }
}

#[test]
fn the_first_frames_for_a_connected_host_are_held_and_then_sent_in_order() {
    for (src, dst) in [("10.1.0.9", "10.2.7.7"), ("fd01::9", "fd02::77")] {
        let mut net = Net::new(Flags::default(), &[]);
        for len in 40..60 {
            assert!(net.send(net.datagram(Header::new(ip(src), ip(dst)), 1, len)).is_empty());
        }
        net.hosts.push(host(dst, 7));
        let frames = net.wait(1.5);
        assert_eq!(destinations(&frames), [mac(7); 8]);
        assert!(frames.is_sorted_by_key(Vec::len));
        assert!(frames.iter().all(|frame| frame::ip_in(frame).unwrap().ttl() == 63));

        net.wait(320.0);
        assert_eq!(net.reach(dst), None);
    }
}

#[test]
fn a_static_neighbor_is_never_asked_and_never_changes() {
    let flags = Flags { neighbors: vec![(ip("10.2.0.2"), mac(5))], ..Flags::default() };
    let mut net = Net::new(flags, &[]);
    net.bed.receive(B, discovery::request(&host("10.2.0.2", 6), ip("10.2.0.1"), None));
    net.wait(20.0);
    assert_eq!(destinations(&net.send_to("10.1.0.9", "10.9.0.1")), [mac(5)]);
}

#[test]
fn a_default_route_off_the_link_goes_to_the_gateway_and_spares_connected_hosts() {
    let flags = Flags { unknown: "b via 192.0.2.1".parse().unwrap(), ..Flags::default() };
    let mut net = Net::new(flags, &[("10.2.0.254", 1), ("10.2.0.7", 2)]);
    assert_eq!(destinations(&net.send_to("10.1.0.9", "198.51.100.1")), [mac(1)]);
    assert_eq!(destinations(&net.send_to("10.1.0.9", "10.2.0.7")), [mac(2)]);
}

#[test]
fn errors_come_at_a_bounded_rate_and_never_answer_an_error() {
    for ([src, dst, hop], expired) in VERSIONS.into_iter().zip([[11, 0], [3, 0]]) {
        let mut net = Net::new(Flags::default(), &[(hop, 1)]);
        let header = Header { ttl: 1, ..Header::new(ip(src), ip(dst)) };
        let error = [&[expired[0], 0, 0, 0][..], &[0; 60]].concat();
        let error = header.icmp(&host(src, 9), net.bed.switch.ports[0].mac, error);
        assert!(net.send(error).is_empty());
        net.wait(1.0);

        let mut answers = Vec::new();
        for _ in 0..10_000 {
            answers.extend(net.send(net.datagram(header, 1, 30)));
            net.bed.pass(Duration::from_micros(100));
        }
        let (burst, rate) = Lane::Errors.limits();
        assert!((rate as usize..=rate as usize + burst).contains(&answers.len()));
        assert!(errors(&answers).iter().all(|&error| error == expired));
    }
}

#[test]
fn a_packet_that_is_too_big_is_fragmented_only_if_it_allows_that() {
    let mut net = Net::new(Flags::default(), &[("10.2.0.2", 1), ("fd02::2", 1)]);
    let mut large = net.datagram(Header::new(ip("10.1.0.9"), ip("10.9.0.1")), 1, 1480);
    let sizes = |frame: &Vec<u8>| frame::ip_in(frame).map(Ip::total_len).unwrap();
    assert_eq!(Vec::from_iter(net.send(large.clone()).iter().map(sizes)), [1396, 124]);

    large[20] = 0x40;
    frame::Checksum::default().fill_in(&mut large[14..34], 10);
    let ipv6 = net.datagram(Header::new(ip("fd01::9"), ip("fd09::1")), 1, 1460);
    for (frame, too_big) in [(large, [3, 4]), (ipv6, [2, 0])] {
        let answers = net.send(frame);
        assert_eq!(errors(&answers), [too_big]);
        let message = icmp::message(frame::ip_in(&answers[0]).unwrap()).unwrap();
        assert_eq!(message[6..8], 1400u16.to_be_bytes());
    }
}

#[test]
fn a_scan_and_a_storm_of_arp_take_bounded_room_and_cost_no_neighbor_its_entry() {
    let mut net = Net::new(Flags::default(), &[("10.2.0.2", 1), ("10.2.0.7", 2)]);
    for step in 0..30_000 {
        let [scanned, stranger] =
            [2, 130].map(|first| format!("10.2.{}.{}", first + step / 250, 1 + step % 250));
        net.send_to("10.1.0.9", &scanned);
        net.bed.receive(B, discovery::request(&host(&stranger, 8), ip("10.2.0.1"), None));
        net.bed.pass(Duration::from_micros(500));
        net.settle();
        if step % 1000 == 0 {
            assert!(net.bed.switch.neighbors.snapshot().iter().count() <= 1040);
            net.wait(0.1);
            assert_eq!(destinations(&net.send_to("10.1.0.9", "10.9.0.1")), [mac(1)]);
            assert_eq!(destinations(&net.send_to("10.1.0.9", "10.2.0.7")), [mac(2)]);
        }
    }
}

#[test]
fn a_scan_that_nobody_answers_leaves_few_entries_and_then_none() {
    let mut net = Net::new(Flags::default(), &[]);
    let entries = |net: &Net| net.bed.switch.neighbors.snapshot().iter().count();
    let next_hops = entries(&net);
    for step in 0..5000 {
        net.send_to("fd01::9", &format!("fd02::1:{step:x}"));
        net.bed.pass(Duration::from_millis(1));
    }
    assert!((500..=1024).contains(&(entries(&net) - next_hops)));
    net.wait(20.0);
    assert_eq!(entries(&net), next_hops);
}

#[test]
fn a_pool_skips_a_dead_member_and_moves_no_other_flow() {
    let mut net = Net::with_pool(Flags::default());
    let before = net.members();
    for member in 1..=3 {
        assert!((900..1100).contains(&before.iter().filter(|&&own| own == member).count()));
    }
    let dead = net.hosts.remove(1);
    net.wait(10.0);
    let after = net.members();
    assert!(before.iter().zip(&after).all(|(&old, &new)| (old == new) == (old != 2)));

    net.hosts.push(dead);
    net.wait(2.0);
    assert_eq!(net.members(), before);
}

#[test]
fn forwarders_with_different_seeds_share_flows_out_independently() {
    let first = Net::with_pool(Flags::default()).members();
    let second =
        Net::with_pool(Flags { hash_seed: HashSeed::new(1), ..Flags::default() }).members();
    let mut pairs = BTreeMap::new();
    for pair in first.into_iter().zip(second) {
        *pairs.entry(pair).or_insert(0) += 1;
    }
    assert_eq!(pairs.len(), 9);
    assert!(pairs.values().all(|count| (260..410).contains(count)), "{pairs:?}");
}

#[test]
fn an_error_goes_to_the_member_of_the_flow_that_it_quotes() {
    let mut net = Net::with_pool(Flags::default());
    // The first two services have a pool, and the others a group.
    for (client, service, router, kind) in [
        ("10.1.0.9", "10.9.0.2", "10.1.0.8", 3),
        ("fd01::9", "fd09::2", "fd01::8", 2),
        ("10.1.0.9", "10.9.0.4", "10.1.0.8", 3),
        ("fd01::9", "fd09::4", "fd01::8", 2),
    ] {
        let mut members = BTreeSet::new();
        for flow in 0..50 {
            let request = net.datagram(Header::new(ip(client), ip(service)), flow, 30);
            let member = destinations(&net.send(request));
            let mut reply = net.datagram(Header::new(ip(service), ip(client)), flow, 30);
            let ports_at = reply.len() - 30;
            reply[ports_at..ports_at + 4].rotate_left(2);
            let error = [&[kind, 0, 0, 0, 0, 0, 5, 0], &reply[frame::HEADER..]].concat();
            let to = net.bed.switch.ports[0].mac;
            let error = Header::new(ip(router), ip(service)).icmp(&host(router, 8), to, error);
            assert_eq!(destinations(&net.send(error)), member);
            members.insert(member[0].0);
        }
        assert_eq!(members.len(), 3);
    }
}

/// The underlay `b` has an MTU of 1,400, which leaves 1,350 for a packet in a tunnel.
#[test]
fn a_sender_is_told_the_mtu_of_a_tunnel_as_from_its_destination() {
    let routes = "5010,10.9.0.1,vx to 10.2.0.2\n5020,fd09::1,vx to 10.2.0.2";
    let hosts = vec![host("10.2.0.2", 2), host("10.1.0.2", 3)];
    let mut net = Net { bed: Bed::with_tunnel(routes, Flags::default()), hosts };
    net.wait(3.0);
    let guest = PortId::new(3);
    let packet = |net: &Net, [src, dst]: [&str; 2], len: usize| {
        let header = Header::new(ip(src), ip(dst));
        net.datagram(header, 1, len - if header.src.is_ipv4() { 20 } else { 40 })
    };
    let told = |error: &[u8]| {
        let ip = frame::ip_in(error).unwrap();
        let message = icmp::sound_message(ip).unwrap();
        (ip.addresses(), u16::from_be_bytes([message[6], message[7]]))
    };

    let ends = ["10.9.0.9", "10.9.0.1"];
    net.bed.receive(guest, packet(&net, ends, 1350));
    assert_eq!(net.settle()[0].len(), 1414);
    net.bed.receive(guest, packet(&net, ends, 1351));
    assert_eq!(net.bed.wires.0[0].0, guest);
    assert_eq!(told(&net.settle()[0]), ([ip(ends[1]), ip(ends[0])], 1350));

    let ends = ["fd09::9", "fd09::1"];
    let mut frame = packet(&net, ends, 1450);
    let dst_mac = net.bed.switch.ports[0].mac.into();
    let outer =
        Outer { dst_mac, src_mac: mac(3), vlan: 0, src: ip("10.1.0.2"), dst: ip("10.1.0.1") };
    vxlan::encapsulate(&mut frame, &outer, frame::VXLAN, 5020, HashSeed::default());
    net.bed.receive(A, frame);
    let answer = &net.settle()[0];
    let headers = vxlan::Headers::of(answer).unwrap();
    assert_eq!((&answer[..6], headers.dst, headers.vni), (&mac(3).0[..], outer.src, 5020));
    assert_eq!(told(&answer[headers.len..]), ([ip(ends[1]), ip(ends[0])], 1350));
}

#[test]
fn a_frame_for_an_endpoint_waits_for_its_mac() {
    let mut net = Net {
        bed: Bed::with_tunnel("5010,10.9.0.1,vx to 10.2.0.7", Flags::default()),
        hosts: vec![],
    };
    let inner = net.datagram(Header::new(ip("10.9.0.9"), ip("10.9.0.1")), 1, 30);
    net.bed.receive(PortId::new(3), inner.clone());
    net.hosts.push(host("10.2.0.7", 7));
    let sent = net.settle();
    assert_eq!((&sent[0][..6], &sent[0][50..]), (&mac(7).0[..], &inner[..]));
}
