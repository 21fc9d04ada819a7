//! Tests of VLANs. `tests/vlans/against_linux.py` compares them with a Linux bridge.

use crate::support::frames::{Frame, frame, frames, pcap};
use crate::support::hosts::Host;
use crate::support::{Lab, drops, eventually};

const BROADCAST: u64 = 0xffff_ffff_ffff;
const HOST: u64 = 0x0200_0000_0001;

const OUTPUTS: [&str; 5] = ["ten", "twenty", "trunk", "mixed", "plain"];
const MODES: &str =
    "--access ten=10 --access twenty=20 --trunk trunk=10,20-29 --trunk mixed=20,native=10";

fn tagged(frame: &Frame, tci: u16) -> Frame {
    [&frame[..12], &[0x81, 0], &tci.to_be_bytes(), &frame[12..]].concat()
}

/// Sends `input` into the port `in`. Returns what leaves by each of `OUTPUTS`, and the counters.
fn forward(routes: &str, flags: &str, input: &[Frame]) -> ([Vec<Frame>; 5], serde_json::Value) {
    let lab = Lab::new();
    lab.write("routes.csv", format!("vlan,eth_dst,action\n{routes}"));
    lab.write("in.pcap", pcap(input));
    let ports = OUTPUTS.map(|port| format!("--port {port}=pcap:out={port}.pcap")).join(" ");
    lab.run(&format!("concise forward --routes routes.csv --cell-bits 32 --port in=pcap:in=in.pcap {ports} {MODES} {flags} --stats-json stats.json"));
    let stats = lab.json("stats.json");
    assert_eq!(stats["mbufs_in_use"], 0);
    (OUTPUTS.map(|port| frames(&lab.read(&format!("{port}.pcap")))), stats)
}

#[test]
fn a_flood_stays_in_its_vlan_and_has_a_tag_only_where_that_is_not_native() {
    let plain = frame(BROADCAST, 0, 60);
    let input = [
        plain.clone(),
        tagged(&plain, 0xa000),
        tagged(&plain, 10),
        tagged(&plain, 20),
        tagged(&plain, 10)[..16].into(),
    ];
    let (left, stats) = forward("", "--access in=10", &input);
    let (bare, with_tags) =
        (vec![plain.clone(); 3], [10, 0xa00a, 10].map(|tci| tagged(&plain, tci)).to_vec());
    assert_eq!(left, [bare.clone(), vec![], with_tags.clone(), bare, with_tags]);
    assert_eq!(drops(&stats), [("malformed", 1), ("vlan", 1)]);
    assert_eq!(
        [&stats["ports"]["ten"]["tx_bytes"], &stats["ports"]["trunk"]["tx_bytes"]],
        [180, 192]
    );

    let (left, stats) =
        forward("", "--trunk in=21", &[plain.clone(), tagged(&plain, 0), tagged(&plain, 21)]);
    assert_eq!(
        (left.map(|frames| frames.len()), drops(&stats)),
        ([0, 0, 1, 0, 1], vec![("vlan", 2)])
    );
    let (left, _) = forward("", "", &[plain.clone(), tagged(&plain, 99)]);
    assert_eq!(left, [vec![], vec![], vec![], vec![], vec![plain.clone(), tagged(&plain, 99)]]);
}

#[test]
fn no_route_copy_or_group_takes_a_frame_out_of_its_vlan() {
    let from = |source| [&frame(HOST, 0, 60)[..11], &[source], &frame(HOST, 0, 60)[12..]].concat();
    let input: Vec<_> = (0..50).map(from).collect();
    for (action, counts) in [
        ("ten", [50, 0, 0, 0, 0]),
        ("twenty", [0; 5]),
        ("twenty+trunk+ten", [50, 0, 50, 0, 0]),
        ("twenty*9|mixed", [0, 0, 0, 50, 0]),
        ("twenty via 02:00:00:00:00:09", [0; 5]),
        ("twenty via 02:00:00:00:00:09 vlan 21", [0; 5]),
    ] {
        let (left, stats) =
            forward(&format!("10,02:00:00:00:00:01,{action}\n"), "--access in=10", &input);
        assert_eq!(left.map(|frames| frames.len()), counts, "{action}");
        assert_eq!(
            drops(&stats),
            Vec::from_iter((counts == [0; 5]).then_some(("vlan", 50))),
            "{action}"
        );
    }
}

