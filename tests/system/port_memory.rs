//! Tests of what a port keeps when it is removed, replaced or restarted.

use serde_json::{Value, json};

use crate::support::frames::{frame, pcap};
use crate::support::ofctl::Switch;
use crate::support::{Lab, drops, eventually};

fn ports(lab: &Lab, commands: &[&str]) {
    for command in commands {
        lab.run(&format!("concise port {command}"));
    }
}

fn shown(lab: &Lab, port: &str, key: &str) -> Value {
    lab.run_json("concise port list --json")[port][key].take()
}

#[test]
fn settings_stay_with_the_device_that_was_given_them() {
    for (given, key, other) in [
        ("--access g=10", "vlans", "--access 20"),
        ("--address g=10.1.0.1/24", "addresses", "--address 10.2.0.1/24"),
    ] {
        let lab = Lab::new();
        let start = |device: &str| {
            lab.serve(&format!("concise forward --state state --port g=memif:{device} {given}"))
        };
        let forwarder = start("old");
        let of_flags = shown(&lab, "g", key);
        ports(&lab, &["del g", &format!("add g=memif:new {other}"), "add more=null"]);
        let of_command = shown(&lab, "g", key);
        forwarder.stop();

        let forwarder = start("old");
        assert_eq!(shown(&lab, "g", key), of_flags);
        ports(&lab, &["del g", &format!("add g=memif:old {other}")]);
        forwarder.stop();

        // An option does not make another device, but a path does.
        for (device, expected) in [("old,rsize=9", of_command), ("third", of_flags)] {
            let _forwarder = start(device);
            assert_eq!(shown(&lab, "g", key), expected, "{device}");
        }
    }
}

#[test]
fn a_mode_that_release_0_2_stored_for_the_wrong_device_is_not_used() {
    let lab = Lab::new();
    lab.run("mkdir state");
    let stored = json!({
        "format": 1,
        "ports": [{"name": "g", "number": 1, "spec": "memif:/new", "vlans": "access:20"}],
        "modes": [{"name": "g", "vlans": "access:20", "flag": "access:10"}],
    });
    lab.write("state/ports.json", stored.to_string());
    let _forwarder = lab.serve("concise forward --state state --port g=memif:old --access g=10");
    assert_eq!(shown(&lab, "g", "vlans"), "access:10");
}

#[test]
fn a_port_of_the_flags_gets_its_subnet_back_from_the_port_that_took_it() {
    for taking in ["add h=null", "set k"] {
        let lab = Lab::new();
        let forward =
            "concise forward --state state --port g=null --port k=null --address g=10.1.0.1/24";
        let forwarder = lab.serve(forward);
        ports(&lab, &["del g", &format!("{taking} --address 10.1.0.1/24")]);
        forwarder.stop();
        let mut forwarder = lab.serve(forward);
        forwarder.await_log("overlaps");
        assert_eq!(shown(&lab, "g", "addresses"), json!(["10.1.0.1/24"]));
        assert_eq!(shown(&lab, "k", "addresses"), json!([]));
    }
}

#[test]
fn a_removed_port_keeps_its_number_and_its_flows_through_a_restart() {
    needs!("ovs-ofctl");
    let flags = "--state state --match in_port";
    let mut switch = Switch::new(flags);
    ports(&switch.lab, &["add gone=null"]);
    switch.ofctl("add-flow", "in_port=4,actions=2");
    switch.ofctl("add-flow", "priority=7,in_port=4,arp,actions=3");
    switch.ofctl("add-flow", "in_port=1,actions=4");
    let flows = switch.flows("");
    ports(&switch.lab, &["del gone"]);
    switch.daemon.stop();

    switch.daemon = Switch::start(&switch.lab, flags);
    ports(&switch.lab, &["add other=null"]);
    assert_eq!(shown(&switch.lab, "other", "number"), 5);
    assert_eq!(switch.flows(""), flows);
    switch.lab.refused(&Switch::line("add-flow", "in_port=4,actions=3"), 1, &["BAD_VALUE"]);
    switch.ofctl("--strict mod-flows", "in_port=4,actions=3");
    assert_eq!(switch.lab.run("concise route get gone"), "b\n");
    switch.ofctl("--strict del-flows", "in_port=4");
    switch.ofctl("--strict del-flows", "priority=7,in_port=4,arp");
    assert_eq!(switch.flows(""), ["in_port=1 actions=output:4"]);
    ports(&switch.lab, &["add gone=null"]);
    assert_eq!(shown(&switch.lab, "gone", "number"), 4);
}

