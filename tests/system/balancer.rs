//! Tests of one load balancer, between Linux clients and servers.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::support::data_center::{ADDRESSES, DataCenter};
use crate::support::hosts::Host;
use crate::support::{Daemon, Lab, eventually, manual};

/// Starts the manual's balancer with further `flags`, and gives it the manual's pool and service.
fn start(lab: &Lab, host: &Host, flags: &str) -> Daemon {
    let line = manual::block("balancer", "concise forward").replace("/var/lib", ".");
    let balancer = lab.serve(&host.on(&line.replace(" &\n", &format!(" {flags}"))));
    lab.write("set-up", manual::block("balancer", "concise pool check"));
    lab.run("sh -e set-up");
    balancer
}

fn member(lab: &Lab, name: &str) -> Value {
    lab.run_json("concise pool list --json")["web"]["members"][name].clone()
}

/// The servers that 30 new connections reach.
fn reached(center: &DataCenter, address: &str, path: &str) -> String {
    BTreeSet::from_iter((0..30).map(|_| center.fetch(address, path).unwrap())).into_iter().collect()
}

#[test]
fn a_drain_breaks_no_connection_and_ends_when_the_last_has_closed() {
    needs!(root, "python3", "curl");
    let lab = Lab::new();
    let center = DataCenter::new(&lab);
    let _servers = [1, 2].map(|number| center.server(number));
    let host = center.host(2);
    center.route_over(&[1]);
    let balancer = start(&lab, &host, "");
    lab.run("concise service add 192.0.2.80:80/tcp web --idle 6");
    let clients = center.clients(120, &ADDRESSES[..1]);
    assert_eq!(member(&lab, "s1")["pins"], 0);

    lab.write("drain", manual::block("balancer", "--wait"));
    let mut drain = lab.start("sh -e drain");
    drain.await_log("waiting for the change to settle");
    assert_eq!(reached(&center, ADDRESSES[0], "/"), "2");
    assert!(lab.run("concise service list").contains("% moving"));
    drain.await_log("pinned connections");
    assert!(member(&lab, "s1")["pins"].as_u64().unwrap() > 30);
    assert_eq!(lab.run("concise route list").lines().count(), 1, "pins are not listed");

    drop(balancer);
    let _balancer = lab.serve(
        &host.on("concise forward --state balancer --port up=iface:eth1 --address 10.0.0.1/24"),
    );
    assert!(drain.is_running());
    let counts: Value = serde_json::from_str(&clients.stop()).unwrap();
    assert_eq!(counts["broken_established"], 0, "{counts}");
    assert!(drain.finish().contains("no connection left"));
    eventually("no pin is left", || {
        lab.run_json("concise service list --json")["192.0.2.80:80/tcp"]["pins"] == 0
    });
}

#[test]
fn a_dead_server_is_taken_out_and_all_get_traffic_if_all_fail() {
    needs!(root, "python3", "curl");
    let lab = Lab::new();
    let center = DataCenter::new(&lab);
    let [one, two] = [1, 2].map(|number| center.server(number));
    let host = center.host(2);
    center.route_over(&[1]);
    let mut balancer = start(&lab, &host, "");
    let health = || {
        let url = "http://concise/v1/services/192.0.2.80:80/tcp/health?switch=local";
        lab.run(&format!(
            "curl -s -o /dev/null -w %{{http_code}} --noproxy '*' --unix-socket run/api.sock {url}"
        ))
    };
    assert_eq!(reached(&center, ADDRESSES[0], "/"), "12");
    assert_eq!(health(), "200");

    drop(one.process);
    balancer.await_log("member s1 is dead");
    eventually("it has no share", || member(&lab, "s1")["share"] == 0.0);
    assert_eq!(reached(&center, ADDRESSES[0], "/"), "2");
    let _again = center.serve(&one.host, 1);
    eventually("it is back", || member(&lab, "s1")["healthy"] == true);
    assert_eq!(reached(&center, ADDRESSES[0], "/"), "12");

    lab.run("concise pool check web tcp:81 --interval 0.2 --fall 2");
    balancer.await_log("all members fail the check tcp:81");
    assert_eq!(reached(&center, ADDRESSES[0], "/"), "12");
    assert_eq!(health(), "503");
    lab.run("concise pool check web none");
    assert_eq!(health(), "200");
    drop(two);
}

#[test]
fn a_download_through_a_smaller_mtu_completes_from_every_server_whether_pinned_or_not() {
    needs!(root, "python3", "curl");
    let lab = Lab::new();
    let center = DataCenter::new(&lab);
    let servers = [1, 2, 3].map(|number| center.server(number));
    let host = center.host(2);
    center.route_over(&[1]);
    center.router.ip("route change 10.1.0.0/24 dev lan mtu 1300");
    center.router.ip("route add fd01::9 dev lan mtu lock 1300");
    let _balancer = start(&lab, &host, "--address fd00::1/64");
    lab.run("concise service add [2001:db8::80]:80/tcp web");
    for address in ADDRESSES {
        assert_eq!(reached(&center, address, "/big"), "12");
    }
    lab.run("concise pool add web s3 'up via fd00::13' --weight 9");
    for (address, client) in ADDRESSES.into_iter().zip(["10.1.0.9", "fd01::9"]) {
        assert!(reached(&center, address, "/big").contains('3'));
        for server in &servers {
            assert!(
                server.host.ip(&format!("route get {client} from {address}")).contains("mtu 1300")
            );
        }
    }
}

