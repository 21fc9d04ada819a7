//! Tests of routed ports with Linux hosts, and of their settings.

use serde_json::{Value, json};

use crate::support::hosts::Host;
use crate::support::{Lab, drops, eventually, manual, total};

const PORTS: &str = "--port a=null --port b=null";

/// Connects the `eth0` of `host` to the router's `port`, in the subnet 10.N.0.0/24.
fn plug(host: &Host, router: &Host, port: &str, subnet: u8) {
    router.ip(&format!("link add name {port} type veth peer name eth0 netns {}", host.name));
    router.ip(&format!("link set dev {port} addrgenmode none up"));
    host.ip("link set eth0 up");
    host.ip(&format!("address add 10.{subnet}.0.2/24 dev eth0"));
    host.ip(&format!("route add default via 10.{subnet}.0.1"));
}

fn neighbor(lab: &Lab, address: &str) -> Value {
    let all = lab.run_json("concise neighbor list --json");
    all.as_array()
        .unwrap()
        .iter()
        .find(|own| own["address"] == address)
        .cloned()
        .unwrap_or_default()
}

#[test]
fn hosts_see_the_same_as_through_a_linux_router() {
    needs!(root, "ping", "socat", "python3");
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/router/against_linux.py");
    let lab = Lab::new();
    let mut script = lab.start(&format!("python3 {script}"));
    // The neighbours' timers make the steps take half a minute, so this waits longer than usual.
    while script.is_running() {
        std::thread::sleep(std::time::Duration::from_millis(100));
    }
    assert!(script.finish().contains("gave the same"));
}

#[test]
fn the_recipe_routes_over_a_pool_and_follows_the_macs_of_its_ports() {
    needs!(root, "ping", "socat");
    let lab = Lab::new();
    let [router, left, right] = [(); 3].map(|()| Host::new(&lab));
    plug(&left, &router, "eth1", 1);
    plug(&right, &router, "eth2", 2);
    right.ip("address add 192.0.2.7/32 dev lo");
    right.ip("address add 192.0.2.80/32 dev lo");

    let start = manual::block("recipes", "--address lan=").replace("/var/lib/router", "state");
    lab.write(
        "start",
        start.replace("concise forward", "exec concise forward").replace(" &\n", "\n"),
    );
    let forwarder = lab.serve(&router.on("sh -e start"));
    lab.write("pool", manual::block("recipes", "concise pool add"));
    lab.run("sh -e pool");
    left.ping("192.0.2.7");
    eventually("the absent member is skipped", || neighbor(&lab, "10.2.0.3")["state"] == "failed");
    left.transfer(&right, "192.0.2.80");
    let members = &lab.run_json("concise pool list --json")["web"]["members"];
    assert!(members["s1"]["bytes"].as_u64().unwrap() > 20_000_000, "{members}");
    assert_eq!(members["s2"]["down_on"], json!(["local"]));

    router.ip("link set eth1 address 02:00:00:00:07:01");
    eventually("the host has been told of the new MAC", || {
        left.ip("neighbor show 10.1.0.1").contains("02:00:00:00:07:01")
    });
    left.ping("192.0.2.7");
    router.ip("link del eth2");
    plug(&right, &router, "eth2", 2);
    left.ping("192.0.2.7");

    eventually("every frame is accounted for", || {
        let stats = lab.run_json("concise stats --json");
        let dropped: u64 = drops(&stats).iter().map(|(_, count)| count).sum();
        total(&stats, "tx_packets") + dropped >= total(&stats, "rx_packets")
    });
    forwarder.stop();
}

#[test]
fn addresses_are_given_while_running_and_come_back_after_a_restart() {
    let lab = Lab::new();
    let line = format!("concise forward --state state {PORTS} --address a=10.1.0.1/24");
    let forwarder = lab.serve(&line);
    lab.run("concise port set b --address 10.2.0.1/24 --address fd02::1/64 --gateway 10.2.0.9");
    lab.run("concise port add c=null --access 7 --address 10.3.0.1/24");
    lab.refused("concise port add d=null --address 10.2.0.7/16", 1, &["10.2.0.0/16", "overlaps"]);
    lab.refused("concise port set c --trunk 7,8", 1, &["one VLAN"]);
    forwarder.stop();

    let _forwarder = lab.serve(&line);
    let ports = lab.run_json("concise port list --json");
    assert_eq!(ports["b"]["addresses"], json!(["10.2.0.1/24", "fd02::1/64"]));
    assert_eq!(ports["b"]["gateways"], json!(["10.2.0.9"]));
    assert_eq!([&ports["c"]["addresses"][0], &ports["c"]["vlans"]], ["10.3.0.1/24", "access:7"]);
    lab.run("concise port set a --no-addresses");
    assert_eq!(lab.run_json("concise port list --json")["a"]["addresses"], json!([]));
}

#[test]
fn a_configuration_file_gives_addresses_and_neighbors() {
    let lab = Lab::new();
    lab.write("router.toml", manual::block("router", "address = ["));
    let _forwarder = lab.serve(&format!("concise forward --config router.toml {PORTS}"));
    let given = neighbor(&lab, "10.2.0.254");
    assert_eq!([&given["mac"], &given["state"]], ["02:00:00:00:00:fe", "static"]);
}

#[test]
fn bad_addresses_and_next_hops_that_no_port_reaches_are_refused_with_their_cause() {
    let lab = Lab::new();
    std::fs::create_dir(lab.path("run")).unwrap();
    lab.write("far.csv", "ip_dst,action\n192.0.2.7,a via 10.9.0.1\n");
    let forward = format!("concise forward {PORTS} --address a=10.1.0.1/24");
    for (flags, status, words) in [
        ("--address b=10.2.0.1", 2, &["10.2.0.1/24"][..]),
        ("--address c=10.2.0.1/24", 2, &["--address", "c"]),
        ("--address b=10.1.0.9/16", 1, &["overlaps", "10.1.0.0/16"]),
        ("--gateway a=10.9.0.1", 1, &["gateway", "10.1.0.0/24"]),
        ("--neighbor 10.9.0.1=02:00:00:00:00:01", 1, &["--neighbor", "10.9.0.1"]),
        ("--unknown 'b via 10.1.0.2'", 1, &["no address"]),
        ("--routes far.csv", 1, &["10.9.0.1", "--gateway"]),
    ] {
        lab.refused(&format!("{forward} {flags}"), status, words);
    }
    let _forwarder = lab.serve(&format!("{forward} --match ip_dst --api run/api.sock"));
    lab.refused("concise route load far.csv", 1, &["10.9.0.1", "--gateway"]);
    lab.refused("concise pool add up r1 'a via 10.9.0.1'", 1, &["10.9.0.1", "--gateway"]);
}
