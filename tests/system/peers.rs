//! Tests with other DPDK programs at the far end of `vhost:` and `memif:` ports.

use std::io::Write;

use rustix::process::Signal;
use serde_json::Value;

use crate::support::frames::{frame, frames, pcap};
use crate::support::{Lab, assert_all_delivered, drops, eventually, memifs, total};

/// testpmd sends a capture into the forwarder, which hands it back through a second link.
fn through_testpmd(kind: &str, device: impl Fn(usize, &str) -> String) {
    let lab = Lab::new();
    let input: Vec<_> =
        (0..100).map(|serial| frame(0x0200_0000_0001, serial, 60 + 14 * serial as usize)).collect();
    lab.write("in.pcap", pcap(&input));
    lab.write("routes.csv", "02:00:00:00:00:01,out\n");
    let mut forwarder =
        lab.serve(&format!("concise forward --routes routes.csv --port in={kind}:in.sock --port out={kind}:out.sock --stats-json stats.json"));

    let devices = [
        "net_pcap0,rx_pcap=in.pcap".into(),
        device(0, "in.sock"),
        device(1, "out.sock"),
        "net_pcap1,tx_pcap=out.pcap".into(),
    ];
    let (devices, cpu) = (
        devices.map(|device| format!("--vdev {device}")).join(" "),
        rustix::thread::sched_getcpu(),
    );
    lab.run("mkfifo commands");
    let testpmd = lab.start(&format!(
        "dpdk-testpmd --lcores 0@{cpu},1@{cpu} --no-huge -m 256 --no-shconf --no-pci --no-telemetry {devices} \
         -- -i --total-num-mbufs 8192 --no-flush-rx --no-mlockall 0<>commands"
    ));
    forwarder.await_log("port in: link up");
    forwarder.await_log("port out: link up");
    lab.write("commands", "start\n");
    eventually("the frames are back", || frames(&lab.read("out.pcap")).len() >= input.len());
    lab.write("commands", "quit\n");
    testpmd.finish();
    forwarder.stop();
    assert_eq!(frames(&lab.read("out.pcap")), input);
    assert_eq!(lab.json("stats.json")["mbufs_in_use"], 0);
}

#[test]
fn frames_cross_vhost_with_testpmd() {
    needs!("dpdk-testpmd");
    through_testpmd("vhost", |index, path| format!("net_virtio_user{index},path={path}"));
}

#[test]
fn frames_cross_memif_with_testpmd() {
    needs!("dpdk-testpmd");
    through_testpmd("memif", |index, path| {
        format!("net_memif{index},role=client,socket=$PWD/{path},socket-abstract=no")
    });
}

#[test]
fn traffic_confirms_right_routes_and_exposes_wrong_ones() {
    let lab = Lab::new();
    lab.run("concise traffic --names 10000 --to a,b,drop,flood --write-routes routes.csv");
    let forwarder = lab.serve(&format!(
        "concise forward --routes routes.csv {} --mtu 9000 --stats-json stats.json",
        memifs(",bsize=9022")
    ));
    let traffic =
        format!("concise traffic {} --json --mtu 9000", memifs(",role=client,bsize=9022"));

    // Each run connects to the forwarder as a new memif peer.
    for size in ["64", "imix", "9018 --window 64"] {
        let report =
            lab.run_json(&format!("{traffic} --routes routes.csv --count 40000 --size {size}"));
        assert_all_delivered(&report);
        assert_eq!([&report["sent"], &report["received"]], [40_000; 2]);
    }
    lab.refused(
        &format!("{traffic} --names 100 --to b,a,drop,flood > wrong.json"),
        1,
        &["should not have"],
    );
    assert_eq!(
        [&lab.json("wrong.json")["misdelivered"], &lab.json("wrong.json")["lost"]],
        [50, 50]
    );

    forwarder.signal(Signal::INT);
    forwarder.finish();
    let stats = lab.json("stats.json");
    assert_eq!((total(&stats, "rx_packets"), drops(&stats)), (120_100, vec![("action", 30_025)]));
    assert!(!lab.path("a.sock").exists());
}

