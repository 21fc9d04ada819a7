//! The soak test of all features together: VLANs, learning, OpenFlow's rules and timeouts, ports
//! that come and go, and route churn, under controllers on etcd that are killed.
//!
//! `concise traffic` checks the static routes, in VLANs 10 and 20. `tests/vlans/stations.py` checks
//! learning and the rules, in VLANs 40 and 50. Each of them would see a frame of the other's.

use std::thread;

use rustix::process::Signal;
use serde_json::Value;

use crate::support::etcd::{APIS, Etcd, leader};
use crate::support::holdings::{Holdings, soak, soak_seconds};
use crate::support::hosts::Host;
use crate::support::ofctl::OFCTL;
use crate::support::{Lab, drops, eventually, memifs};

const FLAGS: &str = "--switch s=run/control.sock --match vlan,eth_dst --cell-bits 32 --learn \
                     --learn-age 2 --openflow of{at}.sock --etcd-lease 2 --history 1000";

/// The port `b` does not carry VLAN 20. The last four modes are those that `stations.py` expects.
const MODES: &str = "--trunk in=10,20 --trunk a=10,20 --trunk b=10 \
                     --access p0=40 --access p1=50 --trunk p2=40,50 --trunk p3=50,native=40";

/// Two sets of routes, which send each name to different ports.
fn routes(turn: usize) -> String {
    let row = |at: usize| {
        format!("{},0a{at:010x},{}\n", [10, 20][at % 2], ["a", "b"][(at / 2 + turn) % 2])
    };
    String::from_iter((0..1000).map(row))
}

/// Routes that are added as flows with an idle timeout. They have traffic, so they must never go.
fn busy_names() -> impl Iterator<Item = String> {
    (0..100).map(|at| format!("0e:00:00:00:00:{at:02x}"))
}

/// Writes the routes, and what `concise traffic` must expect of them.
fn write_routes(lab: &Lab) {
    for turn in 0..2 {
        lab.write(&format!("routes{turn}.csv"), routes(turn));
        let confine = |row: &str| {
            if row.starts_with("20,") { row.replace(",b\n", ",drop\n") } else { row.into() }
        };
        let busy = busy_names().map(|name| format!("10,{name},a\n"));
        let expected =
            String::from_iter(routes(turn).split_inclusive('\n').map(confine).chain(busy));
        lab.write(&format!("expected{turn}.csv"), format!("vlan,eth_dst,action\n{expected}"));
    }
}

/// Runs `ovs-ofctl` on the leader, again if a failover interrupts it.
fn ofctl(lab: &Lab, verb: &str, arguments: &str) -> String {
    let mut said = None;
    eventually("the leader answers", || {
        let line = format!("{OFCTL} {verb} unix:$PWD/of{}.sock {arguments}", leader(lab));
        said = lab.start(&line).output().ok();
        said.is_some()
    });
    said.unwrap()
}

fn add_flows(lab: &Lab, flows: impl Iterator<Item = String>) {
    lab.write("flows", Vec::from_iter(flows).join("\n"));
    ofctl(lab, "add-flows", "flows");
}

/// Moves the routes, grows the table and shrinks it again, and adds a route that must stay.
fn churn(lab: &Lab, number: u64) {
    let load = |file: &str| lab.run(&format!("concise route {APIS} load {file}"));
    lab.run(&format!("concise route {APIS} set 10,12{number:010x} a"));
    for (turn, action) in ["drop", ""].into_iter().enumerate() {
        let rows = String::from_iter(
            (0..10_000).map(|at| format!("10,06{number:06x}{at:04x},{action}\n")),
        );
        lab.write("more.csv", format!("vlan,eth_dst,s\n{rows}"));
        assert!(load("more.csv").contains(["10000 added", "10000 removed"][turn]));
        load(&format!("routes{}.csv", 1 - turn));
    }
}

fn sum(stats: &Value, ports: &[&str], counter: &str) -> u64 {
    ports.iter().map(|port| stats["ports"][port][counter].as_u64().unwrap()).sum()
}

