//! Tests of `xdp:` ports on interfaces with several queues.

use rustix::net::{AddressFamily, SocketType, socket};

use crate::support::hosts::Host;
use crate::support::{Lab, assert_all_delivered, eventually};

const FORWARD: &str = "concise forward --routes routes.csv --port in=xdp:in --port out=xdp:out";

pub fn has_xdp() -> bool {
    socket(AddressFamily::XDP, SocketType::RAW, None).is_ok()
}

macro_rules! needs_xdp {
    () => {
        needs!(root, "ethtool");
        if !has_xdp() {
            return crate::support::skipped("needs a kernel with AF_XDP");
        }
    };
}

/// A host with the veths `in` and `out`, which have three queues each way at both ends.
fn wired(lab: &Lab) -> Host<'_> {
    let host = Host::new(lab);
    for port in ["in", "out"] {
        let queues = "numtxqueues 3 numrxqueues 3";
        host.ip(&format!("link add name {port} {queues} type veth peer name far-{port} {queues}"));
        for end in ["", "far-"] {
            host.ip(&format!("link set dev {end}{port} addrgenmode none up"));
        }
    }
    lab.run("concise traffic --names 1000 --to out --write-routes routes.csv");
    host
}

#[track_caller]
fn assert_frames_cross(lab: &Lab, host: &Host) {
    assert_all_delivered(&lab.run_json(
        &host.on(
            "concise traffic --routes routes.csv --size imix --count 20000 --window 64 --json \
         --port in=iface:far-in --port out=iface:far-out",
        ),
    ));
}

fn input(lab: &Lab) -> serde_json::Value {
    lab.run_json("concise stats --json")["ports"]["in"].take()
}

#[test]
fn frames_cross_every_queue() {
    needs_xdp!();
    let lab = Lab::new();
    let host = wired(&lab);
    // Each forwarder is killed, and must leave the interfaces fit for the next.
    for _ in 0..2 {
        let _forwarder = lab.serve(&host.on(FORWARD));
        assert_frames_cross(&lab, &host);
        assert_eq!(input(&lab)["rx_queues"], 3);
    }
}

#[test]
fn a_port_takes_up_the_queues_that_are_added_and_an_mtu_that_is_lowered() {
    needs_xdp!();
    let lab = Lab::new();
    let host = wired(&lab);
    for end in ["far-in tx 1", "in rx 1 tx 1"] {
        lab.run(&host.on(&format!("ethtool -L {end}")));
    }
    let mut forwarder = lab.serve(&host.on(FORWARD));
    assert_eq!(input(&lab)["rx_queues"], 1);
    for end in ["in rx 3", "far-in tx 3"] {
        lab.run(&host.on(&format!("ethtool -L {end}")));
    }
    eventually("it has them", || input(&lab)["rx_queues"] == 3 && input(&lab)["link_up"] == true);
    assert_frames_cross(&lab, &host);

    host.ip("link set dev out mtu 1400");
    forwarder.await_log("port out: opened");
}

#[test]
fn every_lcore_can_send_on_an_interface_with_one_transmit_queue() {
    needs_xdp!();
    let lab = Lab::new();
    let host = wired(&lab);
    lab.run(&host.on("ethtool -L out tx 1"));
    let cpu = rustix::thread::sched_getcpu();
    let _forwarder = lab.serve(&host.on(&format!("{FORWARD} --lcores {cpu},{cpu}")));
    assert_frames_cross(&lab, &host);
}