#[test]
fn a_frame_that_outgrows_memifs_buffers_is_dropped_and_spoils_no_other() {
    let lab = Lab::new();
    let sent: Vec<_> = (0..4000).map(|at| frame(2, at, if at < 512 { 3000 } else { 60 })).collect();
    lab.write("in.pcap", pcap(&sent));
    lab.run("mkfifo in.fifo");
    let _far = lab.serve(
        "concise forward --unknown out --port m=memif:m.sock --port out=pcap:out=out.pcap --mtu 9000 \
         --control far.sock",
    );
    let mut near = lab.start(
        "concise forward --unknown m --port in=pcap:in=in.fifo --port m=memif:m.sock,role=client --mtu 9000 \
         --control near.sock --stats-json stats.json",
    );
    let mut fifo = std::fs::File::create(lab.path("in.fifo")).unwrap();
    fifo.write_all(&pcap(&[])).unwrap();
    near.await_log("bsize=9022");
    near.await_log("forwarding between");
    // Each end notices the link in its own time, and the sender drops frames until it has.
    for end in ["near", "far"] {
        let stats = format!("concise stats --json --control {end}.sock");
        eventually("the link is up", || lab.run_json(&stats)["ports"]["m"]["link_up"] == true);
    }
    fifo.write_all(&lab.read("in.pcap")[24..]).unwrap();
    drop(fifo);
    eventually("the last has come", || frames(&lab.read("out.pcap")).last() == sent.last());
    near.stop();
    assert!(frames(&lab.read("out.pcap")).iter().all(|frame| frame.len() == 60));
    assert!(drops(&lab.json("stats.json")).contains(&("too_big", 512)));
}

#[test]
fn a_device_with_rss_gets_a_queue_for_each_lcore() {
    let lab = Lab::new();
    lab.write("routes.csv", "");
    let cpu = rustix::thread::sched_getcpu();
    // net_null0 generates frames without end. The memif port has one queue, and no peer to empty
    // it.
    lab.run(&format!(
        "concise forward --routes routes.csv --unknown flood --lcores {cpu},{cpu} --seconds 1 --stats-json stats.json \
         --port in=vdev:net_null0 --port out=null --port full=memif:full.sock"
    ));
    let stats = lab.json("stats.json");
    assert!(total(&stats, "rx_packets") > 0);
    assert_eq!(total(&stats, "rx_packets"), total(&stats, "tx_packets"));
    assert_eq!((drops(&stats), &stats["mbufs_in_use"]), (vec![], &Value::from(0)));
    assert_eq!(stats["ports"]["in"]["rx_queues"], 2);
}

#[test]
fn a_live_socket_is_refused_and_a_dead_forwarders_is_taken_over() {
    let lab = Lab::new();
    lab.write("routes.csv", "");
    let line = "concise forward --routes routes.csv --port v=vhost:v.sock --port m=memif:m.sock";
    let first = lab.serve(line);
    lab.refused(line, 1, &["v.sock is in use"]);
    drop(first);
    lab.serve(line).stop();
}

#[test]
fn traffic_crosses_by_every_kind_of_name_and_action() {
    let kinds = [
        "vlan,eth_dst",
        "ip_dst",
        "flow",
        "openflow",
        "vni",
        "ip_dst,teid",
        "mpls_label",
        "ndn",
        "bytes:42:8",
    ];
    for fields in kinds {
        let lab = Lab::new();
        lab.run(&format!("concise traffic --names 3000 --match {fields} --to 'a,b,a+b,a|b*3,in via 2:0:0:0:0:9' --write-routes routes.csv"));
        let _forwarder = lab
            .serve(&format!("concise forward --routes routes.csv --no-name drop {}", memifs("")));
        let report = lab.run_json(&format!(
            "concise traffic --routes routes.csv --json {}",
            memifs(",role=client")
        ));
        assert_all_delivered(&report);
        assert_eq!(report["received"], 3600, "{fields}");
    }
}

#[test]
fn bench_checks_its_candidates_and_reports_each() {
    let report = Lab::new().run_json("concise bench --names 5000 --json");
    let run = &report["runs"][0];
    for candidate in ["othello", "two reads", "hashbrown", "rte_hash", "rte_efd"] {
        assert!(
            run["lookups"][candidate]["rate"]["median"].is_f64()
                && run["lookups"][candidate]["wrong"] == 0.0,
            "{report}"
        );
    }
    assert!(run["forwarding"]["rte_hash"]["ratio"]["median"].is_f64());
}
