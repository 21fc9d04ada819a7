//! Tests of ports whose links, interfaces and peers change while the forwarder runs.

use std::os::unix::fs::MetadataExt;

use rustix::net::{AddressFamily, SocketAddrUnix, SocketType, connect, socket};
use rustix::process::Signal;

use crate::support::frames::{frame, frames, pcap};
use crate::support::hosts::Host;
use crate::support::{Daemon, Lab, assert_all_delivered, drops, eventually};

fn counter(lab: &Lab, port: &str, name: &str) -> u64 {
    lab.run_json("concise stats --json --control s.sock")["ports"][port][name].as_u64().unwrap()
}

/// Starts testpmd on the device `vdev`.
fn testpmd(lab: &Lab, vdev: &str, flags: &str) -> Daemon {
    let cpu = rustix::thread::sched_getcpu();
    lab.start(&format!(
        "dpdk-testpmd --lcores 0@{cpu},1@{cpu} --no-huge -m 256 --no-shconf --no-pci --no-telemetry --vdev {vdev} \
         -- --total-num-mbufs 8192 --no-mlockall {flags}"
    ))
}

#[test]
fn a_memif_client_finds_its_server_whenever_that_starts_and_however_the_last_one_ended() {
    needs!("dpdk-testpmd");
    let lab = Lab::new();
    let mut client = lab.serve(
        "concise forward --control s.sock --unknown m --hairpin --port m=memif:m.sock,role=client",
    );
    for round in 0..4 {
        let (before, _) =
            (counter(&lab, "m", "rx_packets"), std::fs::remove_file(lab.path("m.sock")));
        let server = testpmd(
            &lab,
            "net_memif0,role=server,socket=$PWD/m.sock,socket-abstract=no",
            "--forward-mode txonly --stats-period 100",
        );
        eventually("frames arrive", || counter(&lab, "m", "rx_packets") > before + 5000);
        if round % 2 == 0 {
            drop(server)
        } else {
            drop(server.stop())
        }
        eventually("the link is down", || client.log().matches("link down").count() == round + 2);
    }
    assert!(client.is_running());
}

#[test]
fn killing_a_memif_peer_under_load_does_not_end_the_forwarder() {
    let lab = Lab::new();
    let forwarder = lab.serve("concise forward --control s.sock --unknown m --hairpin --port m=memif:m.sock --stats-json stats.json");
    for _ in 0..25 {
        let before = counter(&lab, "m", "tx_packets");
        let _peer = lab.start("concise traffic --names 100 --to m --hairpin --window 0 --seconds 60 --port m=memif:m.sock,role=client");
        eventually("frames go round", || counter(&lab, "m", "tx_packets") > before);
    }
    forwarder.stop();
    assert_eq!(lab.json("stats.json")["mbufs_in_use"], 0);
}

#[test]
fn with_a_full_queue_the_counters_add_up_and_every_mbuf_returns() {
    let lab = Lab::new();
    let mut forwarder = lab.serve("concise forward --control s.sock --unknown m --port m=memif:m.sock --stats-json stats.json");
    let peer = lab.serve("concise forward --port m=memif:m.sock,role=client");
    forwarder.await_log("port m: link up");
    peer.signal(Signal::STOP);
    lab.write("in.pcap", pcap(&vec![frame(0x0200_0000_0001, 0, 60); 5000]));
    lab.run("concise port --control s.sock add in=pcap:in=in.pcap");
    eventually("the capture is read", || counter(&lab, "in", "rx_packets") == 5000);
    forwarder.stop();
    let stats = lab.json("stats.json");
    assert_eq!(stats["ports"]["m"]["tx_packets"], 1024);
    assert_eq!(
        (drops(&stats), &stats["mbufs_in_use"]),
        (vec![("tx_full", 5000 - 1024)], &0.into())
    );
}

#[test]
fn a_memif_peer_with_the_wrong_id_or_secret_is_told_so() {
    let lab = Lab::new();
    let mut server = lab.serve("concise forward --port m=memif:m.sock,id=7,secret=open");
    let client = |options| {
        lab.serve(&format!("concise forward --port m=memif:m.sock,role=client,{options}"))
    };
    client("secret=open").await_log("the server has id 7");
    client("id=7,secret=shut").await_log("secret is wrong");
    let _client = client("id=7,secret=open");
    server.await_log("port m: link up");
}

