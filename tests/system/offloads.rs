//! Tests of large TCP frames, which cross the forwarder whole or are segmented by it.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use serde_json::Value;

use crate::support::frames::{frames, pcap};
use crate::support::hosts::Host;
use crate::support::{Daemon, Lab, drops, eventually};

/// The segments of the frame that `large_frames.py` writes. All but the last carry 1,000 bytes.
const SEGMENTS: usize = 31;

/// A forwarder with the input `in`, an output `whole` that takes large frames, and an output `cut`
/// that does not.
struct Bed<'a> {
    lab: &'a Lab,
    host: Host<'a>,
    forwarder: Daemon,
}

impl<'a> Bed<'a> {
    fn new(lab: &'a Lab, action: &str, flags: &str) -> Self {
        let host = Host::new(lab);
        host.ip("tuntap add dev guest mode tap");
        host.ip("link add near type veth peer name far");
        for interface in ["guest", "near", "far"] {
            host.ip(&format!("link set {interface} addrgenmode none up"));
        }
        lab.write("routes.csv", format!("02:00:00:00:00:02,{action}\n"));
        let forwarder = lab.serve(&host.on(&format!(
            "concise forward --routes routes.csv --stats-json stats.json {flags} \
             --port in=iface:guest --port whole=iface:near --port cut=pcap:out=cut.pcap"
        )));
        Bed { lab, host, forwarder }
    }

    fn send(&self, kind: &str) {
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/large_frames.py");
        self.lab.run(&self.host.on(&format!("python3 {script} guest {kind}")));
        eventually("the frame arrives", || {
            self.lab.run_json("concise stats --json")["ports"]["in"]["rx_packets"] == SEGMENTS
        });
    }

    /// Stops the forwarder. Returns its counters, and how many frames the kernel saw on `whole`.
    fn finish(self) -> (Value, u64) {
        self.forwarder.stop();
        let stats = self.lab.json("stats.json");
        assert_eq!(stats["mbufs_in_use"], 0);
        let link: Value = serde_json::from_str(&self.host.ip("-s -j link show far")).unwrap();
        (stats, link[0]["stats64"]["rx"]["packets"].as_u64().unwrap())
    }
}

/// Returns a field of each frame of a capture, as tshark reads it.
fn field(lab: &Lab, capture: &str, name: &str) -> Vec<String> {
    let checks = "-o ip.check_checksum:TRUE -o tcp.check_checksum:TRUE -o udp.check_checksum:TRUE";
    let line = format!("tshark -r {capture} {checks} -T fields -e {}", name.replace(' ', " -e "));
    lab.run(&line).lines().map(|line| line.replace("True", "1").replace("False", "0")).collect()
}

/// Asserts that a capture holds the segments of the large frame, and that tshark finds each of
/// the checksums of `protocols` right.
#[track_caller]
fn assert_segments(lab: &Lab, capture: &str, protocols: &str) {
    let checksums: Vec<_> =
        protocols.split(' ').map(|protocol| format!("{protocol}.checksum.status")).collect();
    let names = format!("tcp.seq_raw tcp.flags.push tcp.payload {}", checksums.join(" "));
    let payload: Vec<_> = (0..30_500).map(|at| format!("{:02x}", at * 7 % 251)).collect();
    let segments = field(lab, capture, &names);
    assert_eq!(segments.len(), SEGMENTS);
    for (index, (segment, part)) in segments.iter().zip(payload.chunks(1000)).enumerate() {
        let push = u8::from(index == SEGMENTS - 1);
        let expected = format!("{}\t{push}\t{}\t", 5000 + 1000 * index, part.concat());
        let statuses = segment.strip_prefix(&expected).expect(segment);
        assert!(statuses.split(['\t', ',']).all(|status| status == "1"), "{index}: {statuses}");
    }
}

#[test]
fn a_large_frame_goes_whole_to_one_port_and_in_segments_to_another_and_counts_the_same() {
    needs!(root, "tshark");
    for (kind, action, protocols) in
        [("ipv4", "whole+cut", "ip tcp"), ("ipv6", "flood", "tcp"), ("vlan", "flood", "ip tcp")]
    {
        let lab = Lab::new();
        let bed = Bed::new(&lab, action, "");
        bed.send(kind);
        let (stats, on_veth) = bed.finish();
        assert_segments(&lab, "cut.pcap", protocols);
        assert_eq!((on_veth, drops(&stats)), (1, vec![]), "{kind}");

        let bytes: usize = frames(&lab.read("cut.pcap")).iter().map(Vec::len).sum();
        for (port, way) in [("in", "rx"), ("whole", "tx"), ("cut", "tx")] {
            let counter = |name| &stats["ports"][port][format!("{way}_{name}")];
            assert_eq!([counter("packets"), counter("bytes")], [SEGMENTS, bytes], "{kind} {port}");
        }
    }
}

#[test]
fn tcp_inside_mpls_gre_or_vxlan_is_segmented_with_every_checksum_right() {
    needs!(root, "tshark");
    for (kind, protocols) in [("mpls", "ip tcp"), ("gre", "ip gre tcp"), ("vxlan", "ip udp tcp")] {
        let lab = Lab::new();
        let bed = Bed::new(&lab, "whole+cut", "");
        bed.send(kind);
        assert_eq!(bed.finish().1, SEGMENTS as u64, "{kind}");
        assert_segments(&lab, "cut.pcap", protocols);
    }
}

