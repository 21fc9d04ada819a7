//! Tests of tunnel ports against Linux's own VXLAN devices, and of their settings.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::controller::{controller, converge};
use crate::support::hosts::Host;
use crate::support::{Daemon, Lab, assert_all_delivered, drops, eventually, manual};

/// The hosts of an underlay, on one link. Host N is 10.0.0.N and fd10::N.
struct Underlay<'a> {
    lab: &'a Lab,
    link: Host<'a>,
    is_ipv6: bool,
}

impl<'a> Underlay<'a> {
    fn new(lab: &'a Lab, is_ipv6: bool) -> Self {
        let link = Host::new(lab);
        link.ip("link add br0 up type bridge");
        Underlay { lab, link, is_ipv6 }
    }

    /// A text of the manual, for the IP version of this underlay.
    fn adapt(&self, text: &str) -> String {
        if !self.is_ipv6 {
            return text.into();
        }
        text.replace("10.0.0.", "fd10::").replace("::1/24", "::1/64").replace("1450", "1430")
    }

    /// Host 1 is the forwarder's, whose kernel has no address.
    fn host(&self, number: u8) -> Host<'a> {
        let host = Host::new(self.lab);
        self.link.ip(&format!(
            "link add h{number} master br0 up type veth peer eth1 netns {}",
            host.name
        ));
        host.ip("link set eth1 addrgenmode none up");
        if number > 1 {
            host.ip(&format!("address add 10.0.0.{number}/24 dev eth1"));
            host.ip(&format!("address add fd10::{number}/64 dev eth1 nodad"));
        }
        host
    }

    /// A guest whose only device is a tunnel of `hypervisor` to the forwarder.
    fn guest(&self, hypervisor: &Host, vni: u32, number: u8) -> Host<'a> {
        let guest = Host::new(self.lab);
        let line =
            self.adapt(&manual::block("vxlan", "type vxlan")).replace("5010", &vni.to_string());
        self.lab.run(&hypervisor.on(line.trim()));
        hypervisor.ip(&format!("link set vx{vni} netns {} name eth0", guest.name));
        guest.configure("eth0", number);
        guest
    }

    fn serve(&self, host: &Host, words: &str) -> Daemon {
        self.lab.write("start", format!("exec {}", self.adapt(&manual::block("vxlan", words))));
        self.lab.serve(&host.on("sh start"))
    }

    fn capture(&self) -> Daemon {
        let filter = self.adapt("src host 10.0.0.1 and udp port 4789");
        let mut tshark = self
            .lab
            .start(&self.link.on(&format!("dumpcap -i h1 -f '{filter}' -c 300 -w sent.pcap")));
        tshark.await_log("File: ");
        tshark
    }

    /// Checks the first frames that the forwarder has sent, with their checksums.
    fn assert_sound(&self, capture: Daemon) {
        capture.finish();
        let checks =
            ["ip", "udp", "tcp"].map(|name| format!("-o {name}.check_checksum:true")).join(" ");
        // Random bytes would now and then pass for a broken message of some protocol.
        let read = format!("tshark -r sent.pcap {checks} -d tcp.port==1-65535,data");
        let matching = |filter: &str| self.lab.run(&format!("{read} -Y '{filter}'"));
        assert_eq!(matching("_ws.malformed || _ws.expert.severity >= error"), "");
        for inner in ["arp", "icmp", "icmpv6.type == 135", "tcp.checksum.status == 1"] {
            assert_ne!(matching(&format!("vxlan && {inner}")), "", "{inner}");
        }
    }
}

fn received(guest: &Host) -> u64 {
    let links: Value = serde_json::from_str(&guest.ip("-j -s link show eth0")).unwrap();
    links[0]["stats64"]["rx"]["packets"].as_u64().unwrap()
}

fn talk(one: &Host, other: &Host, number: u8) {
    one.ping(&format!("198.18.0.{number}"));
    one.ping(&format!("fd00::{number}"));
    one.transfer(other, &format!("198.18.0.{number}"));
    one.transfer(other, &format!("[fd00::{number}]"));
}