#[test]
fn a_service_at_an_address_of_the_port_reaches_servers_over_vxlan_and_leaves_pings_to_the_port() {
    needs!(root, "python3", "curl", "ping");
    let lab = Lab::new();
    let center = DataCenter::new(&lab);
    let server = center.server(1);
    server.host.ip("link add vx address 02:00:00:00:00:11 up type vxlan id 5010 dstport 4789");
    server.host.ip("address add 10.0.0.80/32 dev vx");
    lab.run(
        &server.host.on("sysctl -w net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.vx.rp_filter=0"),
    );
    let host = center.host(2);
    let _balancer = lab.serve(&host.on(
        "concise forward --match flow --port up=iface:eth1 --address up=10.0.0.1/24,10.0.0.80/24 \
         --port vx=vxlan:10.0.0.1 --vni 10=5010",
    ));
    lab.run("concise pool add web s1 'vx to 10.0.0.11 via 02:00:00:00:00:11 vlan 10'");
    lab.run("concise service add 10.0.0.80/tcp web");
    assert_eq!(center.fetch("10.0.0.80", "/big"), Some('1'));
    let sent = member(&lab, "s1")["packets"].clone();
    assert_eq!(lab.run_json("concise stats --json")["services"]["10.0.0.80/tcp"]["packets"], sent);
    center.client.ping("10.0.0.80");
}

#[test]
fn what_ipvs_has_left_in_the_kernel_is_warned_of() {
    needs!(root);
    let lab = Lab::new();
    let host = Host::new(&lab);
    host.ip("link add eth1 up type veth peer far");
    host.ip("address add 192.0.2.80/32 dev lo");
    lab.run(&host.on("sysctl net.ipv4.ip_forward=1"));
    let mut balancer = start(&lab, &host, "");
    balancer.await_log("sysctl net/ipv4/conf/eth1/forwarding=0");
    balancer.await_log("the kernel also has the address 192.0.2.80");
    balancer.stop();

    lab.run(&host.on("sysctl net.ipv6.conf.all.forwarding=1"));
    let forward = "concise forward --port up=iface:eth1 --seconds 0.5 --address";
    for (address, has_ipv6) in [("10.0.0.1/24", false), ("fd00::1/64", true)] {
        let log = lab.run(&format!("{} 2>&1", host.on(&format!("{forward} {address}"))));
        assert_eq!([log.contains("net/ipv4"), log.contains("net/ipv6")], [!has_ipv6, has_ipv6]);
    }
}

#[test]
fn wrong_services_checks_and_drains_are_refused_with_their_cause() {
    let lab = Lab::new();
    let forward = "concise forward --port up=null --address 10.0.0.1/24";
    for (flags, cause) in
        [("--match ip_dst", "--match flow"), ("--match flow --cell-bits 16", "32-bit")]
    {
        let forwarder = lab.serve(&format!("{forward} {flags}"));
        lab.run("concise pool add web s1 up via 10.0.0.11");
        lab.refused("concise service add 192.0.2.80:80/tcp web", 1, &[cause]);
        forwarder.stop();
    }
    let forwarder = lab.serve(&format!("{forward} --match flow --state state"));
    lab.refused("concise service add 192.0.2.80:80/tcp web", 1, &["no pool `web`"]);
    lab.refused("concise pool check web tcp:80", 1, &["no pool `web`"]);
    lab.refused("concise pool add web s1 up ipip 10.9.0.11", 1, &["10.9.0.11", "--gateway"]);
    for member in ["web s1 up via 10.0.0.11", "web s2 up ipip 10.0.0.12", "db s1 up via 10.0.0.13"]
    {
        lab.run(&format!("concise pool add {member}"));
    }
    for change in
        ["service add 192.0.2.80:80/tcp web", "service add 192.0.2.80/udp web", "pool drain web s1"]
    {
        lab.run(&format!("concise {change}"));
    }
    for (change, status, cause) in [
        ("service add 192.0.2.80/tcp web", 1, "overlaps service 192.0.2.80:80/tcp"),
        ("service add 192.0.2.80:80/tcp db", 1, "already has pool web"),
        ("service add 192.0.2.80:80 web", 2, "/tcp or /udp"),
        ("service add 192.0.2.81:80/tcp web --idle 0", 2, "--idle"),
        ("service del 192.0.2.80:81/tcp", 1, "no service 192.0.2.80:81/tcp"),
        ("pool del web", 1, "service 192.0.2.80:80/tcp uses pool web"),
        ("pool drain web s2", 1, "no other member"),
        ("pool drain web s9", 1, "no member `s9`"),
        ("pool check web https:443", 1, "tcp:PORT or http:PORT/PATH"),
        ("pool check web http://10.0.0.11/healthz", 1, "tcp:PORT or http:PORT/PATH"),
        ("pool add web s3 up via 10.0.0.13 --weight 0", 2, "concise pool drain"),
        ("pool check web tcp:80 --rise 0", 1, "from 1 to 100"),
    ] {
        lab.refused(&format!("concise {change}"), status, &[cause]);
    }
    drop(forwarder);

    let _forwarder = lab.serve(&format!("{forward} --state state"));
    let services = lab.run_json("concise service list --json");
    let kept = ["192.0.2.80:80/tcp", "192.0.2.80/udp"]
        .map(|name| ["idle", "changes"].map(|key| &services[name][key]));
    assert_eq!(json!(kept), json!([[900, 1], [30, 1]]));
    assert_eq!(member(&lab, "s1")["draining"], true);
}
