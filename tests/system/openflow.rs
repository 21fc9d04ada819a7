//! Tests of OpenFlow, with Open vSwitch's and os-ken's clients.

use std::io::{Read, Write};

use crate::support::frames::{frame, frames};
use crate::support::hosts::Host;
use crate::support::ofctl::{OFCTL, Switch};
use crate::support::{Lab, assert_all_delivered, eventually, memifs};

const MAC: &str = "02:00:00:00:00:01";

#[test]
fn ovs_ofctl_sees_the_switch_its_ports_and_their_counters() {
    needs!("ovs-ofctl");
    let switch = Switch::new("--datapath-id 0x2a --port a-very-long-näme-indeed=null");
    let shown = switch.ofctl("show", "");
    for words in [
        "dpid:000000000000002a",
        "n_tables:1",
        " 1(in): addr:",
        "LINK_DOWN",
        " 4(a-very-long-n",
        "02:c0:9c:15:e0:04",
        "frags=normal",
    ] {
        assert!(shown.contains(words), "no `{words}` in\n{shown}");
    }
    assert!(switch.ofctl("dump-desc", "").contains("exact match on eth_dst"));
    assert!(switch.ofctl("dump-table-features", "").contains("eth_{src,dst,type}"));
    assert_eq!(switch.ofctl("ping", "").lines().count(), 10);

    switch.lab.run("concise traffic --names 100 --to a --write-routes routes.csv");
    switch.lab.run("concise route load routes.csv");
    assert_all_delivered(&switch.lab.run_json(&format!(
        "concise traffic --routes routes.csv --json {}",
        memifs(",role=client")
    )));
    assert!(switch.ofctl("dump-ports", "").contains("rx pkts=100, bytes=6000"));
    assert!(switch.ofctl("dump-ports", "a").contains("tx pkts=100, bytes=6000, drop=?"));
    assert!(switch.ofctl("dump-tables", "").contains("active=100"));
    assert!(switch.ofctl("dump-aggregate", "").contains("flow_count=100"));
    switch.lab.refused("ovs-ofctl show unix:$PWD/of.sock", 1, &["version"]);
}

