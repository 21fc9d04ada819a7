//! Tests of `concise explain` and of `concise capture --filter`.

use frame::{Checksum, Mac, Outer, vxlan};

use crate::support::{Daemon, Lab, drops, eventually, frames, memifs, total};

#[track_caller]
fn explains(lab: &Lab, arguments: &str, expected: &[&str]) {
    let said = lab.run(&format!("concise explain {arguments}"));
    let steps =
        Vec::from_iter(said.lines().map(|line| Vec::from_iter(line.split_whitespace()).join(" ")));
    let mut rest = steps.iter();
    assert!(expected.iter().all(|step| rest.any(|own| own.starts_with(step))), "{said}");
}

#[test]
fn the_way_through_vlans_and_rules_is_told_and_nothing_is_counted_or_learned() {
    needs!("ovs-ofctl");
    let lab = Lab::new();
    lab.write(
        "routes.csv",
        "vlan,eth_dst,action\n10,02:00:00:00:00:01,t\n10,02:00:00:00:00:02,c\n",
    );
    let _forwarder = lab.serve(
        "concise forward --routes routes.csv --learn --openflow of.sock --port a=null --port b=null \
         --port c=null --port t=null --access a=10 --access b=10 --access c=20 --trunk t=10,20",
    );
    explains(
        &lab,
        "--in a 10,02:00:00:00:00:01",
        &["vlan: 10", "route: t", "output: t, in VLAN 10"],
    );
    explains(&lab, "--in a 10,02:00:00:00:00:02", &["route: c", "dropped: vlan"]);
    let flood = ["route: none", "default: flood", "output: b", "output: t, in VLAN 10"];
    explains(&lab, "--in a 10,02:00:00:00:00:03", &flood);
    lab.run("ovs-ofctl -O OpenFlow13 add-flow unix:$PWD/of.sock priority=40000,ip,actions=drop");
    explains(&lab, "--in a 10,02:00:00:00:00:01", &["rule: 40000", "dropped: action"]);
    lab.refused("concise explain --in nope 10,02:00:00:00:00:01", 1, &["nope"]);

    let stats = lab.run_json("concise stats --json");
    assert!(drops(&stats).is_empty() && total(&stats, "tx_packets") == 0);
    assert_eq!(stats["table"]["names"], 2);
}

#[test]
fn the_way_to_a_server_and_into_a_tunnel_is_told() {
    let lab = Lab::new();
    let routed = "--port up=null --address up=10.0.0.1/24 --neighbor 10.0.0.11=02:00:00:00:00:11";
    let balancer = lab.serve(&format!("concise forward --match flow {routed}"));
    lab.run("concise pool add web s1 'up via 10.0.0.11'");
    lab.run("concise service add 192.0.2.80:80/tcp web");
    let way = [
        "service: 192.0.2.80:80/tcp",
        "member: s1 of pool web",
        "next hop: 02:00:00:00:00:11",
        "output: up",
    ];
    explains(&lab, "--in up 198.18.0.1,192.0.2.80,6,1000,80", &way);
    explains(&lab, "--in up 198.18.0.1,192.0.2.81,6,1000,80", &["route: none", "dropped: unknown"]);
    explains(&lab, "--in up 198.18.0.1,10.0.0.12,6,1000,80", &["held: until 10.0.0.12 on port up"]);
    assert!(!lab.run("concise neighbor list").contains("10.0.0.12"));
    lab.run("concise route defaults --unknown 'up via 10.0.0.13'");
    eventually("the next hop has failed", || lab.run("concise neighbor list").contains("failed"));
    let dead = "dropped: no_neighbor, because 10.0.0.13 on port up does not answer";
    explains(&lab, "--in up 198.18.0.1,192.0.2.81,6,1000,80", &[dead]);
    balancer.stop();

    lab.write("routes.csv", "vni,ip_target,action\n5010,192.168.0.2,vx to 10.0.0.11\n");
    let _gateway = lab
        .serve(&format!("concise forward --routes routes.csv {routed} --port vx=vxlan:10.0.0.1"));
    explains(
        &lab,
        "--in vx 5010,192.168.0.2",
        &["tunnel: VNI 5010", "tunnel: VNI 5010 to 10.0.0.11", "output: up"],
    );
    lab.refused("concise explain --in up 5010,192.168.0.2", 1, &["give a tunnel port"]);
}

