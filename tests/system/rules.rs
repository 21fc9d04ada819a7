//! Tests of what OpenFlow sets beside the table: rules, and the configuration of ports.

use crate::support::frames::{Frame, frame, frames};
use crate::support::ofctl::Switch;
use crate::support::{drops, eventually, memifs};

const LLDP: u64 = 0x0180_c200_000e;

fn typed(destination: u64, ether_type: u16) -> Frame {
    let mut frame = frame(destination, 0, 60);
    frame[12..14].copy_from_slice(&ether_type.to_be_bytes());
    frame
}

fn host(number: u64) -> u64 {
    0x0200_0000_0000 + number
}

/// Sends each frame into the port `in` of the running switch, and returns the ports by which it
/// leaves. A second forwarder is the other end of the links.
fn outputs(switch: &Switch, input: &[Frame]) -> Vec<String> {
    let (lab, count) = (&switch.lab, |stats: &serde_json::Value, port: &str, key: &str| {
        stats["ports"][port][key].as_u64().unwrap()
    });
    let stats = || lab.run_json("concise stats --json --control run/control.sock");
    lab.write("far.csv", "in_port,action\nfile,in\na,from-a\nb,from-b\nin,drop\n");
    let far = lab.serve(&format!(
        "concise forward --control far.sock --api far-api.sock --match in_port --cell-bits 32 --routes far.csv --openflow far-of.sock {} \
         --port file=null --port from-a=pcap:out=a.pcap --port from-b=pcap:out=b.pcap",
        memifs(",role=client")
    ));
    eventually("the links are up", || {
        ["in", "a", "b"].iter().all(|port| stats()["ports"][port]["link_up"] == true)
    });
    let before = stats();
    for frame in input {
        let hex: String = frame.iter().map(|byte| format!("{byte:02x}")).collect();
        lab.run(&format!("ovs-ofctl -O OpenFlow13 packet-out unix:$PWD/far-of.sock 'in_port=controller packet={hex} actions=1'"));
    }
    eventually("every frame has come back", || {
        let (near, far) = (stats(), lab.run_json("concise stats --json --control far.sock"));
        count(&near, "in", "rx_packets") - count(&before, "in", "rx_packets") == input.len() as u64
            && ["a", "b"].iter().all(|port| {
                count(&near, port, "tx_packets") - count(&before, port, "tx_packets")
                    == count(&far, port, "rx_packets")
            })
    });
    far.stop();
    let left = ["a", "b"].map(|port| (port, frames(&lab.read(&format!("{port}.pcap")))));
    input
        .iter()
        .map(|frame| {
            left.iter()
                .filter(|(_, frames)| frames.contains(frame))
                .map(|(port, _)| *port)
                .collect()
        })
        .collect()
}

#[test]
fn rules_take_their_place_among_routes_by_priority_and_outlast_a_crash() {
    needs!("ovs-ofctl");
    let mut switch = Switch::new("--state state --cell-bits 32");
    let flows = [
        "priority=10,dl_dst=02:00:00:00:00:01 actions=output:2",
        "priority=200,dl_dst=02:00:00:00:00:02 actions=output:2",
        "cookie=0x5, priority=100,arp actions=output:3",
        "priority=50000,dl_dst=02:00:00:00:00:03 actions=output:2",
        "priority=40000,in_port=1,dl_type=0x1234 actions=output:3",
        "priority=60000,in_port=2 actions=drop",
        "priority=1 actions=output:2,output:3",
    ];
    flows.iter().for_each(|flow| drop(switch.ofctl("add-flow", &format!("'{flow}'"))));
    switch.lab.run("concise route set 02:00:00:00:00:04 a");
    switch.lab.write("same.csv", switch.lab.run("concise route list"));
    assert!(switch.lab.run("concise route load same.csv").contains("4 unchanged"));
    let mut expected = [&flows[..], &["dl_dst=02:00:00:00:00:04 actions=output:2"]].concat();
    expected.sort();

    let tagged = |frame: Frame| [&frame[..12], &[0x81, 0, 0, 7], &frame[12..]].concat();
    let (input, ports): (Vec<_>, Vec<_>) = [
        (typed(host(1), 0x88b5), "a"),
        (typed(host(1), 0x0806), "b"),
        (tagged(typed(host(1), 0x0806)), "b"),
        (tagged(tagged(typed(host(1), 0x0806))), "b"),
        (typed(host(2), 0x0806), "a"),
        (typed(host(4), 0x0806), "a"),
        (typed(host(2), 0x1234), "b"),
        (typed(host(4), 0x1234), "b"),
        (typed(host(3), 0x1234), "a"),
        (typed(host(9), 0x0806), "b"),
        (typed(0xffff_ffff_ffff, 0x0806), "b"),
        (typed(host(9), 0x88b5), "ab"),
    ]
    .into_iter()
    .unzip();
    for _ in 0..2 {
        assert_eq!(switch.flows(""), expected);
        assert_eq!(outputs(&switch, &input), ports);
        drop(switch.daemon);
        switch.daemon = Switch::start(&switch.lab, "--state state --cell-bits 32");
    }

    switch.ofctl("--strict del-flows", "priority=40000,dl_type=0x1234");
    switch.ofctl("mod-flows", "arp,actions=drop");
    assert_eq!(outputs(&switch, &input[..2]), ["a", ""]);
    switch.ofctl("del-flows", "in_port=1");
    switch.ofctl("--strict del-flows", "priority=1");
    assert_eq!(switch.flows("").len(), expected.len() - 2);
    switch.ofctl("del-flows", "");
    assert_eq!(switch.flows(""), [""; 0]);
}

