//! Tests of a learning switch on a network whose stations move, loop and vanish.

use rustix::process::Signal;

use crate::controller::controller;
use crate::support::frames::{Frame, frame, pcap};
use crate::support::hosts::Host;
use crate::support::{Lab, drops, eventually};

const BROADCAST: u64 = 0xffff_ffff_ffff;

/// A frame to `dst` from the station 02:00:00:00:00:N.
fn from(station: u8, dst: u64) -> Frame {
    let frame = frame(dst, 0, 60);
    [&frame[..6], &[2, 0, 0, 0, 0, station], &frame[12..]].concat()
}

/// Adds a port, by which `frames` come in. Returns once they have.
fn send(lab: &Lab, port: &str, frames: &[Frame], flags: &str) {
    lab.write(&format!("{port}.pcap"), pcap(frames));
    lab.run(&format!("concise port add {port}=pcap:in={port}.pcap {flags}"));
    eventually("the frames are in", || {
        lab.run_json("concise stats --json")["ports"][port]["rx_packets"] == frames.len()
    });
}

fn learned(lab: &Lab, api: &str) -> Vec<String> {
    let mut rows: Vec<_> = lab
        .run(&format!("concise route {api} list --learned"))
        .lines()
        .skip(1)
        .map(String::from)
        .collect();
    rows.sort();
    rows
}

/// Sends a frame in by the far end of the veth of `port`.
fn speak(lab: &Lab, host: &Host, port: &str, frame: Frame) {
    lab.write("frame", frame);
    lab.run(&host.on(&format!("socat -u FILE:frame INTERFACE:far-{port}")));
}

/// A host with a veth for each of the ports `a`, `b` and `c`, and the flags for those ports.
fn wired(lab: &Lab) -> (Host<'_>, &'static str) {
    let host = Host::new(lab);
    for port in ["a", "b", "c"] {
        host.ip(&format!("link add name {port} type veth peer name far-{port}"));
        ["", "far-"].iter().for_each(|end| {
            drop(host.ip(&format!("link set dev {end}{port} addrgenmode none up")))
        });
    }
    (host, "--port a=iface:a --port b=iface:b --port c=iface:c")
}

#[test]
fn a_station_is_found_where_it_spoke_last_although_the_table_lags() {
    needs!(root, "socat");
    let lab = Lab::new();
    let (host, ports) = wired(&lab);
    let _forwarder =
        lab.serve(&host.on(&format!("concise forward --control s.sock --unknown flood {ports}")));
    let mut running = controller(&lab, "--learn --switch s=s.sock --metrics metrics.sock");
    let is_on = |station: u8, port| {
        learned(&lab, "--api api.sock").contains(&format!("02:00:00:00:00:0{station},{port}"))
    };
    eventually("the first station is learned", || {
        speak(&lab, &host, "a", from(1, BROADCAST));
        is_on(1, "a")
    });
    // The first station is in the table, and the second is not. The third marks the end.
    running.signal(Signal::STOP);
    for (station, port) in [(1, "b"), (2, "a"), (1, "a"), (2, "b"), (2, "a"), (3, "c")] {
        speak(&lab, &host, port, from(station, BROADCAST));
    }
    running.signal(Signal::CONT);
    eventually("all are found", || is_on(3, "c") && is_on(1, "a") && is_on(2, "a"));
    running.await_log("station 02:00:00:00:00:01 flaps between ports b and a");
    assert!(
        lab.run("curl -sS --unix-socket metrics.sock http://x/metrics")
            .contains("concise_switch_station_flaps_total{switch=\"s\"} ")
    );
    assert!(
        lab.run_json("concise status --api api.sock --json")["switches"]["s"]["station_flaps"] != 0
    );
}

#[test]
fn a_frame_that_is_dropped_on_its_way_in_teaches_nothing() {
    let lab = Lab::new();
    let _forwarder = lab.serve("concise forward --learn --mtu 1500 --port a=null --access a=10");
    let tagged = |station, len: usize| {
        [&from(station, BROADCAST)[..12], &[0x81, 0, 0, 20], &[0; 48]].concat()[..len].to_vec()
    };
    let too_big = [from(4, BROADCAST), vec![0; 1500]].concat();
    send(
        &lab,
        "in",
        &[from(1, 0x0180_c200_000e), tagged(2, 64), tagged(3, 16), too_big, from(5, BROADCAST)],
        "--access 10",
    );
    eventually("the last is learned", || !learned(&lab, "").is_empty());
    assert_eq!(learned(&lab, ""), ["10,02:00:00:00:00:05,in"]);
}

