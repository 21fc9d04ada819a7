//! Tests of OpenFlow's reserved ports, and of flows that are dumped as they were added.

use crate::support::eventually;
use crate::support::frames::frame;
use crate::support::ofctl::Switch;

/// Ports that are always up, with the numbers 4 to 6.
const PORTS: &str = "--port x=null --port y=null --port z=null";

/// Sends a packet-out of a frame to host `last`. Returns the ports by which it leaves, once those
/// are as many as `expected` has.
#[track_caller]
fn assert_sent(switch: &Switch, (in_port, actions): (&str, &str), last: u64, expected: &str) {
    let sent = || {
        let stats = switch.lab.run_json("concise stats --json");
        ["x", "y", "z"].map(|port| stats["ports"][port]["tx_packets"].as_u64().unwrap())
    };
    let before = sent();
    let bytes = hex::encode(frame(0x0200_0000_0000 + last, 0, 60));
    switch.ofctl("packet-out", &format!("'in_port={in_port} packet={bytes} actions={actions}'"));
    let left = || -> String {
        let copies = sent().into_iter().zip(before).map(|(now, before)| (now - before) as usize);
        ["x", "y", "z"].iter().zip(copies).map(|(port, copies)| port.repeat(copies)).collect()
    };
    eventually("the frame has left", || left().len() >= expected.len());
    assert_eq!(left(), expected);
}

#[test]
fn a_flow_sends_a_frame_back_and_a_packet_out_goes_through_the_table() {
    needs!("ovs-ofctl");
    let switch = Switch::new(&format!("{PORTS} --cell-bits 32"));
    for flow in [
        "dl_dst=02:00:00:00:00:01,actions=in_port",
        "dl_dst=02:00:00:00:00:02,actions=in_port,6",
        "dl_dst=02:00:00:00:00:03,actions=all,in_port",
        "dl_dst=02:00:00:00:00:04,actions=5,controller",
        "priority=40000,in_port=5,actions=4",
        "priority=0,actions=6",
    ] {
        switch.ofctl("add-flow", flow);
    }
    assert_eq!(switch.routes()[1], "02:00:00:00:00:02,z+input port");
    let mut monitor = switch.monitor();
    for (in_port, last, expected) in [
        ("4", 1, "x"),
        ("4", 2, "xz"),
        ("4", 3, "xyz"),
        ("5", 3, "x"),
        ("4", 9, "z"),
        ("controller", 2, "z"),
        ("controller", 3, "xyz"),
        ("controller", 9, "z"),
        ("4", 4, "y"),
    ] {
        assert_sent(&switch, (in_port, "table"), last, expected);
    }
    monitor.await_log("in_port=4 (via action)");
    assert_sent(&switch, ("controller", "table"), 4, "y");
    monitor.await_log("in_port=CONTROLLER (via action)");
    assert_sent(&switch, ("4", "table,5"), 1, "xy");
    assert_sent(&switch, ("6", "controller,4"), 1, "x");
    monitor.await_log("in_port=6 (via action)");
}

#[test]
fn a_flow_is_dumped_as_it_was_added_also_after_a_restart() {
    needs!("ovs-ofctl");
    let mut switch = Switch::new("--state state");
    let mut flows = Vec::new();
    let actions = [
        "ALL",
        "FLOOD,IN_PORT",
        "write_actions(output:2)",
        "clear_actions",
        "CONTROLLER:128",
        "output:3,CONTROLLER:65535,IN_PORT,output:1",
        "output:3,clear_actions,write_actions(ALL)",
    ];
    for (last, actions) in actions[..6].iter().enumerate() {
        flows.push(format!("dl_dst=02:00:00:00:00:0{last} actions={actions}"));
        flows.push(format!("priority={},arp actions={actions}", last + 1));
    }
    flows.push("priority=0 actions=clear_actions,write_actions(CONTROLLER:64)".into());
    flows.push("check_overlap reset_counts dl_dst=02:00:00:00:00:09 actions=output:1".into());
    flows.sort();
    for flow in &flows {
        switch.ofctl("add-flow", &format!("'{flow}'"));
    }
    switch.lab.refused(
        &Switch::line("add-flow", &format!("'actions={}'", actions[6])),
        1,
        &["MANY"],
    );
    assert_eq!(switch.flows(""), flows);
    drop(switch.daemon);
    switch.daemon = Switch::start(&switch.lab, "--state state");
    assert_eq!(switch.flows(""), flows);
    assert_eq!([switch.flows("out_port=all").len(), switch.flows("out_port=flood").len()], [2, 2]);

    let first = "dl_dst=02:00:00:00:00:00";
    switch.ofctl("mod-flows", &format!("'{first},actions=write_actions(3)'"));
    assert_eq!(switch.flows(first), [format!("{first} actions=write_actions(output:3)")]);
    switch.lab.run("concise route set 02:00:00:00:00:00 a+b");
    assert_eq!(switch.flows(first), [format!("{first} actions=output:2,output:3")]);
}
