//! The soak test of the three jobs together, on one link and each under a cluster of its own.
//!
//! ```text
//! client -- router -+- two balancers, and four servers
//!                   +- gateway
//!                   +- a hypervisor, with a guest of each of two tenants
//!                   +- endpoint, with a guest of each tenant, and stations in VLANs 40 and 50
//! ```
//!
//! TCP connections run from the client to the servers, and between each tenant's guests. The router
//! and the gateway also get `concise traffic`, and the endpoint `tests/vlans/stations.py`.

use serde_json::Value;

use crate::support::cluster::Cluster;
use crate::support::data_center::{ADDRESSES, DataCenter};
use crate::support::etcd::leader;
use crate::support::holdings::{Holdings, soak, soak_seconds};
use crate::support::hosts::Host;
use crate::support::{Daemon, Lab, assert_all_delivered, drops, has_many_descriptors, skipped};

const TESTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests");
const TENANTS: [u8; 2] = [10, 20];

struct Forwarder<'a> {
    name: &'static str,
    lab: &'a Lab,
    daemon: Daemon,
}

impl<'a> Forwarder<'a> {
    fn start(name: &'static str, lab: &'a Lab, host: &Host, flags: &str) -> Self {
        let files = format!("--control {name}.sock --state {name} --stats-json {name}.json");
        Forwarder {
            name,
            lab,
            daemon: lab.serve(&host.on(&format!("concise forward {files} {flags}"))),
        }
    }

    fn port(&self, arguments: &str) {
        self.lab.run(&format!("concise port --control {}.sock {arguments}", self.name));
    }

    /// Returns the counters, in which frames may have been dropped only for the `reasons`.
    fn stop(self, reasons: &[&str]) -> Value {
        self.daemon.stop();
        let stats = self.lab.json(&format!("{}.json", self.name));
        println!("{}: dropped {:?}", self.name, drops(&stats));
        assert!(drops(&stats).iter().all(|(reason, _)| reasons.contains(reason)));
        assert_eq!(stats["mbufs_in_use"], 0);
        stats
    }
}

fn count(stats: &Value, ports: &[&str], counter: &str) -> u64 {
    ports.iter().map(|port| stats["ports"][port][counter].as_u64().unwrap()).sum()
}

fn report(daemon: Daemon) -> Value {
    print!("{}", daemon.log());
    let report = serde_json::from_str(&daemon.stop()).unwrap();
    println!("{report}");
    report
}

/// Prints a step with its time, to be compared with the times of a broken connection.
fn note(step: &str) {
    println!("{:.3}: {step}", std::time::UNIX_EPOCH.elapsed().unwrap().as_secs_f64());
}

/// Writes two files of routes, in which half of the names differ, and checks traffic against both.
fn checked_traffic(cluster: &Cluster, fields: &str, [a, b]: [&str; 2], ports: &str) -> Daemon {
    for (turn, actions) in [[a, b, a, b], [a, b, b, a]].iter().enumerate() {
        cluster.lab.run(&format!(
            "concise traffic --names 2000 --match {fields} --to '{}' --write-routes {turn}.csv",
            actions.join(",")
        ));
    }
    cluster.run("route", "load 0.csv");
    let mut traffic = cluster.lab.start(&format!(
        "concise traffic --routes 0.csv --also 1.csv --rate 5000 --seconds {} --json {ports}",
        soak_seconds() + 600
    ));
    traffic.await_log("sending to");
    traffic
}

