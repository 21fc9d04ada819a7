//! Tests of adding and removing the ports of a running forwarder.

use std::fs;

use rustix::process::Signal;
use serde_json::Value;

use crate::controller::{controller, converge};
use crate::support::frames::{frame, frames, pcap};
use crate::support::hosts::Host;
use crate::support::{Lab, assert_all_delivered, drops, eventually, memifs};

const HOST: &str = "02:00:00:00:00:01";

/// Each port's name and number.
fn numbers(lab: &Lab) -> String {
    let table = lab.run("concise port list");
    let rows = table
        .lines()
        .skip(1)
        .map(|row| row.split_whitespace().take(2).collect::<Vec<_>>().join("="));
    rows.collect::<Vec<_>>().join(" ")
}

#[test]
fn a_route_and_a_flood_follow_a_port_that_comes_goes_and_returns() {
    let lab = Lab::new();
    let _forwarder = lab.serve("concise forward --port in=memif:in.sock --port a=memif:a.sock");
    let _controller = controller(&lab, "--switch s=run/control.sock");
    converge(&lab);
    lab.write("routes.csv", format!("{HOST},b\n02:00:00:00:00:02,flood\n"));
    lab.refused("concise route --api api.sock load routes.csv", 1, &["no port `b`"]);
    let traffic = format!(
        "concise traffic --routes routes.csv --count 100 --json {}",
        memifs(",role=client")
    );

    lab.run("concise port add b=memif:b.sock");
    eventually("the controller knows the port", || {
        lab.succeeds("concise route --api api.sock load routes.csv")
    });
    assert_eq!(lab.run_json(&traffic)["received"], 150);

    lab.run("concise port del b");
    assert!(!lab.path("b.sock").exists());
    lab.run("concise port add c=null");
    lab.write("one.csv", format!("{HOST},drop\n"));
    lab.run("concise traffic --routes one.csv --count 7 --port in=memif:in.sock,role=client");
    eventually("the frames are counted", || {
        drops(&lab.run_json("concise stats --json")) == [("link_down", 7)]
    });
    assert_eq!(
        lab.run_json("concise status --api api.sock --json")["switches"]["s"]["ports"],
        serde_json::json!(["in", "a", "c"])
    );

    lab.run("concise port add b=memif:b.sock");
    assert_eq!(numbers(&lab), "in=1 a=2 b=3 c=4");
    assert_eq!(lab.run_json(&traffic)["received"], 150);
}

#[test]
fn openflow_clients_hear_of_each_change_and_the_numbers_and_the_id_stay() {
    needs!("ovs-ofctl");
    let lab = Lab::new();
    let _forwarder = lab.serve("concise forward --openflow of.sock --port a=null --port b=null");
    let show = || lab.run("ovs-ofctl -O OpenFlow13 show unix:$PWD/of.sock");
    let before = show();
    let mut monitor = lab
        .start("env OVS_RUNDIR=$PWD ovs-ofctl -v -O OpenFlow13 monitor unix:$PWD/of.sock 128 >&2");
    monitor.await_log("OFPT_GET_CONFIG_REPLY");
    lab.run("concise port add c=null");
    monitor.await_log("ADD: 3(c)");
    lab.run("concise port del a");
    monitor.await_log("DEL: 1(a)");

    let after = show();
    assert_eq!(before.lines().next(), after.lines().next());
    assert!(
        after.contains(" 2(b):") && after.contains(" 3(c):") && !after.contains("(a)"),
        "{after}"
    );
    lab.run(&format!(
        "ovs-ofctl -O OpenFlow13 add-flow unix:$PWD/of.sock dl_dst={HOST},actions=output:3"
    ));
    assert_eq!(lab.run(&format!("concise route get {HOST}")), "c\n");
}

#[test]
fn learning_follows_an_added_port_and_forgets_a_removed_one() {
    needs!(root, "ping");
    let lab = Lab::new();
    let [switch, left, right] = [(); 3].map(|()| Host::new(&lab));
    left.plug(1, &switch, "l");
    right.plug(2, &switch, "r");
    let _forwarder = lab.serve(&switch.on("concise forward --learn --port left=iface:l"));
    lab.run("concise port add right=iface:r");
    left.transfer(&right, "198.18.0.2");
    assert_eq!(lab.run("concise route get 02:00:00:00:00:02"), "right\n");
    lab.run("concise port del right");
    eventually("the station is forgotten", || !lab.succeeds("concise route get 02:00:00:00:00:02"));
}