#[test]
fn memif_ports_with_different_ids_share_a_socket() {
    let lab = Lab::new();
    let ports = |options: &str| {
        let port = |(name, id)| format!("--port {name}=memif:m.sock,id={id}{options}");
        [("in", 0), ("a", 1), ("b", 2)].map(port).join(" ")
    };
    lab.run("concise traffic --names 100 --to a,b --write-routes routes.csv");
    let _forwarder = lab.serve(&format!("concise forward --routes routes.csv {}", ports("")));
    // A client that says nothing holds no other up.
    let silent = socket(AddressFamily::UNIX, SocketType::SEQPACKET, None).unwrap();
    connect(&silent, &SocketAddrUnix::new(lab.path("m.sock")).unwrap()).unwrap();
    let traffic = format!("concise traffic --routes routes.csv --json {}", ports(",role=client"));
    assert_all_delivered(&lab.run_json(&traffic));

    for (spec, words) in [
        ("memif:m.sock,id=2,rsize=9", "port b has that device"),
        ("vhost:m.sock", "port in has that device"),
        ("memif:m.sock,id=3,mode=666", "the same group= and mode="),
    ] {
        lab.refused(&format!("concise port add x={spec}"), 1, &[words]);
    }
    lab.run("concise port del in");
    lab.run("concise port add in=memif:m.sock");
    assert_all_delivered(&lab.run_json(&traffic));
    for port in ["in", "a", "b"] {
        assert!(lab.path("m.sock").exists());
        lab.run(&format!("concise port del {port}"));
    }
    assert!(!lab.path("m.sock").exists());
}

#[test]
fn every_queue_of_a_guest_is_served() {
    needs!("dpdk-testpmd");
    for (option, queues) in [("", 1), (",queues=4", 4)] {
        let lab = Lab::new();
        let _forwarder =
            lab.serve(&format!("concise forward --control s.sock --port v=vhost:v.sock{option}"));
        assert_eq!(counter(&lab, "v", "rx_queues"), queues);
        // The guest sends one burst on each of its queues.
        lab.run("mkfifo commands");
        let _guest = testpmd(
            &lab,
            "net_virtio_user0,path=v.sock,queues=4",
            "--forward-mode rxonly --rxq 4 --txq 4 -i 0<>commands",
        );
        eventually("the guest is there", || {
            lab.run("concise port --control s.sock list").contains(" up ")
        });
        lab.write("commands", "set burst 8\nstart tx_first\nstop\n");
        eventually("frames arrive", || counter(&lab, "v", "rx_packets") == 4 * 8);
    }
}

#[test]
fn a_socket_gets_the_group_and_the_mode_that_its_port_names() {
    needs!(root);
    let lab = Lab::new();
    let _forwarder = lab.serve(
        "concise forward --port v=vhost:v.sock,group=daemon --port m=memif:m.sock,group=7,mode=666",
    );
    let access =
        |file| lab.path(file).metadata().map(|file| (file.gid(), file.mode() & 0o777)).unwrap();
    assert_eq!([access("v.sock"), access("m.sock")], [(1, 0o660), (7, 0o666)]);
}

/// The option by which this DPDK's bonding driver takes a member.
pub fn bond_member() -> &'static str {
    if env!("CONCISE_DPDK").contains(" 22.") { "slave" } else { "member" }
}

#[test]
fn a_bond_sends_its_lacpdus_while_no_frame_is_routed_to_it() {
    for other_port in ["null", "vdev:net_null0"] {
        let lab = Lab::new();
        lab.write("member.pcap", "");
        let _forwarder = lab.serve(&format!(
            "concise forward --port other={other_port} --port bond=vdev:net_bonding0,mode=4,{}=net_pcap0 --mbufs 16384 \
             -- --vdev net_pcap0,tx_pcap=member.pcap -m 256",
            bond_member()
        ));
        let is_lacp = |frame: &&Vec<u8>| frame[12..15] == [0x88, 0x09, 1];
        eventually("LACPDUs leave", || {
            frames(&lab.read("member.pcap")).iter().filter(is_lacp).count() >= 2
        });
    }
}