fn router<'a>(lab: &'a Lab, center: &DataCenter) -> (Forwarder<'a>, Cluster<'a>, Daemon) {
    let host = &center.router;
    host.ip("link add name uplink up type veth peer name down master dc");
    host.ip("link set dev down master dc up");
    lab.run(&host.on("sysctl -w net.ipv4.ip_forward=0 net.ipv6.conf.all.forwarding=0"));
    for interface in ["dc", "lan", "uplink", "down"] {
        host.ip(&format!("address flush dev {interface}"));
    }
    let memifs = crate::support::memifs;
    let flags = format!(
        "--port lan=iface:lan --port dc=iface:uplink {} \
         --address lan=10.1.0.254/24,fd01::254/64 --address dc=10.0.0.254/24,fd00::254/64",
        memifs("")
    );
    let forwarder = Forwarder::start("router", lab, host, &flags);
    let cluster = Cluster::start(lab, "--switch s=router.sock --match ip_dst --cell-bits 32");
    for (pool, address, prefix) in [("v4", ADDRESSES[0], "10.0.0."), ("v6", ADDRESSES[1], "fd00::")]
    {
        for number in [1, 2] {
            cluster.run("pool", &format!("add {pool} lb{number} dc via {prefix}{number}"));
        }
        cluster.run("route", &format!("set {address} @{pool}"));
    }
    let hops = ["a via 02:00:00:00:01:01", "b via 02:00:00:00:01:02"];
    let traffic = checked_traffic(&cluster, "ip_dst", hops, &memifs(",role=client"));
    (forwarder, cluster, traffic)
}

fn balancers<'a>(lab: &'a Lab, hosts: &[Host; 2]) -> ([Forwarder<'a>; 2], Cluster<'a>) {
    let forwarders = [("lb1", 1), ("lb2", 2)].map(|(name, number)| {
        let flags = format!("--port up=iface:eth1 --address 10.0.0.{number}/24,fd00::{number}/64");
        Forwarder::start(name, lab, &hosts[number - 1], &flags)
    });
    let cluster = Cluster::start(lab, "--match flow --switch lb1=lb1.sock --switch lb2=lb2.sock");
    for number in 1..=4 {
        cluster.run("pool", &format!("add web s{number} up via 10.0.0.1{number}"));
    }
    for endpoint in ["192.0.2.80:80", "[2001:db8::80]:80"] {
        cluster.run("service", &format!("add {endpoint}/tcp web --idle 20"));
    }
    (forwarders, cluster)
}

fn gateway<'a>(lab: &'a Lab, host: &Host) -> (Forwarder<'a>, Cluster<'a>, Daemon) {
    let flags = "--port up=iface:eth1 --address up=10.0.0.5/24 --port vx=vxlan:10.0.0.5 \
                 --port test=memif:test.sock --address test=10.7.0.1/24 --gateway test=10.7.0.11 \
                 --port vt=vxlan:10.7.0.1";
    let forwarder = Forwarder::start("gateway", lab, host, flags);
    let cluster =
        Cluster::start(lab, "--switch s=gateway.sock --match vni,ip_target --cell-bits 32");
    for tenant in TENANTS {
        cluster.run("route", &format!("set 50{tenant},198.18.0.1 vx to 10.0.0.6"));
        cluster.run("route", &format!("set 50{tenant},198.18.0.2 vx to 10.0.0.21"));
    }
    let hops = ["vt to 10.7.0.11", "vt to 10.7.0.12"];
    let ports = "--port vt=vxlan:10.7.0.1 --port test=memif:test.sock,role=client";
    let traffic = checked_traffic(&cluster, "vni,ip_target", hops, ports);
    (forwarder, cluster, traffic)
}

fn endpoint<'a>(lab: &'a Lab, host: &Host) -> (Forwarder<'a>, Cluster<'a>, Daemon) {
    let mut flags = "--unknown flood --port up=iface:eth1 --address up=10.0.0.6/24 \
                     --port vx=vxlan:10.0.0.6 \
                     --access p0=40 --access p1=50 --trunk p2=40,50 --trunk p3=50,native=40"
        .to_owned();
    for at in 0..4 {
        host.ip(&format!("link add p{at} up type veth peer name far{at}"));
        host.ip(&format!("link set far{at} up"));
        flags += &format!(" --port p{at}=iface:p{at}");
    }
    for vlan in TENANTS {
        flags += &format!(
            " --port g{vlan}=iface:g{vlan} --access g{vlan}={vlan} --vni {vlan}=50{vlan} \
             --vtep 50{vlan}=10.0.0.5"
        );
    }
    let forwarder = Forwarder::start("endpoint", lab, host, &flags);
    let cluster = Cluster::start(
        lab,
        "--switch s=endpoint.sock --match vlan,eth_dst --cell-bits 32 --learn --learn-age 5 \
         --openflow of{at}.sock",
    );
    for flow in ["arp,actions=flood", "dl_type=0x88b6,actions=drop"] {
        lab.run(&format!(
            "ovs-ofctl -O OpenFlow13 add-flow unix:$PWD/of0.sock priority=40000,{flow}"
        ));
    }
    let stations = format!("python3 -B {TESTS}/vlans/stations.py {}", soak_seconds() + 600);
    (forwarder, cluster, lab.start(&host.on(&stations)))
}

