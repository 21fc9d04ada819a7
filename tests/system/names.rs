//! Tests of the names that the forwarder extracts from frames, against other programs that read and
//! write those frames.

use std::collections::HashMap;

use crate::support::frames::{Frame, frames, pcap};
use crate::support::{Lab, drops, files};

const PORTS: [&str; 12] = ["none", "a", "b", "c", "d", "e", "f", "g", "h", "i", "j", "k"];

/// Routes each of `names`, one for each frame, to some port, and checks that the frames go there.
/// If the forwarder extracted a different name, it would drop the frame as unknown or send it to
/// another port.
#[track_caller]
fn check(lab: &Lab, fields: &str, input: &[Frame], names: &[Option<String>]) {
    let (mut ports, mut expected) = (HashMap::new(), [const { Vec::new() }; PORTS.len()]);
    for (frame, name) in input.iter().zip(names) {
        let next = 1 + ports.len() % (PORTS.len() - 1);
        expected[name.as_ref().map_or(0, |name| *ports.entry(name).or_insert(next))]
            .push(frame.clone());
    }
    lab.write(
        "routes.csv",
        ports.iter().map(|(name, &port)| format!("{name},{}\n", PORTS[port])).collect::<String>(),
    );
    lab.write("in.pcap", pcap(input));
    let outputs = PORTS.map(|port| format!("--port {port}=pcap:out={port}.pcap")).join(" ");
    lab.run(&format!(
        "concise forward --routes routes.csv --match {fields} --cell-bits 32 --no-name none --port in=pcap:in=in.pcap {outputs} --stats-json stats.json"
    ));
    assert_eq!(drops(&lab.json("stats.json")), [], "{fields}");
    for (port, expected) in PORTS.iter().zip(expected) {
        let sent = frames(&lab.read(&format!("{port}.pcap")));
        let odd = || {
            input
                .iter()
                .zip(names)
                .find(|(frame, _)| sent.contains(frame) != expected.contains(frame))
        };
        assert!(
            sent == expected,
            "{fields}, port {port}: {:?}",
            odd().map(|(frame, name)| (name, hex::encode(frame)))
        );
    }
}

const TSHARK_FIELDS: &str = "frame.protocols eth.dst eth.src eth.type vlan.id vlan.priority vlan.etype ieee8021ad.id \
    ieee8021ad.priority mpls.label ip.src ip.dst ip.cur_rt ip.proto ip.dsfield.dscp ip.flags.mf ip.frag_offset ipv6.src ipv6.dst \
    ipv6.tclass.dscp ipv6.nxt ipv6.hopopts.nxt ipv6.dstopts.nxt ipv6.routing.nxt ah.next_header tcp.srcport tcp.dstport \
    udp.srcport udp.dstport vxlan.vni gtp.teid";

/// Converts tshark's line for one frame to Concise's fields. Fields that the frame lacks are left
/// out.
fn fields_of(line: &str) -> HashMap<&'static str, String> {
    let read: HashMap<_, Vec<_>> = TSHARK_FIELDS
        .split(' ')
        .zip(line.split('\t').map(|all| all.split_terminator(',').collect()))
        .collect();
    let nth = |field: &str, at: usize| read[field].get(at).map(|value| value.to_string());
    let first = |field: &str| nth(field, 0);
    let layers: Vec<_> = read["frame.protocols"][0]
        .split(':')
        .skip(1)
        .filter(|&layer| layer != "ethertype")
        .collect();
    let (tags, layers) = layers.split_at(
        layers.iter().take_while(|&&layer| layer == "vlan" || layer == "ieee8021ad").count(),
    );
    let of_tag = |field: &str| first(&format!("{}.{field}", tags.first()?));
    let inner_tags = tags.iter().filter(|&&tag| tag == "vlan").count();

    let mut fields = vec![
        ("in_port", Some("in".into())),
        ("eth_dst", first("eth.dst")),
        ("eth_src", first("eth.src")),
        (
            "eth_type",
            if tags.is_empty() { first("eth.type") } else { nth("vlan.etype", inner_tags - 1) },
        ),
        ("vlan", of_tag("id").or(Some("0".into()))),
        ("vlan_pcp", of_tag("priority")),
        ("mpls_label", first("mpls.label").filter(|_| layers[0] == "mpls")),
    ];
    if let [ip @ ("ip" | "ipv6"), above @ ..] = layers {
        let (dscp, protocol) = if *ip == "ip" {
            (first("ip.dsfield.dscp"), first("ip.proto"))
        } else {
            let last = above
                .iter()
                .take_while(|layer| layer.starts_with("ipv6.") || **layer == "ah")
                .last();
            let next = last.map_or("ipv6.nxt".into(), |&layer| {
                if layer == "ah" { "ah.next_header".into() } else { format!("{layer}.nxt") }
            });
            (first("ipv6.tclass.dscp"), read[&*next].last().map(|next| next.to_string()))
        };
        // With a source route, tshark calls the header's destination address `ip.cur_rt`.
        let dst = first("ip.cur_rt").or(first(&format!("{ip}.dst")));
        let is_fragment = *ip == "ip"
            && (["1", "True"].contains(&read["ip.flags.mf"][0])
                || read["ip.frag_offset"][0] != "0");
        let transport = protocol.as_deref().and_then(|protocol| {
            [("6", "tcp"), ("17", "udp")].into_iter().find(|known| known.0 == protocol)
        });
        let port = |end: &str| {
            transport.and_then(|(_, layer)| {
                if is_fragment { Some("0".into()) } else { first(&format!("{layer}.{end}port")) }
            })
        };
        fields.extend([
            ("ip_src", first(&format!("{ip}.src"))),
            ("ip_dst", dst),
            ("l4_src", port("src")),
            ("l4_dst", port("dst")),
        ]);
        fields.extend([
            ("ip_dscp", dscp),
            ("ip_proto", protocol),
            ("vni", first("vxlan.vni")),
            ("teid", first("gtp.teid")),
        ]);
    }
    fields.into_iter().filter_map(|(field, value)| Some((field, value?))).collect()
}