#[test]
fn flows_and_routes_are_the_same_thing_and_outlast_a_crash() {
    needs!("ovs-ofctl");
    let mut switch = Switch::new("--state state");
    switch.ofctl("add-flow", &format!("dl_dst={MAC},actions=output:a"));
    switch.ofctl("add-flow", "priority=5,cookie=0x77,dl_dst=02:00:00:00:00:02,actions=2,3");
    switch.ofctl("add-flow", "dl_dst=02:00:00:00:00:03,actions=all");
    switch.ofctl("add-flow", "priority=0,actions=controller");
    switch.lab.run("concise route set 02:00:00:00:00:04 drop");
    switch.lab.run("concise route set 02:00:00:00:00:05 'a|b'");
    drop(switch.daemon);
    switch.daemon = Switch::start(&switch.lab, "--state state");
    let actions = |switch: &Switch| {
        switch.routes().iter().map(|route| route[16..].to_owned()).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(actions(&switch), "1,a 2,a+b 3,flood 4,drop 5,a|b");
    assert_eq!(
        switch.flows(""),
        [
            "cookie=0x77, priority=5,dl_dst=02:00:00:00:00:02 actions=output:2,output:3",
            "dl_dst=02:00:00:00:00:01 actions=output:2",
            "dl_dst=02:00:00:00:00:03 actions=ALL",
            "dl_dst=02:00:00:00:00:04 actions=drop",
            "dl_dst=02:00:00:00:00:05 actions=group:0",
            "priority=0 actions=CONTROLLER:65535",
        ]
    );
    assert_eq!(switch.flows("out_port=2").len(), 2);
    assert_eq!(switch.flows("dl_dst=00:00:00:00:00:01/00:00:00:00:00:01").len(), 3);
    assert_eq!(switch.flows("out_port=all").len(), 1);
    assert_eq!(switch.flows("ip"), [""; 0]);

    switch.ofctl("mod-flows", "dl_dst=02:00:00:00:00:02,actions=b");
    switch.ofctl("mod-flows", "dl_dst=02:00:00:00:00:09,actions=b");
    switch.ofctl("--strict mod-flows", &format!("priority=9,dl_dst={MAC},actions=b"));
    switch.ofctl("--strict del-flows", "dl_dst=02:00:00:00:00:02");
    switch.ofctl("del-flows", "dl_dst=02:00:00:00:00:03");
    assert_eq!(actions(&switch), "1,a 2,b 4,drop 5,a|b");
    switch.ofctl("del-flows", "cookie=0x77/-1");
    switch.ofctl("--strict del-flows", "priority=0");
    assert_eq!((&*actions(&switch), switch.flows("").len()), ("1,a 4,drop 5,a|b", 3));
    switch.ofctl("del-flows", "");
    assert_eq!((switch.routes(), switch.flows("")), (vec![], vec![]));
}

#[test]
fn what_the_table_cannot_hold_gets_its_error_and_changes_nothing() {
    needs!("ovs-ofctl");
    let switch = Switch::new("--match flow --cell-bits 1");
    let flow = "tcp,nw_src=192.0.2.1,nw_dst=192.0.2.2,tp_src=1,tp_dst=2";
    switch.ofctl("add-flow", &format!("{flow},actions=a"));
    switch.ofctl("add-flow", "udp6,ipv6_src=::1,ipv6_dst=::2,tp_src=3,tp_dst=4,actions=b");
    switch.ofctl("add-flow", "icmp,nw_src=192.0.2.1,nw_dst=192.0.2.2,actions=b");
    let before = switch.routes();
    assert_eq!(
        before,
        ["192.0.2.1,192.0.2.2,1,0,0,b", "192.0.2.1,192.0.2.2,6,1,2,a", "::1,::2,17,3,4,b"]
    );
    for (flow, error) in [
        (flow.replace("2.2", "2.0/24") + ",actions=a", "OFPBMC_BAD_NW_ADDR_MASK"),
        (flow.replace("dst=2", "dst=2/0xfe") + ",actions=a", "OFPBMC_BAD_MASK"),
        ("ip,nw_dst=192.0.2.0/24,actions=a".into(), "OFPBMC_BAD_NW_ADDR_MASK"),
        ("in_port=9,actions=a".into(), "OFPBMC_BAD_VALUE"),
        (format!("{flow},reg0=1,actions=a"), "OFPBMC_BAD_FIELD"),
        (format!("{flow},table=1,actions=a"), "OFPFMFC_BAD_TABLE_ID"),
        (format!("{flow},idle_timeout=5,actions=a"), "OFPFMFC_BAD_TIMEOUT"),
        (format!("{flow},priority=7,actions=b"), "OFPFMFC_OVERLAP"),
        (format!("{flow},actions=goto_table:1"), "OFPBIC_BAD_TABLE_ID"),
        (format!("{flow},actions=meter:1,a"), "OFPBIC_UNSUP_INST"),
        (format!("{flow},actions=dec_ttl,a"), "OFPBAC_BAD_TYPE"),
        (format!("{flow},actions=9"), "OFPBAC_BAD_OUT_PORT"),
        (format!("{flow},actions=normal"), "OFPBAC_BAD_OUT_PORT"),
        (format!("{flow},actions=a,flood"), "OFPBAC_TOO_MANY"),
        (flow.replace("src=1,", "src=5,") + ",actions=flood", "OFPFMFC_TABLE_FULL"),
    ] {
        switch.lab.refused(&Switch::line("add-flow", &flow), 1, &[error]);
    }
    assert_eq!(switch.routes(), before);

    // ICMP has no ports, so this route is the same OpenFlow flow as the ICMP route above.
    switch.lab.run("concise route set 192.0.2.1,192.0.2.2,1,0,9 b");
    switch.ofctl("del-flows", "icmp,nw_src=192.0.2.1,nw_dst=192.0.2.2");
    assert_eq!(switch.routes(), before[1..]);
    switch.lab.refused(
        "concise forward --port a=null --match ndn --openflow x.sock",
        1,
        &["no field for `ndn`"],
    );
    switch.lab.refused("concise forward --port a=null --openflow 127.0.0.1:0", 2, &["--insecure"]);
}

#[test]
fn a_hundred_thousand_flows_go_in_from_several_clients_forward_and_come_out() {
    needs!("ovs-ofctl");
    let switch = Switch::new("");
    let lab = &switch.lab;
    lab.run("concise traffic --names 100000 --to a,b --write-routes routes.csv");
    let mut routes: Vec<_> = String::from_utf8(lab.read("routes.csv"))
        .unwrap()
        .lines()
        .skip(1)
        .map(String::from)
        .collect();
    routes.sort();
    let flow = |route: &String| {
        format!(
            "dl_dst={} actions=output:{}",
            &route[..17],
            if route.ends_with('a') { 2 } else { 3 }
        )
    };
    let flows: Vec<_> = routes.iter().map(flow).collect();
    let start = |(at, part): (usize, &[String])| {
        lab.write(&format!("{at}.flows"), part.join("\n"));
        lab.start(&Switch::line("add-flows", &format!("{at}.flows")))
    };
    let clients: Vec<_> = flows.chunks(12_500).enumerate().map(start).collect();
    clients.into_iter().for_each(|client| drop(client.finish()));

    assert_all_delivered(&lab.run_json(&format!(
        "concise traffic --routes routes.csv --json {}",
        memifs(",role=client")
    )));
    assert!(switch.routes() == routes && switch.flows("") == flows);
}

#[test]
fn every_packet_out_of_a_burst_is_sent_or_refused() {
    let lab = Lab::new();
    let forwarder =
        lab.serve("concise forward --openflow of.sock --mtu 1500 --port a=pcap:out=a.pcap");
    let message = |kind: u8, body: &[u8]| {
        [&[4, kind][..], &(8 + body.len() as u16).to_be_bytes(), &[0; 4], body].concat()
    };
    let to_a =
        [&[0xff; 7][..], &[0xfd, 0, 16], &[0; 6], &[0, 0, 0, 16, 0, 0, 0, 1], &[0; 8]].concat();
    let sent: Vec<_> = (0..3000).map(|serial| frame(1, serial, 60)).collect();
    let mut stream = std::os::unix::net::UnixStream::connect(lab.path("of.sock")).unwrap();
    stream.write_all(&message(0, &[])).unwrap();
    for frame in sent.iter().chain([&frame(1, 0, 1600)]) {
        stream.write_all(&message(13, &[&to_a[..], frame].concat())).unwrap();
    }
    // The switch sends its hello, and then an error of type BAD_REQUEST with code BAD_PACKET.
    let mut answers = [0; 28];
    stream.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
    stream.read_exact(&mut answers).unwrap();
    assert_eq!((answers[17], &answers[24..]), (1, &[0, 1, 0, 12][..]));
    forwarder.stop();
    assert!(frames(&lab.read("a.pcap")) == sent);
}

#[test]
fn each_switch_of_a_controller_is_a_datapath_for_as_long_as_it_is_there() {
    needs!("ovs-ofctl");
    let lab = Lab::new();
    let forward = |name: &str| {
        lab.serve(&format!("concise forward --control {name}.sock --port {name}-port=null"))
    };
    let (_edge, core) = (forward("edge"), forward("core"));
    let mut controller = lab.start("concise controller --state state --switch edge=edge.sock --switch core=core.sock --openflow of.sock");
    controller.await_log("controlling");
    lab.run(&format!("{OFCTL} add-flow unix:$PWD/of.sock.2 dl_dst={MAC},actions=1"));
    assert_eq!(lab.run("concise route list"), format!("eth_dst,edge,core\n{MAC},,core-port\n"));
    assert!(!lab.run(&format!("{OFCTL} dump-flows unix:$PWD/of.sock")).contains(MAC));

    // A controller that the forwarder refuses does not serve OpenFlow clients either.
    let mut second = lab.start(
        "concise controller --state other --switch edge=edge.sock --openflow other.sock --learn",
    );
    second.await_log("another controller");
    assert!(!lab.succeeds(&format!("{OFCTL} --timeout 2 show unix:$PWD/other.sock")));

    core.stop();
    let _core = forward("core");
    eventually("it is back", || lab.succeeds(&format!("{OFCTL} dump-flows unix:$PWD/of.sock.2")));
    assert!(lab.run(&format!("{OFCTL} dump-flows unix:$PWD/of.sock.2")).contains(MAC));
}

#[test]
fn an_os_ken_application_learns_hosts_which_then_talk_without_it() {
    needs!(root, "osken-manager", "ping", "socat");
    let lab = Lab::new();
    let (switch, hosts) = (Host::new(&lab), [(); 3].map(|()| Host::new(&lab)));
    hosts
        .iter()
        .zip(1..)
        .for_each(|(host, number)| host.plug(number, &switch, &format!("p{number}")));
    // The forwarder starts to connect before the OpenFlow controller listens.
    let mut forwarder = lab.serve(&switch.on(
        "concise forward --openflow-connect 127.0.0.1:6653 --insecure --port p1=iface:p1 --port p2=iface:p2 --port p3=iface:p3",
    ));
    let application = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/learning_switch.py");
    let start = || {
        lab.start(&switch.on(&format!(
            "env PYTHONDONTWRITEBYTECODE=1 osken-manager --ofp-listen-host 127.0.0.1 {application}"
        )))
    };
    let os_ken = start();
    forwarder.await_log("connected to OpenFlow");

    let knows =
        |number: u8| lab.run("concise route list").contains(&format!(":0{number},p{number}"));
    eventually("all three are learned", || {
        hosts
            .iter()
            .for_each(|host| drop(lab.run(&host.on("sh -c 'ping -c 1 -W 0.1 198.18.0.9; true'"))));
        (1..=3).all(knows)
    });
    hosts[0].ping("198.18.0.2");
    assert!(lab.run_json("concise stats --json")["drops"]["controller"].as_u64().unwrap() > 0);
    hosts[2].ip("link set dev eth0 down");
    eventually("the port's status makes it forget", || !knows(3));

    drop(os_ken);
    hosts[0].transfer(&hosts[1], "198.18.0.2");
    let _again = start();
    eventually("it is redialled", || forwarder.log().matches("connected to OpenFlow").count() == 2);
}