/// A tenant's guest at the endpoint, and its guest on the hypervisor. Both tenants have the same
/// addresses.
fn guests<'a>(lab: &'a Lab, tenant: u8, [endpoint, hypervisor]: [&Host; 2]) -> [Host<'a>; 2] {
    let guests = [(); 2].map(|()| Host::new(lab));
    guests.iter().for_each(Host::silence_new_devices);
    endpoint.ip(&format!("link add g{tenant} up type veth peer eth0 netns {}", guests[0].name));
    hypervisor.ip(&format!("link add vx type vxlan id 50{tenant} remote 10.0.0.5 dstport 4789"));
    hypervisor.ip(&format!("link set vx netns {} name eth0", guests[1].name));
    for (guest, number) in guests.iter().zip(1..) {
        guest.ip(&format!("link set eth0 address 02:00:00:00:{tenant:02x}:0{number} mtu 1450 up"));
        guest.ip(&format!("address add 198.18.0.{number}/24 dev eth0"));
    }
    guests
}

#[test]
fn no_frame_strays_and_no_connection_breaks_while_everything_changes() {
    needs!(root, "etcd", "ovs-ofctl", "python3");
    if !has_many_descriptors() {
        return skipped("needs 8192 descriptors");
    }
    let labs = [(); 4].map(|()| Lab::new());
    let lab = &labs[0];
    let center = DataCenter::new(lab);
    let servers = [1, 2, 3, 4].map(|number| center.server(number));
    let balancer_hosts = [3, 4].map(|number| center.host(number));
    let [gateway_host, endpoint_host, hypervisor] = [7, 8, 21].map(|number| center.host(number));
    endpoint_host.silence_new_devices();
    let tenants = TENANTS.map(|tenant| guests(lab, tenant, [&endpoint_host, &hypervisor]));

    let (router, routing, routed) = router(lab, &center);
    let (balancers, balancing) = balancers(&labs[1], &balancer_hosts);
    let (gateway, mapping, mapped) = gateway(&labs[2], &gateway_host);
    let (endpoint, learning, stations) = endpoint(&labs[3], &endpoint_host);
    let mut clusters = [routing, balancing, mapping, learning];

    // The router must know the client's MAC first, because more connections open at once than it
    // holds frames for a new neighbour.
    for address in ADDRESSES {
        assert!(center.fetch(address, "/").is_some());
    }
    let mut clients = vec![center.clients(500, &ADDRESSES)];
    let mut watchers = Vec::new();
    let mut guest_servers = Vec::new();
    for (guests, tenant) in tenants.iter().zip(TENANTS) {
        let watcher = format!("python3 {TESTS}/vlans/tenant.py {tenant}");
        watchers.extend(guests.iter().map(|guest| lab.start(&guest.on(&watcher))));
        guest_servers.push(center.serve(&guests[1], tenant / 10));
        clients.push(
            lab.start(&guests[0].on(&format!("python3 {TESTS}/balancer/clients.py 20 198.18.0.2"))),
        );
    }

    let holdings = |own: &Forwarder| Holdings::of(own.name, &own.daemon);
    let mut held = Vec::from([&router, &gateway, &endpoint].map(holdings));
    held.extend(balancers.iter().map(|own| holdings(own).with_table(10 << 10)));
    let names = ["routing", "balancing", "mapping", "learning"].into_iter().zip(&clusters);
    held.extend(
        names.map(|(name, cluster)| Holdings::of(name, &cluster.controllers[2]).in_cluster()),
    );
    let rounds = soak(&mut held, |round| {
        let turn = round % 2;
        let verb = ["drain", "undrain"][turn as usize];
        let server = 1 + round / 2 % 4;
        let change = |job: usize, cluster: &Cluster| match job {
            1 => drop(cluster.run("pool", &format!("{verb} web s{server}"))),
            3 => drop(cluster.run("route", "flush")),
            _ => drop(cluster.run("route", &format!("load {}.csv", 1 - turn))),
        };
        router.port("add extra=memif:extra.sock --address 10.9.0.1/24");
        gateway.port("add extra=vxlan:10.0.0.5,port=8472");
        endpoint.port("add extra=null --trunk 10,40");
        // A neighbour gets another MAC, and the connections go over to one balancer or to both.
        let mac = format!("02:aa:00:00:{:02x}:{:02x}", round / 256 % 256, round % 256);
        let neighbor = if turn == 0 { &servers[server as usize - 1].host } else { &hypervisor };
        neighbor.ip(&format!("link set dev eth1 address {mac}"));
        let balancer = 1 + round / 2 % 2;
        note(&format!("round {round}: {verb} lb{balancer}, and then s{server}"));
        for pool in ["v4", "v6"] {
            clusters[0].run("pool", &format!("{verb} {pool} lb{balancer}"));
        }
        for (job, cluster) in clusters.iter_mut().enumerate() {
            if job as u64 == (round + round / 4) % 4 {
                note(&format!("cluster {job} loses its leader"));
                cluster.with_a_fault(|cluster| change(job, cluster));
                note(&format!("cluster {job} has a leader"));
            } else {
                change(job, cluster);
            }
        }
        for forwarder in [&router, &gateway, &endpoint] {
            forwarder.port("del extra");
        }
        // A connection that is moved before it is pinned may break. If its report was lost with a
        // leader, it is reported again with its next packet, which comes within two seconds.
        for _ in 0..2 {
            leader(clusters[1].lab);
            std::thread::sleep(std::time::Duration::from_secs(2));
        }
    });
    println!("{rounds} rounds");

    let connections = Vec::from_iter(clients.into_iter().map(report));
    for counts in watchers.into_iter().map(report) {
        assert!(counts["foreign"] == 0 && counts["own"] != 0);
    }
    let [routed, mapped, stations] = [routed, mapped, stations].map(report);
    assert_all_delivered(&routed);
    assert_all_delivered(&mapped);

    let usual = ["local", "not_for_us"];
    let stats = router.stop(&usual);
    let counted = [count(&stats, &["in"], "rx_packets"), count(&stats, &["a", "b"], "tx_packets")];
    assert_eq!([&routed["sent"], &routed["received"]], counted);
    let stats = gateway.stop(&usual);
    let counted = ["rx_packets", "tx_packets"].map(|counter| count(&stats, &["vt"], counter));
    assert_eq!([&mapped["sent"], &mapped["received"]], counted);
    let stats = endpoint.stop(&["local", "not_for_us", "action", "vlan"]);
    let ports = ["p0", "p1", "p2", "p3"];
    let counted = ["rx_packets", "tx_packets"].map(|counter| count(&stats, &ports, counter));
    assert_eq!([&stations["sent"], &stations["received"]], counted);
    assert_eq!(
        [&stations["ruled_out"], &stations["barred"]],
        ["action", "vlan"].map(|reason| &stats["drops"][reason])
    );
    for balancer in balancers {
        let stats = balancer.stop(&usual);
        let dropped: u64 = drops(&stats).iter().map(|(_, count)| count).sum();
        let services = stats["services"].as_object().unwrap().values();
        let balanced: u64 = services.map(|service| service["packets"].as_u64().unwrap()).sum();
        assert_eq!(count(&stats, &["up"], "rx_packets"), balanced + dropped);
    }
    held.iter().for_each(Holdings::assert_flat);
    for (counts, servers) in connections.iter().zip([4, 1, 1]) {
        assert_eq!(counts["broken_established"], 0);
        assert_eq!(counts["servers"].as_object().unwrap().len(), servers);
    }
}