/// Checks each field, and the usual sets of them, on the frames of `all.pcap`.
fn check_against_tshark(lab: &Lab) {
    let flags =
        TSHARK_FIELDS.split(' ').map(|field| format!("-e {field}")).collect::<Vec<_>>().join(" ");
    let lines = lab.run(&format!(
        "tshark -n -r all.pcap -o ip.defragment:FALSE -o ipv6.defragment:FALSE -T fields {flags}"
    ));
    // Leave out the frames that reach no port: those to reserved addresses, and those too large for
    // an mbuf.
    let can_pass = |(frame, _): &(Frame, _)| {
        frame.len() < 65_536 && !matches!(frame[..6], [1, 0x80, 0xc2, 0, 0, 1..16])
    };
    let (input, read): (Vec<_>, Vec<_>) = frames(&lab.read("all.pcap"))
        .into_iter()
        .zip(lines.lines().map(fields_of))
        .filter(can_pass)
        .unzip();

    let openflow = "in_port,eth_dst,eth_src,eth_type,vlan,vlan_pcp,ip_src,ip_dst,ip_proto,ip_dscp,l4_src,l4_dst";
    let others = [
        "mpls_label",
        "vni",
        "teid",
        "vlan,eth_dst",
        "vlan,ip_dst",
        "ip_src,ip_dst,ip_proto,l4_src,l4_dst",
        openflow,
    ];
    for fields in openflow.split(',').chain(others) {
        let name = |read: &HashMap<_, String>| {
            let telling: Vec<_> =
                fields.split(',').filter(|field| !["vlan", "in_port"].contains(field)).collect();
            let has_name =
                telling.is_empty() || telling.iter().any(|field| read.contains_key(field));
            has_name.then(|| {
                fields
                    .split(',')
                    .map(|field| read.get(field).map_or("0", |value| value))
                    .collect::<Vec<_>>()
                    .join(",")
            })
        };
        check(lab, fields, &input, &read.iter().map(name).collect::<Vec<_>>());
    }
    let bytes = |frame: &Frame| Some(format!("0x{}", hex::encode(frame.get(56..64)?)));
    check(lab, "bytes:56:8", &input, &input.iter().map(bytes).collect::<Vec<_>>());
}

#[test]
fn every_field_of_every_capture_of_the_corpus_is_read_as_tshark_reads_it() {
    needs!("tshark", "editcap");
    let (lab, mut all) = (Lab::new(), Vec::new());
    for capture in files(&corpus!("captures")) {
        // editcap fails on a capture of mixed link types. For other captures, byte 20 of the pcap
        // header gives the link type, and 1 is Ethernet.
        if lab.succeeds(&format!("editcap -F pcap {} plain.pcap", capture.display()))
            && lab.read("plain.pcap")[20] == 1
        {
            all.extend(frames(&lab.read("plain.pcap")));
        }
    }
    lab.write("all.pcap", pcap(&all));
    check_against_tshark(&lab);
}

#[test]
fn every_field_of_our_own_test_frames_is_read_as_tshark_reads_it() {
    needs!("tshark");
    let (lab, mut all) = (Lab::new(), Vec::new());
    for fields in ["openflow", "vlan,mpls_label", "vni", "teid"] {
        lab.run(&format!("concise traffic --names 50 --match {fields} --pcap some.pcap"));
        all.extend(frames(&lab.read("some.pcap")));
    }
    lab.write("all.pcap", pcap(&all));
    check_against_tshark(&lab);
}