#[test]
fn added_ports_outlast_a_restart_and_one_that_fails_is_tried_again() {
    let lab = Lab::new();
    let forward = "concise forward --state state --api api.sock --port a=null";
    let forwarder = lab.serve(forward);
    fs::create_dir(lab.path("late")).unwrap();
    for port in ["gone=null", "b=memif:late/b.sock", "c=vhost:c.sock"] {
        lab.run(&format!("concise port add {port}"));
    }
    lab.run("concise port del gone");
    forwarder.stop();
    fs::remove_dir(lab.path("late")).unwrap();

    let mut forwarder = lab.serve(&format!("{forward} --unknown c"));
    forwarder.await_log("port b: cannot listen");
    assert_eq!(numbers(&lab), "a=1 b=3 c=4");
    assert!(lab.run("concise port list").contains("cannot listen") && lab.path("c.sock").exists());
    fs::create_dir(lab.path("late")).unwrap();
    forwarder.await_log("port b: opened");
    assert_eq!(lab.run_json("concise port list --json")["b"]["error"], Value::Null);
}

#[test]
fn a_failed_add_changes_nothing() {
    let lab = Lab::new();
    lab.write("routes.csv", format!("{HOST},a\n"));
    lab.write("kept.pcap", "an earlier capture");
    lab.run("mkfifo pipe");
    let forwarder =
        lab.serve("concise forward --state state --routes routes.csv --port a=memif:a.sock");
    // Without hugepages, a device of an unknown driver is refused before DPDK is asked for it.
    let has_hugepages = forwarder.log().contains("using hugepages");
    let unknown_driver = if has_hugepages { "net_nonesuch0" } else { "uses hugepages" };
    lab.run("concise port add b=null");
    let all = || {
        (numbers(&lab), ["state/ports.json", "routes.csv", "kept.pcap"].map(|file| lab.read(file)))
    };
    let before = all();
    for (command, words) in [
        ("add a=null", "already a port"),
        ("add x=memif:a.sock", "port a has that device"),
        ("add x=memif:x.sock,bsize=huge", "bsize="),
        ("add x=vhost:x.sock,group=no-such-group", "no group"),
        ("add x=iface:nonesuch0", "no interface"),
        ("add x=vdev:net_pcap0,rx_pcap=missing.pcap", "net_pcap0"),
        ("add x=vdev:net_nonesuch0", unknown_driver),
        ("add x=pci:fe:1f.7", "port x"),
        ("add x=pcap:in=missing.pcap,out=kept.pcap", "missing.pcap"),
        ("add x=pcap:out=routes.csv", "would overwrite"),
        ("add x=pcap:out=pipe", "ordinary file"),
        ("del x", "the ports are a, b"),
    ] {
        lab.refused(&format!("concise port {command}"), 1, &[words]);
        assert!(all() == before, "{command}");
    }
}

#[test]
fn ports_are_changed_over_tcp_only_if_a_flag_allows_it() {
    let lab = Lab::new();
    for (flag, is_allowed) in [("", false), ("--remote-ports", true)] {
        let forwarder = lab.serve(&format!(
            "concise forward --port a=null --control 127.0.0.1:0 --insecure {flag}"
        ));
        let port = format!(
            "concise port --insecure --control {}",
            crate::tls::address(&forwarder, "control")
        );
        assert_eq!(
            [lab.succeeds(&format!("{port} add b=null")), lab.succeeds(&format!("{port} del a"))],
            [is_allowed; 2]
        );
        assert_eq!(lab.run(&format!("{port} list")).contains("\nb "), is_allowed);
    }
}

#[test]
fn an_added_capture_never_ends_the_forwarder() {
    let lab = Lab::new();
    let sent: Vec<_> = (0..3).map(|serial| frame(0xffff_ffff_ffff, serial, 60)).collect();
    lab.write("whole.pcap", pcap(&sent));
    lab.write("cut.pcap", pcap(&sent).split_last().unwrap().1);
    let mut forwarder = lab.serve("concise forward --port out=pcap:out=out.pcap");
    lab.run("concise port add whole=pcap:in=whole.pcap");
    eventually("the capture is read", || frames(&lab.read("out.pcap")) == sent);
    lab.run("concise port add cut=pcap:in=cut.pcap");
    forwarder.await_log("cut short or damaged at frame 3");
    eventually("its whole frames are sent", || frames(&lab.read("out.pcap")).len() == 5);
    forwarder.stop();
}

