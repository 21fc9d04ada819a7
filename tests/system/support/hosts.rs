//! Linux hosts for tests, each in a network namespace that the test creates.

use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::Lab;

pub fn can_make_namespaces() -> bool {
    let works = || {
        Command::new("unshare")
            .args(["--net", "true"])
            .output()
            .is_ok_and(|output| output.status.success())
    };
    rustix::process::geteuid().is_root() && super::is_installed("ip") && works()
}

pub struct Host<'a> {
    lab: &'a Lab,
    pub name: String,
}

impl<'a> Host<'a> {
    pub fn new(lab: &'a Lab) -> Self {
        static MADE: AtomicUsize = AtomicUsize::new(0);
        // Relaxed: the counter only has to give distinct numbers, so it has no partner.
        let name =
            format!("concise-test-{}-{}", std::process::id(), MADE.fetch_add(1, Ordering::Relaxed));
        lab.run(&format!("ip netns add {name}"));
        let host = Host { lab, name };
        host.ip("link set lo up");
        host
    }

    /// Returns the command that runs `line` on this host.
    pub fn on(&self, line: &str) -> String {
        format!("ip netns exec {} {line}", self.name)
    }

    #[track_caller]
    pub fn ip(&self, arguments: &str) -> String {
        self.lab.run(&format!("ip -n {} {arguments}", self.name))
    }

    /// Turns IPv6 off on the devices that are made from now on, so that they send no frames unasked.
    pub fn silence_new_devices(&self) {
        self.lab.run(&self.on("sh -c 'echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6'"));
    }

    /// Connects this host's `eth0` to `port` of `switch`, and gives `eth0` the addresses of host
    /// `number`.
    pub fn plug(&self, number: u8, switch: &Host, port: &str) {
        switch.ip(&format!("link add name {port} type veth peer name eth0 netns {}", self.name));
        switch.ip(&format!("link set dev {port} addrgenmode none up"));
        self.configure("eth0", number);
    }

    /// Gives an interface the MAC 02:00:00:00:00:N and the addresses 198.18.0.N and fd00::N.
    pub fn configure(&self, interface: &str, number: u8) {
        self.ip(&format!("link set dev {interface} address 02:00:00:00:00:{number:02x} up"));
        self.ip(&format!("address add 198.18.0.{number}/24 dev {interface}"));
        self.ip(&format!("address add fd00::{number}/64 dev {interface} nodad"));
    }

    #[track_caller]
    pub fn ping(&self, arguments: &str) {
        self.lab.run(&self.on(&format!("ping -c 3 -i 0.05 -w 20 {arguments}")));
    }

    /// Sends 20 MB over TCP to `address` of `server`, and checks what arrived.
    #[track_caller]
    pub fn transfer(&self, server: &Host, address: &str) {
        let mut sent = vec![0; 20_000_000];
        fastrand::fill(&mut sent);
        self.lab.write("sent", &sent);
        let listener = self
            .lab
            .start(&server.on("socat -u TCP6-LISTEN:5001,reuseaddr,ipv6only=0 CREATE:received"));
        self.lab.run(
            &self.on(&format!("socat -u FILE:sent TCP:{address}:5001,retry=100,interval=0.1")),
        );
        listener.finish();
        assert!(self.lab.read("received") == sent);
    }
}

impl Drop for Host<'_> {
    fn drop(&mut self) {
        let _ = Command::new("ip").args(["netns", "delete", &self.name]).status();
    }
}