fn through_a_gateway(is_ipv6: bool) {
    needs!(root, "ping", "socat", "tshark");
    let lab = Lab::new();
    let underlay = Underlay::new(&lab, is_ipv6);
    let [gateway, left, right] = [1, 11, 12].map(|number| underlay.host(number));
    let tenant = |vni| [underlay.guest(&left, vni, 1), underlay.guest(&right, vni, 2)];
    let [red, blue] = [5010, 5020].map(tenant);
    let ipv4 = manual::block("vxlan", "vni,ip_target").replace("192.168.0.", "198.18.0.");
    let ipv6 = ipv4.split_once('\n').unwrap().1.replace("198.18.0.", "fd00::");
    lab.write("mappings.csv", underlay.adapt(&(ipv4 + &ipv6)));
    let forwarder = underlay.serve(&gateway, "--routes mappings.csv");

    let capture = underlay.capture();
    talk(&red[0], &red[1], 2);
    underlay.assert_sound(capture);
    assert_eq!(blue.each_ref().map(received), [0, 0]);
    let before = received(&red[0]);
    blue[1].transfer(&blue[0], "198.18.0.1");
    // The first tenant may still be checking its neighbours.
    assert!(received(&red[0]) < before + 10);
    let stats = lab.run_json("concise stats --json");
    let is_expected =
        |(reason, _): &(&str, u64)| ["local", "not_for_us", "unknown", "tx_full"].contains(reason);
    assert!(drops(&stats).iter().all(is_expected), "{stats}");
    forwarder.stop();
}

#[test]
fn two_tenants_with_the_same_addresses_talk_through_a_gateway_over_ipv4() {
    through_a_gateway(false);
}

#[test]
fn two_tenants_with_the_same_addresses_talk_through_a_gateway_over_ipv6() {
    through_a_gateway(true);
}

fn through_an_endpoint(is_ipv6: bool) {
    needs!(root, "ping", "socat", "tshark");
    let lab = Lab::new();
    let underlay = Underlay::new(&lab, is_ipv6);
    let [endpoint, left, right] = [1, 11, 12].map(|number| underlay.host(number));
    let local = Host::new(&lab);
    local.plug(1, &endpoint, "tap1");
    let remote = underlay.guest(&left, 5010, 2);
    let stranger = underlay.guest(&left, 5020, 2);
    let forwarder = underlay.serve(&endpoint, "--vtep 5010=");
    let has_route = |route: &str| lab.run("concise route list").contains(&underlay.adapt(route));

    let capture = underlay.capture();
    talk(&local, &remote, 2);
    underlay.assert_sound(capture);
    talk(&remote, &local, 1);
    assert!(has_route("10,02:00:00:00:00:02,vx to 10.0.0.11"));
    assert!(!lab.succeeds(&stranger.on("ping -c 1 -w 1 198.18.0.1")));
    assert_eq!(received(&stranger), 0);

    for address in ["198.18.0.2", "fd00::2"] {
        local.ip(&format!(
            "route flush cache {}",
            if address.contains(':') { "" } else { "table main" }
        ));
        lab.succeeds(&local.on(&format!("ping -c 1 -w 1 -M do -s 1452 {address}")));
        assert!(local.ip(&format!("route get {address}")).contains(&underlay.adapt("mtu 1450")));
    }

    remote.ip("link del eth0");
    let moved = underlay.guest(&right, 5010, 2);
    moved.ping("198.18.0.1");
    assert!(has_route("10,02:00:00:00:00:02,vx to 10.0.0.12"));
    forwarder.stop();
}

#[test]
fn a_local_host_talks_with_remote_ones_that_are_learned_and_move_over_ipv4() {
    through_an_endpoint(false);
}

#[test]
fn a_local_host_talks_with_remote_ones_that_are_learned_and_move_over_ipv6() {
    through_an_endpoint(true);
}