#[test]
fn via_routes_a_frame_into_the_vlan_that_it_names() {
    let routed = |port: u8| {
        [&[2, 0, 0, 0, 0, 9, 2, 0xc0, 0x9c, 0x15, 0xe0, port + 2][..], &frame(HOST, 0, 60)[12..]]
            .concat()
    };
    for (port, vlan, expected) in
        [(1, 20, routed(1)), (2, 21, tagged(&routed(2), 0x6015)), (4, 0, routed(4))]
    {
        let route =
            format!("10,02:00:00:00:00:01,{} via 02:00:00:00:00:09 vlan {vlan}\n", OUTPUTS[port]);
        let (left, _) = forward(&route, "--trunk in=10", &[tagged(&frame(HOST, 0, 60), 0x600a)]);
        assert_eq!((&left[port], left.concat().len()), (&vec![expected], 1));
    }
}

#[test]
fn bad_modes_are_refused_with_the_cause() {
    let lab = Lab::new();
    for (flags, status, words) in [
        ("--access a=0", 2, "from 1 to 4094"),
        ("--access a=4095", 2, "from 1 to 4094"),
        ("--access a=10,20", 2, "use --trunk"),
        ("--trunk a=29-20", 2, "runs backwards"),
        ("--trunk a=10,", 2, "not a VLAN id"),
        ("--trunk a=native=1,native=2", 2, "only one native"),
        ("--access a=10 --trunk a=20", 2, "two VLAN modes"),
        ("--access c=10", 2, "no port `c`"),
        ("--access 10", 2, "which port"),
        ("--access a=10 --learn --match eth_dst", 1, "vlan,eth_dst"),
    ] {
        lab.refused(
            &format!("concise forward --port a=null --port b=null {flags}"),
            status,
            &[words],
        );
    }
}

#[test]
fn modes_come_from_the_configuration_and_from_commands_and_outlast_a_restart() {
    let lab = Lab::new();
    let start = |vlan: u16| {
        lab.write("forward.toml", format!("state = 's'\n[ports]\na = 'null'\nb = 'null'\n[access]\na = {vlan}\n[trunk]\nb = [10, '20-29']\n"));
        lab.serve("concise forward --config forward.toml")
    };
    let modes = || {
        ["a", "b", "c"].map(|port| lab.run_json("concise port list --json")[port]["vlans"].take())
    };
    let forwarder = start(10);
    lab.run("concise port add c=null --trunk 20,native=10");
    assert_eq!(modes(), ["access:10", "trunk:10,20-29", "trunk:10,20,native=10"]);
    ["a --access 11", "b --no-vlans", "--access c=12"]
        .iter()
        .for_each(|change| drop(lab.run(&format!("concise port set {change}"))));
    lab.refused("concise port set d --access 1", 1, &["no port `d`"]);
    lab.refused("concise port set a", 2, &["--access"]);
    forwarder.stop();
    for (flag, mode) in [(10, "access:11"), (30, "access:30")] {
        let _forwarder = start(flag);
        assert_eq!(modes(), [mode, "none", "access:12"]);
    }
}

#[test]
fn hosts_talk_across_a_trunk_in_large_frames_and_only_within_their_vlan() {
    needs!(root, "ping", "socat");
    let lab = Lab::new();
    let [switch, left, right, other] = [(); 4].map(|()| Host::new(&lab));
    [(&left, 1, "l"), (&right, 2, "r"), (&other, 3, "o")]
        .iter()
        .for_each(|(host, number, port)| host.plug(*number, &switch, port));
    switch.ip("link add name east type veth peer name west");
    ["east", "west"]
        .iter()
        .for_each(|end| drop(switch.ip(&format!("link set dev {end} addrgenmode none up"))));
    let _first = lab.serve(&switch.on("concise forward --learn --control 1.sock --api 1-api.sock --port l=iface:l --access l=10 --port t=iface:east --trunk t=10,20"));
    let _second = lab.serve(&switch.on("concise forward --learn --port r=iface:r --access r=10 --port o=iface:o --access o=20 --port t=iface:west --trunk t=10,20"));
    left.transfer(&right, "198.18.0.2");
    right.transfer(&left, "[fd00::1]");
    let whole = lab.run_json(&format!("ip -n {} -s -j link show east", switch.name))[0]["stats64"]
        ["tx"]["packets"]
        .as_u64()
        .unwrap();
    assert!(
        whole + 1000
            < lab.run_json("concise stats --json --control 1.sock")["ports"]["t"]["tx_packets"]
                .as_u64()
                .unwrap()
    );
    assert!(!lab.succeeds(&left.on("ping -c 2 -i 0.1 -W 0.3 198.18.0.3")));
    assert!(lab.run("concise route list --learned").contains("10,02:00:00:00:00:01,t\n"));

    lab.run("concise port set o --access 10");
    left.ping("198.18.0.3");
    // A forwarder that floods every frame sends it to two ports, of which one wants it untagged.
    drop(_second);
    let _second = lab.serve(&switch.on("concise forward --unknown flood --port r=iface:r --access r=10 --port o=iface:o --trunk o=10 --port t=iface:west"));
    left.transfer(&right, "198.18.0.2");
    eventually("every mbuf is back", || lab.run_json("concise stats --json")["mbufs_in_use"] == 0);
}