#[test]
fn the_fragments_of_an_ipv6_datagram_share_a_name() {
    let packet = |fragment: [u8; 2]| {
        let addresses = [1u128, 2].map(u128::to_be_bytes).concat();
        let headers = [
            &[0x86, 0xdd, 0x60, 0, 0, 0, 0, 24, 60, 64][..],
            &addresses,
            &[44, 0, 1, 4, 0, 0, 0, 0, 17, 0],
            &fragment,
        ];
        [&[2; 12][..], &headers.concat(), &[0, 0, 0, 9, 0, 5, 0, 6, 0, 8, 0, 0]].concat()
    };
    let names = ["0,0", "0,0", "5,6"].map(|ports| Some(format!("::1,::2,udp,{ports}")));
    check(&Lab::new(), "flow", &[[0, 1], [5, 0], [0, 0]].map(packet), &names);
}

#[test]
fn packets_from_python_ndn_reach_the_ports_of_their_uris() {
    let lab = Lab::new();
    if !lab.succeeds("python3 -c 'import ndn.encoding'") {
        return crate::support::skipped("needs python-ndn");
    }
    let (mut input, mut names) = (Vec::new(), Vec::new());
    for line in
        lab.run(concat!("python3 ", env!("CARGO_MANIFEST_DIR"), "/tests/ndn_packets.py")).lines()
    {
        let (uri, packet) = line.split_once(' ').unwrap();
        // The frame goes to NDN's multicast address, and is padded to Ethernet's minimum size.
        let mut frame = hex::decode(format!("01005e0017aa0200000000018624{packet}")).unwrap();
        frame.resize(frame.len().max(60), 0);
        input.push(frame);
        names.push((uri != "-").then(|| uri.to_owned()));
    }
    assert_eq!(input.len(), 50);
    check(&lab, "ndn", &input, &names);
}

#[test]
fn tshark_finds_routed_frames_sound() {
    needs!("tshark");
    let lab = Lab::new();
    let rows = (0..300)
        .map(|host| format!("{host},10.0.{}.{},out via 2:0:0:0:0:9\n", host / 256, host % 256));
    lab.write(
        "routes.csv",
        format!(
            "vlan,ip_dst,action\n7,2001:db8::7,out via 2:0:0:0:0:9\n{}",
            rows.collect::<String>()
        ),
    );
    lab.run("concise traffic --routes routes.csv --pcap in.pcap --size 100");
    lab.run("concise forward --routes routes.csv --port in=pcap:in=in.pcap --port out=pcap:out=out.pcap");
    let fields =
        "-e eth.dst -e eth.src -e ip.ttl -e ipv6.hlim -e ip.checksum.status -e udp.checksum.status";
    let read = lab.run(&format!("tshark -n -r out.pcap -o ip.check_checksum:TRUE -o udp.check_checksum:TRUE -T fields -E separator=, {fields}"));
    let macs = "02:00:00:00:00:09,02:c0:9c:15:e0:02";
    assert_eq!(read, format!("{macs},,63,,1\n{}", format!("{macs},63,,1,1\n").repeat(300)));
}

#[test]
fn a_default_group_spreads_flows_over_the_links_that_are_up() {
    let lab = Lab::new();
    let group = "web1 via 02:00:00:00:01:01|web2 via 02:00:00:00:01:02*3";
    lab.run("concise traffic --names 4000 --match flow --pcap in.pcap");
    let forward = format!(
        "concise forward --match flow --unknown '{group}' --stats-json stats.json --port in=pcap:in=in.pcap --port web1=null"
    );
    for (web2, share) in [("null", 1000), ("memif:nobody.sock", 4000)] {
        let line = format!("{forward} --port web2={web2}");
        if web2 == "null" {
            lab.run(&line);
        } else {
            crate::support::forward_until_received(&lab, &line, 4000);
        }
        let stats = lab.json("stats.json");
        assert!(
            stats["ports"]["web1"]["tx_packets"].as_u64().unwrap().abs_diff(share) < 100
                && drops(&stats).is_empty(),
            "{stats}"
        );
    }
}

#[test]
fn an_action_for_one_ports_unknown_frames_must_name_real_ports() {
    for (flag, status, words) in
        [("a", 2, "PORT=ACTION"), ("b=a", 1, "no port `b`"), ("a=b", 1, "no port `b`")]
    {
        let line = format!("concise forward --port a=null --unknown-from {flag}");
        Lab::new().refused(&line, status, &["--unknown-from", words]);
    }
}