#[test]
fn no_frame_strays_and_no_change_is_lost_while_controllers_are_killed() {
    needs!(root, "etcd", "ovs-ofctl", "python3");
    let lab = &Lab::new();
    let (net, etcd) = (Host::new(lab), Etcd::start(lab, 1, ""));
    net.silence_new_devices();
    let ifaces = String::from_iter((0..4).map(|at| {
        net.ip(&format!("link add p{at} up type veth peer name far{at}"));
        net.ip(&format!("link set far{at} up"));
        format!(" --port p{at}=iface:p{at}")
    }));
    let forwarder = lab.serve(&net.on(&format!(
        "concise forward --state s --unknown flood --stats-json stats.json {} {ifaces} {MODES}",
        memifs("")
    )));
    write_routes(lab);
    let mut controllers = etcd.controllers(FLAGS);
    lab.run(&format!("concise route {APIS} load routes0.csv"));
    let rules = [
        "priority=40000,arp,actions=flood,controller",
        "priority=40000,dl_type=0x88b6,actions=drop",
    ];
    let busy =
        busy_names().map(|name| format!("idle_timeout=15,dl_vlan=10,dl_dst={name},actions=a"));
    add_flows(lab, rules.map(String::from).into_iter().chain(busy));

    let seconds = soak_seconds() + 600;
    let mut traffic = lab.start(&format!(
        "concise traffic --routes expected0.csv --also expected1.csv --rate 100000 --seconds {seconds} --json {}",
        memifs(",role=client")
    ));
    traffic.await_log("sending to");
    let stations =
        format!("python3 -B {}/tests/vlans/stations.py {seconds}", env!("CARGO_MANIFEST_DIR"));
    let mut stations = lab.start(&net.on(&stations));

    let mut held =
        [Holdings::of("forwarder", &forwarder), Holdings::of("controller", &controllers[2])];
    let rounds = soak(&mut held, |number| {
        let brief = ["idle_timeout=1", "hard_timeout=1"].into_iter().enumerate().flat_map(
            |(at, timeout)| {
                [
                    format!("dl_vlan=40,dl_dst=16:00:00:00:00:0{at}"),
                    format!("priority=9,dl_type=0x123{at}"),
                ]
                .map(|fields| format!("cookie=7,{timeout},{fields},actions=drop"))
            },
        );
        add_flows(lab, brief);
        let kind =
            ["null", "memif:extra.sock", "vhost:extra.sock", "tap:extra"][number as usize % 4];
        lab.run(&format!("concise port add extra={kind} --trunk 10,40"));
        let victim = leader(lab);
        thread::scope(|scope| {
            scope.spawn(|| churn(lab, number));
            thread::sleep(std::time::Duration::from_millis(fastrand::u64(..300)));
            // The last controller is only frozen, so that its memory is watched over many terms.
            controllers[victim].signal(if victim == 2 { Signal::STOP } else { Signal::KILL });
        });
        match victim {
            2 => controllers[2].signal(Signal::CONT),
            _ => controllers[victim] = etcd.controller(victim, FLAGS),
        }
        lab.run("concise port del extra");
        eventually("the brief flows have expired", || {
            ofctl(lab, "--no-stats dump-flows", "cookie=7/-1").is_empty()
        });
        assert!(traffic.is_running() && stations.is_running());
    });

    let listing = lab.run(&format!("concise route {APIS} list --static"));
    let counts = ["10,12:", "10,0e:", ",0a:", "10,06:"].map(|start| listing.matches(start).count());
    assert_eq!(counts, [rounds, 100, 1000, 0]);
    assert!(lab.run(&format!("concise route {APIS} list --learned")).contains("\n40,"));

    let [traffic, stations]: [Value; 2] =
        [traffic, stations].map(|each| serde_json::from_str(&each.stop()).unwrap());
    forwarder.stop();
    let stats = lab.json("stats.json");
    println!("{rounds} rounds; dropped {:?}\n{traffic}\n{stations}", drops(&stats));
    crate::support::assert_all_delivered(&traffic);
    for (report, ports) in
        [(&traffic, &["in", "a", "b"][..]), (&stations, &["p0", "p1", "p2", "p3"])]
    {
        let counted = ["rx_packets", "tx_packets"].map(|counter| sum(&stats, ports, counter));
        assert_eq!([&report["sent"], &report["received"]], counted);
    }
    let number = |value: &Value| value.as_u64().unwrap();
    let confined =
        number(&traffic["sent"]) - number(&traffic["received"]) + number(&stations["barred"]);
    assert_eq!(drops(&stats), [("action", number(&stations["ruled_out"])), ("vlan", confined)]);
    assert_eq!(stats["mbufs_in_use"], 0);
    held.iter().for_each(Holdings::assert_flat);
}
