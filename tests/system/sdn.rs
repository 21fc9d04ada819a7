//! Tests under the programs that people have: os-ken's applications, and Mininet.

use crate::support::hosts::Host;
use crate::support::{Daemon, Lab, eventually, manual};

const CHECKOUT: &str = env!("CARGO_MANIFEST_DIR");
const MANAGER: &str = "PYTHONDONTWRITEBYTECODE=1 osken-manager --ofp-listen-host 127.0.0.1";
const DIAL: &str = "--insecure --openflow-connect 127.0.0.1:6653";

#[test]
fn topology_discovery_finds_the_links_of_a_ring_and_loses_one_that_goes_down() {
    needs!(root, "osken-manager");
    let lab = Lab::new();
    let net = Host::new(&lab);
    for (from, to) in [(1, 2), (2, 3), (3, 1)] {
        net.ip(&format!("link add next{from} up type veth peer name previous{to}"));
        net.ip(&format!("link set previous{to} up"));
    }
    let _manager = lab.start(&net.on(&format!(
        "env {MANAGER} --observe-links os_ken.topology.switches {CHECKOUT}/tests/sdn/links.py"
    )));
    let _switches = [1, 2, 3].map(|id| {
        lab.serve(&net.on(&format!("concise forward {DIAL} --datapath-id {id} --no-name drop --openflow of{id}.sock --port n=iface:next{id} --port p=iface:previous{id}")))
    });
    // Without a table-miss flow, the kernel's own multicasts would circle the ring.
    (1..=3).for_each(|id| {
        drop(lab.run(&format!(
            "ovs-ofctl -O OpenFlow13 add-flow unix:$PWD/of{id}.sock priority=0,actions=drop"
        )))
    });
    let has_links =
        |links: &str| std::fs::read_to_string(lab.path("links")).is_ok_and(|found| found == links);
    eventually("all are found", || has_links("1.1-2.2 1.2-3.1 2.1-3.2 2.2-1.1 3.1-1.2 3.2-2.1"));
    net.ip("link set next1 down");
    eventually("one is lost", || has_links("1.2-3.1 2.1-3.2 3.1-1.2 3.2-2.1"));
}

fn two_hosts<'a>(lab: &'a Lab, flags: &str) -> (Host<'a>, [Host<'a>; 2], Daemon) {
    let (net, hosts) = (Host::new(lab), [(); 2].map(|()| Host::new(lab)));
    hosts.iter().zip(1..).for_each(|(host, number)| host.plug(number, &net, &format!("p{number}")));
    let forwarder = lab.serve(
        &net.on(&format!("concise forward {DIAL} {flags} --port p1=iface:p1 --port p2=iface:p2")),
    );
    (net, hosts, forwarder)
}

#[test]
fn a_learning_application_hears_when_its_flows_are_idle() {
    needs!(root, "osken-manager", "ping");
    let lab = Lab::new();
    let (net, hosts, mut forwarder) = two_hosts(&lab, "--match in_port,eth_src,eth_dst");
    let mut manager =
        lab.start(&net.on(&format!("env {MANAGER} {CHECKOUT}/examples/pair_switch.py")));
    forwarder.await_log("connected to OpenFlow");
    let pairs = || lab.run("concise route list").lines().count() - 1;
    eventually("both ways have a flow", || {
        hosts[0].ping("198.18.0.2");
        pairs() == 2
    });
    lab.run(&hosts[0].on("ping -c 25 -i 0.2 198.18.0.2"));
    assert!(!manager.log().contains("has stopped"));
    manager.await_log("02:00:00:00:00:01 has stopped sending to 02:00:00:00:00:02");
    eventually("both flows are gone", || pairs() == 0);
}

#[test]
fn two_controllers_swap_roles() {
    needs!(root, "osken-manager", "ping");
    let lab = Lab::new();
    let (net, hosts, _forwarder) = two_hosts(&lab, "--openflow-connect 127.0.0.1:6654");
    let managers = [0, 1].map(|at| {
        lab.start(&net.on(&format!("env ORDERS=orders{at} {MANAGER} --ofp-tcp-listen-port {} {CHECKOUT}/tests/sdn/roles.py", 6653 + at)))
    });
    let heard = |at: usize| {
        Vec::from_iter(
            managers[at]
                .log()
                .lines()
                .filter_map(|line| Some(line.strip_prefix("heard ")?.to_owned())),
        )
    };
    let ask = |at: usize, order: &str, flow: u8| {
        let before = heard(at).len();
        lab.write(&format!("orders{at}"), format!("{order} 0a:00:00:00:00:0{flow}"));
        eventually("it is answered", || heard(at)[before..].contains(&"barrier".into()));
        Vec::from_iter(
            heard(at)
                .split_off(before)
                .into_iter()
                .filter(|line| !["barrier", "packet-in"].contains(&&**line)),
        )
    };
    let only_the_master_hears = |master: usize| {
        let before = [0, 1].map(|at| heard(at).len());
        lab.run("concise route set 02:00:00:00:00:01 controller");
        eventually("it has a packet-in", || {
            lab.succeeds(&hosts[0].on("ping -c 1 -W 0.1 198.18.0.2"));
            heard(master).len() > before[master]
        });
        ask(1 - master, "same 0", 9);
        assert!(!heard(1 - master)[before[1 - master]..].contains(&"packet-in".into()));
    };
    assert_eq!(ask(0, "master 5", 1), ["master 5"]);
    assert_eq!(ask(1, "slave 5", 2), ["slave 5", "error 1.10"]);
    only_the_master_hears(0);
    assert_eq!(ask(1, "master 6", 3), ["master 6"]);
    assert_eq!(ask(0, "same 0", 4), ["slave 6", "error 1.10"]);
    assert_eq!(ask(0, "master 5", 5), ["error 11.0", "error 1.10"]);
    only_the_master_hears(1);
    let routes = lab.run("concise route list");
    assert_eq!(
        Vec::from_iter(routes.lines().filter_map(|route| route.strip_prefix("0a:00:00:00:00:0"))),
        ["1,drop", "3,drop"]
    );
}

#[test]
fn the_manuals_commands_pass_mininets_pingall() {
    needs!(root, "osken-manager", "mn", "ping");
    let lab = Lab::new();
    let commands = manual::block("mininet", "pingall")
        .replace("/usr/share/doc/concise", CHECKOUT)
        .replace("/usr/share/concise", CHECKOUT)
        .replace("sudo ", "");
    // Mininet raises the kernel's limits, and after an error it kills processes and removes files
    // by their names. It therefore gets read-only settings, and its own processes and /tmp. The
    // checkout and the build stay visible, in case they are in /tmp.
    let build = env!("CARGO_TARGET_TMPDIR").trim_end_matches("/tmp");
    let confine = format!(
        "mount -o bind,ro /proc/sys /proc/sys; mkdir -p root/tmp
         for kept in {CHECKOUT} {build}; do mkdir -p root$kept; mount -o bind $kept root$kept; done
         mount -o rbind root/tmp /tmp; cd /tmp; HOME=/tmp; ip link set lo up"
    );
    lab.write("script", format!("{confine}\nexport PYTHONDONTWRITEBYTECODE=1\n{commands}"));
    let mut run = lab.start("unshare --net --pid --mount-proc --fork --kill-child sh -e script");
    run.await_log("0% dropped (12/12 received)");
    run.finish();
}