#[test]
fn gateways_share_the_load_behind_a_router_and_follow_a_guest_that_moves() {
    needs!(root, "ping", "socat");
    let lab = Lab::new();
    let router = Host::new(&lab);
    let settings = "echo 1 >/proc/sys/net/ipv4/ip_forward; echo 1 >/proc/sys/net/ipv4/fib_multipath_hash_policy";
    lab.run(&router.on(&format!("sh -ec '{settings}'")));
    let hosts = [1, 2, 3, 4, 5].map(|subnet| {
        let host = Host::new(&lab);
        router.ip(&format!("link add r{subnet} up type veth peer eth1 netns {}", host.name));
        router.ip(&format!("address add 10.{subnet}.0.1/24 dev r{subnet}"));
        host.ip("link set eth1 up");
        host
    });
    router.ip("route add 10.9.0.1 nexthop via 10.1.0.2 nexthop via 10.2.0.2");
    for (hypervisor, (subnet, guest)) in hosts[2..].iter().zip([(3, 1), (4, 2), (5, 2)]) {
        hypervisor.ip(&format!("address add 10.{subnet}.0.2/24 dev eth1"));
        hypervisor.ip(&format!("route add default via 10.{subnet}.0.1"));
        hypervisor.ip("link add eth0 mtu 1450 type vxlan id 5010 remote 10.9.0.1 dstport 4789");
        hypervisor.configure("eth0", guest);
    }
    let _gateways = [1, 2].map(|number| {
        let line = manual::block("vxlan", "10.9.0.1/32").replace("10.1.", &format!("10.{number}."));
        let script = format!("start{number}");
        lab.write(
            &script,
            format!("exec {}", line.replace("gateway.sock", &format!("g{number}.sock"))),
        );
        lab.serve(&hosts[number - 1].on(&format!("sh {script}")))
    });
    lab.write(
        "map.csv",
        "vni,ip_target,action\n5010,198.18.0.1,vx to 10.3.0.2\n5010,198.18.0.2,vx to 10.4.0.2\n",
    );
    let _controller = controller(&lab, "--routes map.csv --switch g1=g1.sock --switch g2=g2.sock");
    converge(&lab);

    hosts[2].ping("198.18.0.2");
    lab.run(
        &hosts[2].on("sh -c 'for i in $(seq 40); do echo | socat -u - UDP:198.18.0.2:9; done'"),
    );
    for gateway in ["g1", "g2"] {
        let stats = lab.run_json(&format!("concise stats --json --control {gateway}.sock"));
        assert!(stats["ports"]["vx"]["tx_packets"].as_u64().unwrap() > 0, "{stats}");
    }
    let before = received(&hosts[3]);
    let ping = lab.start(&hosts[2].on("ping -q -i 0.01 -w 60 198.18.0.2"));
    eventually("the pings have begun", || received(&hosts[3]) > before + 20);
    lab.run("concise route --api api.sock set 5010,198.18.0.2 'vx to 10.5.0.2'");
    eventually("the guest is followed", || received(&hosts[4]) > 20);
    ping.signal(Signal::INT);
    let report = ping.output().unwrap_or_else(|(_, text)| text);
    let counts = report.lines().find(|line| line.contains("transmitted")).unwrap();
    let counts = Vec::from_iter(counts.split(' ').filter_map(|word| word.parse::<u32>().ok()));
    assert!(counts[0] <= counts[1] + 1, "{report}");
}

const UNDERLAY: &str = "--port up=null --address up=10.0.0.1/24";

#[test]
fn a_tunnel_is_added_and_changed_while_running_and_comes_back_after_a_restart() {
    let lab = Lab::new();
    let line = format!("concise forward --state state {UNDERLAY}");
    let forwarder = lab.serve(&line);
    lab.write("changes", manual::block("vxlan", "concise port add"));
    lab.run("sh -e changes");
    lab.refused("concise port add far=vxlan:10.0.0.2", 1, &["10.0.0.2", "not an address"]);
    lab.refused("concise port add twin=vxlan:10.0.0.1", 1, &["port vx has that"]);
    lab.refused("concise port set vx --vni 30=5020", 1, &["VNI 5020", "two VLANs"]);
    lab.refused("concise port set up --vni 30=5030", 1, &["no tunnel"]);
    lab.refused("concise port set up --no-addresses", 1, &["port vx", "10.0.0.1"]);
    forwarder.stop();

    let _forwarder = lab.serve(&line);
    let tunnel = || lab.run_json("concise port list --json")["vx"].clone();
    assert_eq!(
        [&tunnel()["vnis"], &tunnel()["vteps"]],
        [&json!({"20": 5020}), &json!({"5020": ["10.0.0.11"]})]
    );
    eventually("the tunnel is up", || tunnel()["link_up"] == true);
    lab.run("concise port del up");
    eventually("the tunnel has lost its underlay", || tunnel()["link_up"] == false);
}