#[test]
fn a_device_that_asks_for_a_reset_is_closed_and_opened_again() {
    if !cfg!(debug_assertions) {
        return crate::support::skipped("needs a debug build");
    }
    let lab = Lab::new();
    let mut forwarder = lab.serve("env CONCISE_PANIC=reset concise forward --port in=vdev:net_null0 --port a=null --stats-json stats.json");
    forwarder.await_log("port in: its device asks to be reset");
    forwarder.await_log("port in: opened");
    eventually("it receives again", || {
        lab.run_json("concise stats --json")["ports"]["in"]["rx_packets"] != 0
    });
    forwarder.stop();
    assert_eq!(lab.json("stats.json")["mbufs_in_use"], 0);
}

/// `CONCISE_ROUNDS` gives the number of rounds, which `scripts/soak` raises.
#[test]
fn each_kind_of_port_comes_and_goes_under_traffic_and_leaks_nothing() {
    needs!(root);
    let rounds: usize =
        std::env::var("CONCISE_ROUNDS").map_or(20, |rounds| rounds.parse().unwrap());
    let lab = Lab::new();
    let host = Host::new(&lab);
    // Otherwise each new TAP device would add multicast frames to the traffic that is checked.
    host.silence_new_devices();
    for pair in ["near type veth peer name far", "quick type veth peer name distant"] {
        host.ip(&format!("link add {pair}"));
    }
    ["near", "far", "quick", "distant"]
        .iter()
        .for_each(|name| drop(host.ip(&format!("link set {name} addrgenmode none up"))));
    lab.write("in.pcap", pcap(&[frame(0x0600_0000_0001, 0, 60)]));
    lab.run("concise traffic --names 1000 --to a,b,flood --write-routes routes.csv");
    let cpu = rustix::thread::sched_getcpu();
    let forwarder = lab.serve(&host.on(&format!(
        "concise forward --routes routes.csv --cell-bits 32 --lcores {cpu},{cpu} --stats-json stats.json {}",
        memifs("")
    )));
    let mut traffic = lab.start(&format!(
        "concise traffic --routes routes.csv --seconds 3000 --rate 20000 --json {}",
        memifs(",role=client")
    ));
    traffic.await_log("sending to");

    let kinds = [
        "null",
        "iface:near",
        "xdp:quick",
        "tap:t",
        "memif:x.sock",
        "vhost:x.sock",
        "pcap:in=in.pcap,out=out.pcap",
        "vdev:net_af_packet0,iface=near",
    ];
    let kinds = kinds.into_iter().filter(|kind| !kind.starts_with("xdp") || crate::xdp::has_xdp());
    let cycle = |times| {
        for kind in kinds.clone().cycle().take(times * kinds.clone().count()) {
            lab.run(&format!("sh -ec 'concise port add x={kind}; concise port del x'"));
        }
        forwarder.footprint()
    };
    let (descriptors, kilobytes) = cycle(5);
    let after = cycle(rounds);
    println!("after 5 rounds: {:?}; after {rounds} more: {after:?}", (descriptors, kilobytes));
    eventually("the descriptors are closed", || forwarder.footprint().0 <= descriptors);
    eventually("the memory is freed", || forwarder.footprint().1 < kilobytes + 8000);

    traffic.signal(Signal::INT);
    assert_all_delivered(&serde_json::from_str(&traffic.finish()).unwrap());
    forwarder.stop();
    assert_eq!(lab.json("stats.json")["mbufs_in_use"], 0);
}

#[test]
fn a_device_that_got_the_descriptor_of_a_vhost_port_can_be_added_again() {
    needs!(root);
    let lab = Lab::new();
    let host = Host::new(&lab);
    // A frame from the TAP device would end the stale poll early.
    host.silence_new_devices();
    let forwarder = lab.serve(&host.on("concise forward --port a=vhost:a.sock"));
    // DPDK's thread takes up the new socket's descriptor within a second, and finds the TAP device.
    lab.run(
        "sh -ec 'concise port add x=vhost:x.sock; concise port del x; \
         concise port add x=tap:t; sleep 1; concise port del x; concise port add x=tap:t'",
    );
    forwarder.stop();
}

#[test]
fn a_device_that_another_port_has_is_refused_and_goes_on_working() {
    let lab = Lab::new();
    let forwarder = lab.serve(&format!(
        "concise forward --unknown flood --port a=null --mbufs 16384 \
         --port bond=vdev:net_bonding0,mode=0,{}=net_null1 -- --vdev net_null1 -m 256",
        crate::links::bond_member()
    ));
    for device in ["net_null_port0", "net_null1"] {
        lab.refused(&format!("concise port add x=vdev:{device}"), 1, &["belongs to another port"]);
    }
    let sent = || lab.run_json("concise stats --json")["ports"]["a"]["tx_packets"].as_u64();
    let before = sent();
    eventually("frames still cross", || sent() > before);
    forwarder.stop();
}