#[test]
fn stations_are_learned_for_each_vlan_and_flushed_by_vlan_by_port_or_all() {
    let lab = Lab::new();
    let _forwarder = lab.serve("concise forward --learn --port a=null --trunk a=10,20");
    lab.run("concise route set 10,02:00:00:00:00:09 a");
    for (port, station, vlan) in [("p", 1, 10), ("q", 1, 20), ("r", 2, 10), ("s", 3, 10)] {
        send(&lab, port, &[from(station, BROADCAST)], &format!("--access {vlan}"));
    }
    eventually("all are learned", || learned(&lab, "").len() == 4);
    for (flags, left) in
        [("--vlan 20 --port p", "pqrs"), ("--vlan 20", "prs"), ("--port r", "ps"), ("", "")]
    {
        lab.run(&format!("concise route flush {flags}"));
        let mut ports: Vec<_> =
            learned(&lab, "").iter().filter_map(|row| row.chars().last()).collect();
        ports.sort();
        assert_eq!(String::from_iter(ports), left);
    }
    assert_eq!(lab.run("concise route get 10,02:00:00:00:00:09"), "a\n");
    lab.refused("concise route flush --port z", 1, &["no port `z`"]);
}

#[test]
fn without_its_controller_a_forwarder_floods_for_a_station_whose_link_is_down() {
    needs!(root, "socat");
    let lab = Lab::new();
    let (host, ports) = wired(&lab);
    let start =
        || lab.serve(&host.on(&format!("concise forward --control s.sock --state s {ports}")));
    let (mut forwarder, mut running) = (start(), controller(&lab, "--learn --switch s=s.sock"));
    running.await_log("start the forwarder with --unknown flood");
    let stats = || lab.run_json("concise stats --json --control s.sock");
    eventually("the station is learned", || {
        speak(&lab, &host, "a", from(1, 0x0200_0000_0009));
        stats()["table"]["names"] == 1
    });
    running.stop();
    host.ip("link set dev far-a down");
    for _ in 0..2 {
        forwarder.await_log("port a: link down");
        speak(&lab, &host, "b", from(2, 0x0200_0000_0001));
        eventually("the frame is flooded", || stats()["ports"]["c"]["tx_packets"] == 1);
        forwarder.stop();
        forwarder = start();
    }
}

#[test]
fn each_port_may_flood_up_to_the_limit_and_routed_frames_do_not_count() {
    let lab = Lab::new();
    lab.write("routes.csv", "02:00:00:00:00:01,out\n");
    lab.write(
        "in.pcap",
        pcap(&vec![[from(2, BROADCAST), from(2, 0x0200_0000_0001)]; 500].concat()),
    );
    lab.run("concise forward --routes routes.csv --flood-limit 100 --port a=pcap:in=in.pcap --port b=pcap:in=in.pcap --port out=null --stats-json stats.json");
    let stats = lab.json("stats.json");
    let [("flood_limit", dropped)] = drops(&stats)[..] else { panic!("{stats}") };
    // The ports earn more credit while the run lasts.
    let earned = (200.0 * stats["seconds"].as_f64().unwrap()) as u64;
    assert!((800u64.saturating_sub(earned + 2)..=800).contains(&dropped), "{stats}");
    assert_eq!(stats["ports"]["out"]["tx_packets"], 2000 - dropped);
}

#[test]
fn the_copy_of_a_flood_that_finds_its_port_full_is_counted_for_that_port() {
    let lab = Lab::new();
    let mut forwarder = lab.serve("concise forward --port full=memif:m.sock --port free=null");
    let peer = lab.serve("concise forward --control peer.sock --port m=memif:m.sock,role=client");
    forwarder.await_log("port full: link up");
    peer.signal(Signal::STOP);
    send(&lab, "in", &vec![from(1, BROADCAST); 2000], "");
    let lost = |port| lab.run_json("concise stats --json")["ports"][port]["tx_dropped"].take();
    eventually("the copies are counted", || lost("full") == 2000 - 1024);
    assert_eq!((lost("free"), drops(&lab.run_json("concise stats --json")).len()), (0.into(), 0));
}
