//! Tests of the timeouts of OpenFlow's flows.

use std::thread::sleep;
use std::time::Duration;

use crate::support::ofctl::Switch;
use crate::support::{assert_all_delivered, eventually, memifs};

#[test]
fn flows_stay_while_they_have_frames_and_each_removal_is_announced_with_its_reason() {
    needs!("ovs-ofctl");
    let switch = Switch::new("--cell-bits 32");
    let (lab, monitor) = (&switch.lab, switch.monitor());
    lab.run("concise traffic --names 300 --to a --write-routes routes.csv");
    lab.run("concise route load routes.csv");
    let mut traffic = lab.start(&format!(
        "concise traffic --routes routes.csv --rate 3000 --seconds 300 --json {}",
        memifs(",role=client")
    ));
    traffic.await_log("sending to");
    // The last names get their frames by a rule, and by the table-miss flow.
    let (routes, timed) = (switch.routes(), "send_flow_rem,idle_timeout=2");
    let mut flows = Vec::from_iter(
        routes[2..].iter().map(|route| format!("{timed},dl_dst={},actions=a", &route[..17])),
    );
    flows.extend([
        format!("{timed},priority=0,actions=a"),
        format!("{timed},priority=40000,in_port=1,dl_dst={},actions=a", &routes[0][..17]),
        format!("{timed},dl_dst=0a:00:00:00:00:01,actions=b"),
        format!("{timed},dl_type=0x1234,actions=b"),
        "send_flow_rem,cookie=7,hard_timeout=1,dl_dst=0a:00:00:00:00:02,actions=b".into(),
        "send_flow_rem,dl_dst=0a:00:00:00:00:03,actions=b".into(),
        "hard_timeout=1,dl_dst=0a:00:00:00:00:04,actions=b".into(),
        format!("{timed},dl_dst=0a:00:00:00:00:05,actions=b"),
        "dl_dst=0a:00:00:00:00:05,actions=b".into(),
    ]);
    lab.write("flows", flows.join("\n"));
    switch.ofctl("add-flows", "flows");
    lab.run(&format!("concise route del {}", &routes[1][..17]));
    lab.run("concise route del 0a:00:00:00:00:03");

    let removed = |words: &str| {
        monitor
            .log()
            .lines()
            .filter(|line| line.starts_with("OFPT_FLOW_REMOVED") && line.contains(words))
            .count()
    };
    eventually("the idle ones go", || removed("reason=idle") == 2);
    sleep(Duration::from_secs(4));
    let reasons = [
        "00:01 reason=idle",
        "0x1234 reason=idle",
        "00:02 reason=hard",
        "00:03 reason=delete",
        "reason",
    ];
    assert_eq!(reasons.map(removed), [1, 1, 1, 1, 4]);
    assert_eq!(switch.flows("").len(), 302);

    assert_all_delivered(&serde_json::from_str(&traffic.stop()).unwrap());
    eventually("all go without frames", || removed("reason=idle") == 302);
    assert_eq!(switch.flows("").len(), 2);
}

#[test]
fn a_hard_timeout_runs_on_through_a_restart_and_an_idle_one_starts_again() {
    needs!("ovs-ofctl");
    let mut switch = Switch::new("--state state");
    let flows = [
        "hard_timeout=3, arp actions=drop",
        "idle_timeout=3, send_flow_rem dl_dst=02:00:00:00:00:01 actions=drop",
    ];
    flows.iter().for_each(|flow| drop(switch.ofctl("add-flow", &format!("'{flow}'"))));
    assert_eq!(switch.flows(""), flows);
    drop(switch.daemon);
    sleep(Duration::from_secs(4));
    switch.daemon = Switch::start(&switch.lab, "--state state");
    eventually("only the idle one is left", || switch.flows("") == flows[1..]);
    eventually("that one goes too", || switch.flows("").is_empty());
}

/// A routes file in which each of `count` names has an action of its own.
fn next_hops(count: usize) -> String {
    (0..count).map(|at| format!("0a000000{at:04x},b via 0e000000{at:04x}\n")).collect()
}

#[test]
fn an_idle_timeout_fires_although_other_routes_then_take_every_action_id() {
    needs!("ovs-ofctl");
    let switch = Switch::new("--cell-bits 8");
    let lab = &switch.lab;
    lab.write("routes.csv", next_hops(254) + "02:00:00:00:00:01,a\n");
    lab.run("concise route load routes.csv");
    // The flow shares its action with a route, so it needs a further id to be watched.
    switch.ofctl("add-flow", "idle_timeout=6,dl_dst=02:00:00:00:00:02,actions=a");
    let last_id = "concise route set 02:00:00:00:00:03 b";
    let has_taken_it = lab.succeeds(last_id);
    eventually("the flow expires", || switch.flows("dl_dst=02:00:00:00:00:02").is_empty());
    assert!(!has_taken_it);
    lab.run(last_id);
}

#[test]
fn a_flow_is_refused_if_there_is_no_action_id_for_its_idle_timeout() {
    needs!("ovs-ofctl");
    let switch = Switch::new("--cell-bits 8");
    switch.lab.write("routes.csv", next_hops(255) + "02:00:00:00:00:01,a\n");
    switch.lab.run("concise route load routes.csv");
    let idle = Switch::line("add-flow", "idle_timeout=1,dl_dst=02:00:00:00:00:02,actions=a");
    switch.lab.refused(&idle, 1, &["OFPFMFC_TABLE_FULL"]);
    switch.ofctl("add-flow", "hard_timeout=1,dl_dst=02:00:00:00:00:02,actions=a");
}