#[test]
fn a_change_to_a_tunnel_of_the_flags_outlasts_a_restart() {
    let lab = Lab::new();
    lab.write("vx.toml", "ports.vx = 'vxlan:10.0.0.1'\nports.up = 'null'\naddress = ['up=10.0.0.1/24']\nvni.10 = 5010\nvtep.5010 = ['10.0.0.11', '10.0.0.12']");
    let line = "concise forward --state state --config vx.toml";
    let forwarder = lab.serve(line);
    lab.run("concise port set vx --vni 20=5020");
    forwarder.stop();
    let _forwarder = lab.serve(line);
    let tunnel = &lab.run_json("concise port list --json")["vx"];
    assert_eq!(tunnel["vnis"], json!({"10": 5010, "20": 5020}));
    assert_eq!(tunnel["vteps"], json!({"5010": ["10.0.0.11", "10.0.0.12"]}));
}

#[test]
fn bad_tunnels_and_routes_are_refused_with_their_cause() {
    let lab = Lab::new();
    let forward = format!("concise forward {UNDERLAY} --port vx=vxlan:10.0.0.1");
    for (flags, status, words) in [
        ("--vni 10=16777216", 2, &["16777216", "not a VNI"][..]),
        ("--vni 10=5010 --vni 10=5020", 2, &["VLAN 10", "two VNIs"]),
        ("--port v2=vxlan:10.0.0.1,port=9 --vni 10=5010", 2, &["which port"]),
        (
            "--port v2=vxlan:10.0.0.1,port=9 --vni vx=10=1 --vni v2=10=2",
            1,
            &["VLAN 10", "two VNIs"],
        ),
        ("--port v2=vxlan:10.0.0.2", 1, &["10.0.0.2", "not an address of this forwarder"]),
        ("--vtep 5010=10.7.0.1", 1, &["10.7.0.1", "--gateway"]),
        ("--access vx=10", 1, &["--vni"]),
        ("--unknown 'up to 10.0.0.2'", 1, &["up is no tunnel"]),
        ("--unknown 'vx via 10.0.0.2'", 1, &["vx to ADDRESS"]),
        ("--unknown 'vx to fd00::2'", 1, &["fd00::2", "other IP version"]),
        ("--unknown 'vx to 10.0.0.1'", 1, &["own address"]),
    ] {
        lab.refused(&format!("{forward} {flags}"), status, words);
    }
}

#[test]
fn generated_traffic_is_checked_through_a_gateway_and_an_endpoint() {
    let lab = Lab::new();
    let ports = "--port up=memif:up.sock --address up=10.0.0.1/24 --port vx=vxlan:10.0.0.1";
    let to = "--to 'vx to 10.0.0.11,vx to 10.0.0.12|vx to 10.0.0.13'";
    lab.run(&format!(
        "concise traffic --names 1000 --match vni,ip_target {to} --write-routes mappings.csv"
    ));
    let gateway = lab.serve(&format!("concise forward {ports} --routes mappings.csv"));
    let check = manual::block("vxlan", "concise traffic").trim().to_owned();
    assert_all_delivered(&lab.run_json(&format!("{check} --json")));
    lab.run("sed -i 's/10.0.0.11/10.0.0.13/; t; s/10.0.0.13/10.0.0.11/' mappings.csv");
    lab.refused(&check, 1, &["should not have"]);
    gateway.stop();

    let guest = "--port guest=memif:guest.sock";
    lab.write("macs.csv", "vlan,eth_dst,action\n10,02:00:00:00:00:01,vx to 10.0.0.11\n");
    lab.write(
        "both.csv",
        "vlan,eth_dst,action\n10,02:00:00:00:00:01,vx to 10.0.0.11\n10,02:00:00:00:00:02,guest\n",
    );
    let _endpoint = lab.serve(&format!(
        "concise forward {ports} {guest} --access guest=10 --vni 10=5010 --routes both.csv"
    ));
    let [tunnel, up] =
        ["--port vx=vxlan:10.0.0.1 --vni 10=5010", "--port up=memif:up.sock,role=client"];
    let outwards =
        format!("concise traffic --json --routes macs.csv {guest},role=client {tunnel} {up}");
    assert_all_delivered(&lab.run_json(&outwards));
    let inwards =
        format!("concise traffic --json --routes both.csv {tunnel} {up} {guest},role=client");
    assert_eq!(lab.run_json(&inwards)["received"], 2);
}