#[test]
fn a_packet_in_has_its_vlans_tag_and_a_tagged_packet_out_stays_in_that_vlan() {
    needs!("ovs-ofctl");
    let lab = Lab::new();
    let ports = OUTPUTS.map(|port| format!("--port {port}=pcap:out={port}.pcap")).join(" ");
    let forwarder = lab
        .serve(&format!("concise forward --openflow of.sock --unknown controller {ports} {MODES}"));
    let mut monitor = lab
        .start("env OVS_RUNDIR=$PWD ovs-ofctl -v -O OpenFlow13 monitor unix:$PWD/of.sock 128 >&2");
    monitor.await_log("OFPT_GET_CONFIG_REPLY");
    let plain = frame(HOST, 0, 60);
    lab.write("in.pcap", pcap(std::slice::from_ref(&plain)));
    lab.run("concise port add in=pcap:in=in.pcap --access 20");
    monitor.await_log("dl_vlan=20");
    for frame in [tagged(&plain, 20), plain.clone()] {
        lab.run(&format!("ovs-ofctl -O OpenFlow13 packet-out unix:$PWD/of.sock 'in_port=6 packet={} actions=flood'", hex::encode(frame)));
    }
    forwarder.stop();
    let left = ["ten", "twenty", "trunk"].map(|port| frames(&lab.read(&format!("{port}.pcap"))));
    assert_eq!(
        left,
        [vec![plain.clone()], vec![plain.clone(); 2], vec![tagged(&plain, 20), plain]]
    );
}

#[test]
fn no_frame_leaves_its_vlan_while_its_port_is_added_changed_and_removed() {
    let lab = Lab::new();
    lab.write("routes.csv", "vlan,eth_dst,action\n20,02:00:00:00:00:01,twenty\n");
    let _forwarder = lab.serve("concise forward --routes routes.csv --port twenty=null --access twenty=20 --port g=memif:g.sock --access g=10");
    let start_guest = || {
        lab.start("concise traffic --routes routes.csv --window 0 --seconds 120 --port g=memif:g.sock,role=client --port twenty=null")
    };
    let stats = || lab.run_json("concise stats --json");
    let mut guest = start_guest();
    for _ in 0..25 {
        for command in ["set g --trunk 10,30", "del g"] {
            let before = stats()["drops"]["vlan"].take();
            eventually("the guest's frames arrive", || {
                if !guest.is_running() {
                    guest = start_guest();
                }
                stats()["drops"]["vlan"] != before
            });
            lab.run(&format!("concise port {command}"));
        }
        lab.run("concise port add g=memif:g.sock --access 10");
    }
    assert_eq!(stats()["ports"]["twenty"]["tx_packets"], 0);
}

#[test]
fn a_jumbo_flood_reaches_every_port_of_its_vlan_and_a_short_frame_is_padded_again() {
    let jumbo = frame(BROADCAST, 0, 3000);
    let short = frame(BROADCAST, 1, 56);
    let input = [vec![tagged(&jumbo, 10); 200], vec![tagged(&short, 10)]].concat();
    let (left, stats) = forward("", "--trunk in=10", &input);
    let bare = [vec![jumbo; 200], vec![[short, vec![0; 4]].concat()]].concat();
    assert!(left == [bare.clone(), vec![], input.clone(), bare, input]);
    assert_eq!(drops(&stats), []);
}

#[test]
fn a_rule_takes_no_frame_to_a_reserved_address_into_another_vlan() {
    needs!("ovs-ofctl");
    let lab = Lab::new();
    let ports = OUTPUTS.map(|port| format!("--port {port}=pcap:out={port}.pcap")).join(" ");
    let forwarder = lab.serve(&format!("concise forward --openflow of.sock {ports} {MODES}"));
    lab.run("ovs-ofctl -O OpenFlow13 add-flow unix:$PWD/of.sock priority=40000,arp,actions=flood,controller");
    let mut arp = frame(0x0180_c200_000e, 0, 60);
    arp[12..14].copy_from_slice(&[0x08, 0x06]);
    lab.write("in.pcap", pcap(&[tagged(&arp, 20), arp.clone()]));
    lab.run("concise port add in=pcap:in=in.pcap --access 10");
    eventually("both arrive", || {
        lab.run_json("concise stats --json")["ports"]["in"]["rx_packets"] == 2
    });
    forwarder.stop();
    let left = ["ten", "twenty", "trunk"].map(|port| frames(&lab.read(&format!("{port}.pcap"))));
    assert_eq!(left, [vec![arp.clone()], vec![], vec![tagged(&arp, 10)]]);
}
