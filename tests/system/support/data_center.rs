//! A client behind a Linux router, and a link on which that router has balancers and servers.

use super::hosts::Host;
use super::{Daemon, Lab, manual};

pub const ADDRESSES: [&str; 2] = ["192.0.2.80", "2001:db8::80"];

const SCRIPTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/balancer");

pub struct DataCenter<'a> {
    lab: &'a Lab,
    pub client: Host<'a>,
    pub router: Host<'a>,
}

/// A host that has the services' addresses, and its server.
pub struct Server<'a> {
    pub process: Daemon,
    pub host: Host<'a>,
}

impl<'a> DataCenter<'a> {
    pub fn new(lab: &'a Lab) -> Self {
        let [client, router] = [(); 2].map(|()| Host::new(lab));
        lab.run(&router.on(
            "sysctl -w net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1 net.ipv6.conf.default.accept_dad=0 \
             net.ipv4.fib_multipath_hash_policy=1 net.ipv6.fib_multipath_hash_policy=1",
        ));
        router.ip("link add name dc address 02:00:00:00:00:fe up type bridge mcast_snooping 0");
        router.ip(&format!("link add name lan up type veth peer name eth0 netns {}", client.name));
        assign(&router, "dc", 0, 254);
        assign(&router, "lan", 1, 254);
        assign(&client, "eth0", 1, 9);
        DataCenter { lab, client, router }
    }

    /// A host on the link, whose kernel has the addresses that end in `number` on `eth1`.
    pub fn host(&self, number: u8) -> Host<'a> {
        let host = Host::new(self.lab);
        let link = format!("link add name to{number} master dc up type veth peer name eth1");
        self.router.ip(&format!("{link} netns {}", host.name));
        assign(&host, "eth1", 0, number);
        host
    }

    /// The server `number` has the address 10.0.0.1`number`, and answers with that digit.
    pub fn server(&self, number: u8) -> Server<'a> {
        let host = self.host(10 + number);
        self.lab.write("server.sh", manual::block("balancer", "arp_ignore"));
        self.lab.run(&host.on("sh -e server.sh"));
        host.ip("address add 2001:db8::80/128 dev lo");
        Server { process: self.serve(&host, number), host }
    }

    pub fn serve(&self, host: &Host, number: u8) -> Daemon {
        let mut process =
            self.lab.start(&host.on(&format!("python3 {SCRIPTS}/server.py {number}")));
        process.await_log("serving");
        process
    }

    /// Spreads the services' addresses over the balancers whose addresses end in `numbers`.
    pub fn route_over(&self, numbers: &[u8]) {
        for (address, prefix) in ADDRESSES.into_iter().zip(["10.0.0.", "fd00::"]) {
            let hops: String =
                numbers.iter().map(|number| format!(" nexthop via {prefix}{number}")).collect();
            self.router.ip(&format!("route replace {address}{hops}"));
        }
    }

    /// Starts `count` long connections to `addresses`, and a stream of short ones.
    pub fn clients(&self, count: usize, addresses: &[&str]) -> Daemon {
        let line = format!("python3 {SCRIPTS}/clients.py {count} {}", addresses.join(" "));
        let mut clients = self.lab.start(&self.client.on(&line));
        clients.await_log("connected");
        clients
    }

    /// The first letter of what a new connection gets for `path`, unless it fails.
    pub fn fetch(&self, address: &str, path: &str) -> Option<char> {
        let host = if address.contains(':') { format!("[{address}]") } else { address.into() };
        let line = format!("curl -sSfg --noproxy '*' -m 20 http://{host}{path}");
        self.lab.start(&self.client.on(&line)).output().ok()?.chars().next()
    }
}

/// Gives `interface` the address `number` of both versions in `subnet`, and its router as the default.
fn assign(host: &Host, interface: &str, subnet: u8, number: u8) {
    host.ip(&format!("link set dev {interface} up"));
    host.ip(&format!("address add 10.{subnet}.0.{number}/24 dev {interface}"));
    host.ip(&format!("address add fd0{subnet}::{number}/64 dev {interface} nodad"));
    if number != 254 {
        host.ip(&format!("route add default via 10.{subnet}.0.254"));
        host.ip(&format!("route add default via fd0{subnet}::254"));
    }
}