#[test]
fn a_reserved_address_needs_a_rule_and_a_flow_can_both_send_and_punt() {
    needs!("ovs-ofctl");
    let switch = Switch::new("--cell-bits 32");
    let mut monitor = switch.monitor();
    let mut marked = frame(host(2), 0, 60);
    marked[12..34].copy_from_slice(&[
        8, 0, 0x45, 3, 0, 46, 0, 0, 0, 0, 64, 253, 0, 0, 192, 0, 2, 1, 192, 0, 2, 2,
    ]);
    let input = [typed(LLDP, 0x88cc), typed(host(1), 0x88b5), typed(host(2), 0x88b6), marked];
    switch.ofctl("add-flow", "priority=0,actions=b,controller");
    assert_eq!(outputs(&switch, &input), ["", "b", "b", "b"]);
    monitor.await_log("(via no_match)");
    assert!(!monitor.log().contains("0x88cc"));

    switch.ofctl("add-flow", "dl_dst=01:80:c2:00:00:0e,actions=controller");
    switch.ofctl("add-flow", "dl_dst=02:00:00:00:00:01,actions=a,controller");
    switch.ofctl("add-flow", "ip,nw_ecn=3,actions=a");
    assert_eq!(switch.routes(), ["02:00:00:00:00:01,a+controller"]);
    assert_eq!(switch.flows("out_port=controller").len(), 3);
    assert_eq!(outputs(&switch, &input), ["", "a", "b", "a"]);
    monitor.await_log("dl_type=0x88cc");
    eventually("both are punted by their flows", || {
        monitor.log().matches("(via action)").count() >= 2
    });
}

#[test]
fn the_65th_rule_is_refused_and_the_log_names_the_match_that_would_take_it() {
    needs!("ovs-ofctl");
    let mut switch = Switch::new("");
    let flow = |number: u8| format!("in_port=1,dl_dst=02:00:00:00:00:{number:02x},actions=a");
    switch.lab.write("flows", Vec::from_iter((0..64).map(flow)).join("\n"));
    switch.ofctl("add-flows", "flows");
    switch.ofctl("add-flow", &flow(0));
    switch.lab.refused(
        &Switch::line("add-flow", "check_overlap,in_port=1,actions=b"),
        1,
        &["OVERLAP"],
    );
    for number in 64..90 {
        switch.lab.refused(&Switch::line("add-flow", &flow(number)), 1, &["OFPFMFC_TABLE_FULL"]);
    }
    switch.daemon.await_log("under --match in_port,eth_dst, the table would take this flow");
    assert!(switch.daemon.log().matches("is refused").count() <= 20);
    assert!(switch.ofctl("dump-aggregate", "").contains("flow_count=64"));
}

#[test]
fn mod_port_stops_what_it_names_and_is_announced() {
    needs!("ovs-ofctl");
    let mut switch = Switch::new("--state state --cell-bits 32");
    let monitor = switch.monitor();
    for flow in [
        "priority=0,actions=controller",
        "dl_dst=02:00:00:00:00:01,actions=a,b",
        "arp,actions=controller",
    ] {
        switch.ofctl("add-flow", flow);
    }
    let input = [typed(host(1), 0x88b5), typed(host(2), 0x88b5), typed(host(2), 0x0806)];
    let punted = |switch: &Switch| {
        let stats = switch.lab.run_json("concise stats --json");
        drops(&stats)
            .iter()
            .find(|(reason, _)| *reason == "controller")
            .map_or(0, |&(_, count)| count)
    };
    for (port, [set, unset], flag, ports, punts) in [
        ("a", ["no-forward", "forward"], "NO_FWD", "b", 2),
        ("b", ["down", "up"], "PORT_DOWN", "a", 2),
        ("in", ["no-packet-in", "packet-in"], "NO_PACKET_IN", "ab", 1),
        ("in", ["no-receive", "receive"], "NO_RECV", "", 0),
    ] {
        let before = punted(&switch);
        switch.ofctl("mod-port", &format!("{port} {set}"));
        eventually(flag, || monitor.log().contains(&format!("config:     {flag}")));
        assert_eq!(outputs(&switch, &input)[0], ports, "{set}");
        assert_eq!(punted(&switch) - before, punts, "{set}");
        switch.ofctl("mod-port", &format!("{port} {unset}"));
    }

    switch.ofctl("mod-port", "a no-forward");
    drop((monitor, switch.daemon));
    switch.daemon = switch.lab.serve("concise forward --state state --openflow of.sock --port a=pcap:out=a.pcap --port b=pcap:out=b.pcap");
    assert!(switch.ofctl("show", "").contains("NO_FWD"));
    switch.ofctl(
        "packet-out",
        &format!("'in_port=controller packet={} actions=flood'", "ab".repeat(60)),
    );
    switch.daemon.stop();
    assert_eq!(["a.pcap", "b.pcap"].map(|file| frames(&switch.lab.read(file)).len()), [0, 1]);
}

#[test]
fn there_are_no_queues_groups_or_meters_and_asking_is_no_error() {
    needs!("ovs-ofctl");
    let switch = Switch::new("");
    for verb in "queue-stats queue-get-config dump-groups dump-group-stats dump-group-features dump-meters meter-stats meter-features del-groups del-meters".split(' ') {
        assert!(!switch.ofctl(verb, "").contains("ERROR"), "{verb}");
    }
    assert!(switch.ofctl("meter-features", "").contains("max_meter:0"));
    switch.lab.refused(
        &Switch::line("add-group", "group_id=1,type=all,bucket=a"),
        1,
        &["OUT_OF_GROUPS"],
    );
}

#[test]
fn the_reserved_port_local_is_described_only_on_request() {
    needs!("ovs-ofctl");
    for (flag, is_listed) in [("", false), ("--openflow-local", true)] {
        assert_eq!(Switch::new(flag).ofctl("show", "").contains("LOCAL(local)"), is_listed);
    }
}