#[test]
fn frames_for_a_link_that_is_down_are_counted_and_captured_as_such() {
    needs!(root, "tshark");
    for (spec, down) in [("iface:near", "near"), ("iface:near", "far"), ("tap:t", "t")] {
        let lab = Lab::new();
        let host = Host::new(&lab);
        host.ip("link add near type veth peer name far");
        ["near", "far"]
            .iter()
            .for_each(|name| drop(host.ip(&format!("link set {name} addrgenmode none up"))));
        lab.write("routes.csv", "02:00:00:00:00:01,x\n02:00:00:00:00:02,x|a\n");
        let mut forwarder = lab.serve(
            &host.on(&format!("concise forward --routes routes.csv --port x={spec} --port a=null")),
        );
        host.ip(&format!("link set dev {down} down"));
        forwarder.await_log("port x: link down");
        let mut capture = lab.start("concise capture --dropped --count 1 -o seen.pcapng");
        capture.await_log("capturing");

        let flow = |source| {
            [&frame(0x0200_0000_0002, 0, 60)[..11], &[source], &[0x88, 0xb5], &[0; 46]].concat()
        };
        lab.write(
            "in.pcap",
            pcap(&(0..20).map(flow).chain([frame(0x0200_0000_0001, 0, 60)]).collect::<Vec<_>>()),
        );
        lab.run("concise port add in=pcap:in=in.pcap");
        capture.finish();
        assert_eq!(
            lab.run("tshark -r seen.pcapng -T fields -e frame.interface_name -e frame.comment"),
            "in\tdropped: link_down\n"
        );
        let stats = lab.run_json("concise stats --json");
        assert_eq!(
            (drops(&stats), &stats["ports"]["x"]["tx_packets"]),
            (vec![("link_down", 1)], &0.into()),
            "{down}"
        );
    }
}

#[test]
fn an_interface_whose_frames_would_be_duplicated_gets_a_warning() {
    needs!(root);
    let lab = Lab::new();
    let host = Host::new(&lab);
    for command in
        ["add br0 type bridge", "add near type veth peer name far", "set near master br0"]
    {
        host.ip(&format!("link {command}"));
    }
    let first = lab.serve(&host.on("concise forward --port a=iface:far"));
    assert!(!first.log().contains("warning"));
    for (interface, words) in [
        ("near", "member of `br0`"),
        ("far", "another forwarder has `far`"),
        ("lo", "comes in again"),
    ] {
        lab.serve(&host.on(&format!("concise forward --port a=iface:{interface}")))
            .await_log(words);
        assert!(
            lab.run(&host.on(&format!("concise doctor --port a=iface:{interface}")))
                .contains(words)
        );
    }
}

#[test]
fn a_port_follows_its_interfaces_mtu_and_name() {
    needs!(root, "ping");
    let lab = Lab::new();
    let [switch, left, right] = [(); 3].map(|()| Host::new(&lab));
    left.plug(1, &switch, "l");
    let mut forwarder = lab.serve(
        &switch.on("concise forward --unknown flood --port left=iface:l --port right=tap:r"),
    );
    switch.ip(&format!("link set dev r netns {}", right.name));
    right.configure("r", 2);
    for change in ["l down", "l name renamed", "renamed mtu 9000 up"] {
        switch.ip(&format!("link set dev {change}"));
    }
    left.ip("link set eth0 mtu 9000");
    right.ip("link set dev r mtu 9000");
    ["left", "right"]
        .iter()
        .for_each(|port| forwarder.await_log(&format!("port {port}: the MTU is now 9000")));
    left.ping("-s 8972 -M do 198.18.0.2");
    left.transfer(&right, "198.18.0.2");
}

#[test]
fn a_tap_counts_the_frames_that_found_its_queue_full() {
    needs!(root, "ping");
    let lab = Lab::new();
    let [switch, guest] = [(); 2].map(|()| Host::new(&lab));
    let forwarder = lab.serve(&switch.on("concise forward --control s.sock --port t=tap:t"));
    switch.ip(&format!("link set dev t txqueuelen 10 netns {}", guest.name));
    guest.configure("t", 1);
    guest.ip("neighbour add 198.18.0.2 lladdr 02:00:00:00:00:02 dev t");
    forwarder.signal(Signal::STOP);
    assert!(!lab.succeeds(&guest.on("ping -c 50 -i 0.002 -W 0.1 198.18.0.2")));
    forwarder.signal(Signal::CONT);
    assert!(counter(&lab, "t", "rx_missed") >= 30);
}