#[test]
fn a_flow_whose_port_has_no_number_is_deleted_as_it_is_dumped() {
    needs!("ovs-ofctl");
    let flags = "--state state --match in_port";
    let mut switch = Switch::new(&format!("{flags} --port gone=null"));
    switch.ofctl("add-flow", "in_port=4,actions=2");
    switch.daemon.stop();
    switch.daemon = Switch::start(&switch.lab, flags);
    assert_eq!(switch.flows(""), ["in_port=0 actions=output:2"]);
    switch.ofctl("--strict del-flows", "in_port=0");
    assert_eq!(switch.routes(), [""; 0]);
}

#[test]
fn frames_for_a_port_whose_number_has_gone_to_another_count_as_link_down() {
    let lab = Lab::new();
    let _forwarder = lab.serve("concise forward --api api.sock --port a=null");
    lab.run(
        "sh -ec 'for n in $(seq 63); do concise port add p$n=null; concise port del p$n; done'",
    );
    let route = "concise route --api api.sock set";
    eventually("the controller knows the ports", || {
        lab.succeeds(&format!("{route} 02:00:00:00:00:01 p63"))
    });
    lab.run(&format!("{route} 02:00:00:00:00:01 p1"));
    lab.run(&format!("{route} 02:00:00:00:00:02 'p1|p1*2'"));
    lab.write("in.pcap", pcap(&[1, 2].map(|last| frame(0x0200_0000_0000 + last, 0, 60))));
    ports(&lab, &["add in=pcap:in=in.pcap"]);
    assert_eq!(shown(&lab, "in", "number"), 2);
    let stats = || lab.run_json("concise stats --json");
    eventually("they are dropped", || drops(&stats()).iter().map(|drop| drop.1).sum::<u64>() == 2);
    assert_eq!(drops(&stats()), [("link_down", 2)]);
}

#[test]
fn a_port_that_leaves_a_vlan_loses_the_stations_of_that_vlan_alone() {
    let lab = Lab::new();
    let in_vlan = |vlan: u8| {
        let plain = frame(0x0200_0000_0099, 0, 60);
        [&plain[..12], &[0x81, 0, 0, vlan], &plain[12..]].concat()
    };
    lab.write("in.pcap", pcap(&[10, 20, 30].map(in_vlan)));
    let _forwarder = lab.serve(
        "concise forward --learn --port a=pcap:in=in.pcap --port b=memif:b.sock --trunk a=10,20,30",
    );
    let await_vlans = |expected: &[&str]| {
        eventually(&format!("the stations are in {expected:?}"), || {
            let list = lab.run("concise route list --learned");
            list.lines().skip(1).map(|row| &row[..2]).eq(expected.iter().copied())
        })
    };
    await_vlans(&["10", "20", "30"]);
    ports(&lab, &["set a --trunk 10,30"]);
    await_vlans(&["10", "30"]);
    ports(&lab, &["set a --access 30"]);
    await_vlans(&["30"]);
    ports(&lab, &["set a --address 10.1.0.1/24"]);
    await_vlans(&[]);
}

#[test]
fn the_links_are_polled_while_an_add_waits_for_a_busy_device() {
    needs!(root);
    let lab = Lab::new();
    let host = crate::support::hosts::Host::new(&lab);
    let _holder = lab.serve(&host.on("concise forward --control other.sock --port t=tap:held"));
    let forwarder = lab.serve(&host.on("env RUST_LOG=debug concise forward --port a=null"));
    let is_waiting = |port: &str| forwarder.log().contains(&format!("port {port}: waiting"));

    ports(&lab, &["add v=vhost:v.sock", "del v"]);
    lab.refused("concise port add wrong=iface:nonesuch0", 1, &["no interface"]);
    assert!(!is_waiting("wrong"));

    // The add cannot succeed, so only a main thread that is free can tell it of the signal.
    ports(&lab, &["add v=vhost:v.sock", "del v"]);
    let mut add = lab.start("concise port add t=tap:held");
    eventually("the add waits", || is_waiting("t"));
    forwarder.stop();
    assert!(!add.wait().success());
}