#[test]
fn a_false_match_is_called_one() {
    let lab = Lab::new();
    // The two actions take both values of a cell, so every name passes for a known one.
    lab.write("routes.csv", "02:00:00:00:00:01,a\n02:00:00:00:00:02,b\n");
    let _forwarder = lab.serve("concise forward --routes routes.csv --cell-bits 1 --port in=null --port a=null --port b=null");
    explains(&lab, "--in in 02:00:00:00:00:09", &["controller: false match", "output:"]);
    assert!(!lab.run("concise explain --in in 02:00:00:00:00:01").contains("false match"));
}

#[test]
fn a_filter_selects_the_frames_of_a_capture_and_one_of_them_is_explained() {
    needs!("tshark");
    let lab = Lab::new();
    lab.write("routes.csv", "02:00:00:00:00:01,a\n02:00:00:00:00:02,b\n");
    let _forwarder = lab.serve(&format!("concise forward --routes routes.csv {}", memifs("")));
    lab.refused("concise capture -o x.pcapng --filter 'ether nope'", 2, &["--filter"]);
    let _traffic = lab.start(&format!(
        "concise traffic --routes routes.csv --rate 500 --seconds 60 {}",
        memifs(",role=client")
    ));
    lab.run(
        "concise capture -o x.pcapng --count 20 --filter 'udp and ether dst 02:00:00:00:00:02'",
    );
    assert_eq!(
        lab.run("tshark -r x.pcapng -T fields -e eth.dst"),
        "02:00:00:00:00:02\n".repeat(20)
    );
    explains(
        &lab,
        "--in in --capture x.pcapng --frame 20",
        &["name: 02:00:00:00:00:02", "output: b"],
    );
    lab.refused("concise explain --in in --capture x.pcapng --frame 21", 1, &["only 20 frames"]);
}

/// Returns a running gateway that drops the one name that it knows, and a frame of 64 bytes to that
/// name, in a tunnel from 10.0.0.11.
fn gateway_and_frame(lab: &Lab) -> (Daemon, Vec<u8>) {
    lab.write("routes.csv", "vni,eth_dst,action\n5010,02:00:00:00:00:01,drop\n");
    let gateway = lab.serve(
        "concise forward --routes routes.csv --port vx=vxlan:10.0.0.1 --port up=null \
         --address up=10.0.0.1/24",
    );
    let stats = lab.run_json("concise stats --json");
    let mac: Mac = stats["ports"]["up"]["mac"].as_str().unwrap().parse().unwrap();
    let [src, dst] = [[10, 0, 0, 11], [10, 0, 0, 1]].map(Into::into);
    let outer = Outer { dst_mac: mac.into(), src_mac: Mac([2; 6]), vlan: 0, src, dst };
    let mut wrapped = frames::frame(0x0200_0000_0001, 0, 64);
    vxlan::encapsulate(&mut wrapped, &outer, frame::VXLAN, 5010, Default::default()).unwrap();
    (gateway, wrapped)
}

#[test]
fn a_tunnels_frame_is_explained_though_its_senders_nic_had_yet_to_finish_its_checksum() {
    let lab = Lab::new();
    let (_gateway, mut wrapped) = gateway_and_frame(&lab);
    let [src, dst] = [&wrapped[26..30], &wrapped[30..34]];
    let start = Checksum::of_pseudo_header(src, dst, frame::UDP, wrapped.len() - 34).fold();
    wrapped[40..42].copy_from_slice(&start.to_be_bytes());
    lab.write("in.pcap", frames::pcap(&[wrapped]));
    explains(
        &lab,
        "--in up --capture in.pcap",
        &["tunnel: VNI 5010 from 10.0.0.11", "route: drop"],
    );
}

#[test]
fn a_tunnels_frame_is_captured_with_its_vni_and_without_the_outer_padding() {
    needs!("tshark");
    let lab = Lab::new();
    let (_gateway, mut wrapped) = gateway_and_frame(&lab);
    wrapped.extend([0xee; 4]);
    lab.write("in.pcap", frames::pcap(&[wrapped]));
    let mut capture = lab.start("concise capture -o x.pcapng --count 1 --port vx");
    capture.await_log("capturing");
    lab.run("concise port del up");
    lab.run("concise port add up=pcap:in=$PWD/in.pcap --address 10.0.0.1/24");
    capture.finish();
    assert_eq!(
        lab.run("tshark -r x.pcapng -T fields -e frame.len -e frame.comment"),
        "64\tdropped: action; came in VNI 5010 from 10.0.0.11\n"
    );
}