#[test]
fn cwr_stays_on_every_segment_under_accurate_ecn_and_on_the_first_under_classic_ecn() {
    needs!(root, "tshark");
    for (kind, marked) in [("accurate-ecn", SEGMENTS), ("classic-ecn", 1)] {
        let lab = Lab::new();
        let bed = Bed::new(&lab, "whole+cut", "");
        bed.send(kind);
        assert_eq!(bed.finish().1, SEGMENTS as u64, "{kind}");
        assert_segments(&lab, "cut.pcap", "ip tcp");
        let expected = [vec!["1"; marked], vec!["0"; SEGMENTS - marked]].concat();
        assert_eq!(field(&lab, "cut.pcap", "tcp.flags.cwr"), expected);
    }
}

#[test]
fn a_large_frame_is_routed_by_a_group_and_captured_as_its_segments() {
    needs!(root, "tshark");
    let lab = Lab::new();
    let bed = Bed::new(&lab, "whole via 2:0:0:0:0:9|whole via 2:0:0:0:0:9*2", "");
    let mut capture = lab.start(&format!("concise capture -o seen.pcapng --count {SEGMENTS}"));
    capture.await_log("capturing");
    bed.send("ipv4");
    capture.finish();
    assert_eq!(bed.finish().1, 1);
    assert_segments(&lab, "seen.pcapng", "ip tcp");
    let routed = field(&lab, "seen.pcapng", "eth.dst ip.ttl frame.comment");
    assert_eq!(routed, ["02:00:00:00:00:09\t63\tto whole"; SEGMENTS]);
}

#[test]
fn a_large_frame_that_is_dropped_counts_as_its_segments() {
    needs!(root);
    for (action, flags, reason) in [("drop", "", "action"), ("whole", "--mtu 1000", "too_big")] {
        let lab = Lab::new();
        let bed = Bed::new(&lab, action, flags);
        bed.send("ipv4");
        let (stats, on_veth) = bed.finish();
        assert_eq!((on_veth, drops(&stats)), (0, vec![(reason, SEGMENTS as u64)]));
    }
}

#[test]
fn an_openflow_client_gets_a_packet_in_for_each_segment() {
    needs!(root, "tshark");
    let lab = Lab::new();
    let bed = Bed::new(&lab, "controller", "--openflow of.sock");
    let mut client = UnixStream::connect(lab.path("of.sock")).unwrap();
    client.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
    let (hello, barrier) = ([4, 0, 0, 8, 0, 0, 0, 1], [4, 20, 0, 8, 0, 0, 0, 2]);
    client.write_all(&[hello, barrier].concat()).unwrap();
    let mut next_of_type = |wanted: u8| loop {
        let mut header = [0; 8];
        client.read_exact(&mut header).unwrap();
        let mut body = vec![0; usize::from(u16::from_be_bytes([header[2], header[3]])) - 8];
        client.read_exact(&mut body).unwrap();
        if header[1] == wanted {
            return body;
        }
    };
    next_of_type(21);
    bed.send("ipv4");
    let frame = |_| {
        let body = next_of_type(10);
        body[body.len() - usize::from(u16::from_be_bytes([body[4], body[5]]))..].to_vec()
    };
    lab.write("punted.pcap", pcap(&(0..SEGMENTS).map(frame).collect::<Vec<_>>()));
    assert_segments(&lab, "punted.pcap", "ip tcp");
    assert_eq!(drops(&bed.finish().0), [("controller", SEGMENTS as u64)]);
}

#[test]
fn an_idle_lcore_on_kernel_ports_sleeps_on_their_descriptors_unless_it_polls() {
    needs!(root);
    let is_asleep = |bed: &Bed| {
        let threads = std::fs::read_dir(format!("/proc/{}/task", bed.forwarder.id())).unwrap();
        threads.flatten().any(|thread| {
            let read = |file| std::fs::read_to_string(thread.path().join(file)).unwrap_or_default();
            read("comm") == "lcore0\n" && read("wchan").contains("poll")
        })
    };
    let lab = Lab::new();
    let bed = Bed::new(&lab, "whole", "");
    eventually("the lcore waits in epoll", || is_asleep(&bed));
    bed.send("ipv4");
    bed.finish();

    let bed = Bed::new(&lab, "whole", "--busy-poll");
    bed.send("ipv4");
    assert!((0..100).all(|_| !is_asleep(&bed)));
}

#[test]
fn linux_puts_together_the_datagram_that_a_guest_left_to_be_fragmented() {
    needs!(root, "socat");
    let lab = Lab::new();
    let host = Host::new(&lab);
    let _forwarder =
        lab.serve(&host.on("concise forward --unknown t --port v=vhost:v.sock --port t=tap:t"));
    host.configure("t", 2);
    let _receiver =
        lab.start(&host.on("socat -b 65536 -u UDP6-RECV:5001,ipv6only=0 CREATE:received"));
    eventually("it listens", || lab.run(&host.on("ss -uln")).contains(":5001"));

    let guest = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/vhost_guest.py");
    let mut sent = Vec::new();
    for (version, size) in [(4, 5000), (6, 5000), (4, 100), (6, 100), (4, 1473), (6, 65_000)] {
        let _guest = lab.start(&format!("python3 {guest} v.sock {version} {size}"));
        sent.extend((0..size).map(|at| (at * 7 % 251) as u8));
        eventually(&format!("{size} bytes arrive by IPv{version}"), || {
            lab.read("received") == sent
        });
    }
}
