//! Tests of controllers that fail over on etcd, with one failure in each.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use rustix::process::Signal;

use crate::controller::forwarder;
use crate::observing::scrape;
use crate::support::etcd::{APIS, Etcd, leader};
use crate::support::relay::Link;
use crate::support::{Lab, assert_all_delivered, eventually, memifs};

const HOST: &str = "02:00:00:00:00:01";

#[test]
fn a_standby_takes_over_while_frames_learning_and_openflow_go_on() {
    needs!("etcd", "curl", "ovs-ofctl");
    let lab = Lab::new();
    let etcd = Etcd::start(&lab, 1, "");
    lab.run("concise traffic --names 1000 --to a,b --write-routes routes.csv");
    let switch =
        lab.serve(&format!("concise forward --control s.sock --unknown flood {}", memifs("")));
    let controllers = etcd.controllers(
        "--switch s=s.sock --routes routes.csv --learn --openflow of{at}.sock --metrics m{at}.sock",
    );
    assert_eq!(leader(&lab), 0);
    let ofctl = |at: usize, verb: &str, rest: &str| {
        lab.run(&format!("ovs-ofctl -O OpenFlow13 {verb} unix:$PWD/of{at}.sock {rest}"))
    };
    let datapath = |at| ofctl(at, "show", "").lines().next().unwrap().to_owned();
    let first_datapath = datapath(0);
    ofctl(0, "add-flow", "cookie=7,dl_dst=0a:00:00:00:00:01,actions=output:2");

    lab.refused(&format!("concise route --api c1.sock set {HOST} a"), 1, &["standby", "c0.sock"]);
    lab.refused("concise route --api c1.sock load routes.csv", 1, &["standby"]);
    let health = |at: usize| {
        lab.succeeds(&format!("curl -fsS --unix-socket c{at}.sock http://localhost/v1/health"))
    };
    assert_eq!([0, 1, 2].map(health), [true, false, false]);
    assert!(scrape(&lab, "m1.sock").contains("concise_cluster_leads 0"));
    let listing = lab.run(&format!("concise route {APIS} list"));
    eventually("a standby has the routes", || {
        lab.run("concise route --api c2.sock list") == listing
    });
    let mut read = lab.start("concise status --api c2.sock");
    read.await_log("may be stale");
    assert!(read.finish().contains("/c0.sock"));

    let mut traffic = lab.start(&format!(
        "concise traffic --routes routes.csv --rate 2000 --seconds 300 --json {}",
        memifs(",role=client")
    ));
    traffic.await_log("sending to");
    let key = "k".repeat(129);
    lab.refused(&format!("concise route {APIS} --idempotency-key {key} del {HOST}"), 1, &["128"]);
    let delete = format!("concise route {APIS} --idempotency-key once del 0a:00:00:00:00:02");
    lab.run(&format!("concise route {APIS} set 0a:00:00:00:00:02 a"));
    assert!(lab.run(&delete).contains("1 removed"));
    controllers[0].signal(Signal::KILL);
    assert!(lab.run(&format!("concise route {APIS} set 0a:00:00:00:00:02 b")).contains("1 added"));
    assert!(lab.run(&delete).contains("1 removed"), "a repeat gets the first answer");
    assert_eq!(lab.run(&format!("concise route {APIS} get 0a:00:00:00:00:02")), "b\n");

    let other = format!("concise route {APIS} --idempotency-key once del {HOST}");
    lab.refused(&other, 1, &["was used for another request"]);
    let log = lab.run(&format!("concise route {APIS} log"));
    assert!(log.lines().count() == 5 && log.contains("OpenFlow"), "{log}");

    let next = leader(&lab);
    assert_eq!(datapath(next), first_datapath);
    assert!(ofctl(next, "dump-flows", "dl_dst=0a:00:00:00:00:01").contains("cookie=0x7"));
    eventually("the new leader learns", || {
        lab.run(&format!("concise route {APIS} list --learned")).lines().count() > 1
    });
    assert_all_delivered(&serde_json::from_str(&traffic.stop()).unwrap());
    assert!(!switch.log().contains("held back"));
}

#[test]
fn a_leader_that_was_frozen_changes_nothing_and_stands_by() {
    needs!("etcd");
    let lab = Lab::new();
    let (etcd, _switch) = (Etcd::start(&lab, 1, ""), forwarder(&lab, "s"));
    let mut controllers = etcd.controllers("--switch s=s.sock");
    leader(&lab);
    lab.run(&format!("concise route {APIS} set {HOST} a"));
    controllers[0].signal(Signal::STOP);
    // The second request would change nothing in the routes that the frozen leader has.
    let late = ["drop", "a"]
        .map(|action| lab.start(&format!("concise route --api c0.sock set {HOST} {action}")));
    lab.run(&format!("concise route {APIS} set {HOST} b"));
    // The frozen leader's connection is still open, so only the higher epoch lets the next one in.
    let next = leader(&lab);
    assert!(!controllers[next].log().contains("another controller"));
    // The log that the frozen leader knows is deleted and compacted.
    (0..25).for_each(|host| {
        drop(lab.run(&format!("concise route {APIS} set 0600000000{host:02x} a")))
    });

    controllers[0].signal(Signal::CONT);
    late.into_iter().for_each(|late| late.fail(1, &[]));
    controllers[0].await_log("the leader is");
    assert_eq!(lab.run(&format!("concise lookup s {HOST}")), "b\n");
    let listing = lab.run(&format!("concise route {APIS} list"));
    eventually("the former leader has the new one's routes", || {
        lab.run("concise route --api c0.sock list") == listing
    });
}

#[test]
fn a_leader_that_is_cut_off_stops_answering_before_the_next_one_starts() {
    needs!("etcd", "curl");
    let lab = Lab::new();
    let mut etcd = Etcd::start(&lab, 1, "");
    let links = etcd.links();
    let controllers = etcd.controllers("--switch s=s.sock");
    controllers[0].signal(Signal::STOP);
    links[0].cut([true; 2]);
    lab.run(&format!("concise route --api c1.sock --api c2.sock set {HOST} a"));
    controllers[0].signal(Signal::CONT);
    for path in ["health", &format!("routes/{HOST}")] {
        let answer = lab.run(&format!("curl -si --unix-socket c0.sock http://localhost/v1/{path}"));
        assert!(answer.starts_with("HTTP/1.1 503") || answer.contains("concise-stale"), "{answer}");
    }
}

#[test]
fn a_long_log_is_read_over_a_slow_link() {
    needs!("etcd");
    let lab = Lab::new();
    let etcd = Etcd::start(&lab, 1, "");
    let flags = "--api c.sock --switch s=s.sock --history 0";
    let mut first = lab.start(&format!("concise controller --etcd {} {flags}", etcd.urls()));
    first.await_log("leading the cluster");
    // These commits add up to more than the link carries in a third of the lease.
    for _ in 0..120 {
        let rows = (0..1800).map(|_| format!("06{:010x},a\n", fastrand::u64(..1 << 40)));
        lab.write("routes.csv", String::from_iter(rows));
        lab.run("concise route --api c.sock load routes.csv");
    }
    first.stop();
    let url = Link::default().relay(&etcd.urls(), 1e6);
    lab.start(&format!("concise controller --etcd {url} {flags}")).await_log("leading the cluster");
}

#[test]
fn a_user_works_before_and_after_authentication_is_enabled() {
    needs!("etcd", "etcdctl");
    let lab = Lab::new();
    let etcd = Etcd::start(&lab, 1, "");
    lab.write("password", "secret");
    let mut leader =
        etcd.controller(0, "--switch s=s.sock --etcd-user root --etcd-password-file password");
    leader.await_log("leading the cluster");
    etcd.ctl("user add root:secret");
    etcd.ctl("auth enable");
    eventually("a change is made", || {
        lab.succeeds(&format!("concise route --api c0.sock set {HOST} a"))
    });
}

#[test]
fn without_a_quorum_changes_are_refused_and_reads_are_marked_until_it_returns() {
    needs!("etcd");
    let lab = Lab::new();
    let (mut etcd, _switch) = (Etcd::start(&lab, 3, ""), forwarder(&lab, "s"));
    let mut controllers = etcd.controllers("--switch s=s.sock");
    etcd.members[0].signal(Signal::KILL);
    lab.run(&format!("concise route {APIS} set {HOST} a"));
    leader(&lab);
    eventually("each standby has read the change", || {
        (0..3).all(|at| lab.succeeds(&format!("concise route --api c{at}.sock get {HOST}")))
    });
    etcd.members[1].signal(Signal::KILL);
    etcd.members[1].wait();

    lab.refused(&format!("concise route {APIS} set {HOST} b"), 1, &["etcd is not available"]);
    controllers.iter_mut().for_each(|controller| controller.await_log("no quorum"));
    let mut read = lab.start(&format!("concise route {APIS} get {HOST}"));
    read.await_log("may be stale: etcd is not available");
    assert_eq!(read.finish(), "a\n");
    let missing = format!("concise route {APIS} get 0a:00:00:00:00:09");
    lab.refused(&missing, 1, &["may be stale", "no route"]);

    etcd.members[0] = etcd.member(0);
    leader(&lab);
    assert!(lab.run(&format!("concise route {APIS} set {HOST} b")).contains("1 changed"));
}

/// Passes one connection on. Once a request has held `trigger`, answers are lost while `is_deaf`.
fn relay(mut client: TcpStream, mut server: TcpStream, trigger: &[u8], is_deaf: &AtomicBool) {
    let (mut to_client, mut from_server) =
        (client.try_clone().unwrap(), server.try_clone().unwrap());
    thread::scope(|scope| {
        scope.spawn(move || {
            let mut bytes = [0; 4096];
            while let Ok(len @ 1..) = from_server.read(&mut bytes)
                && (is_deaf.load(Relaxed) || to_client.write_all(&bytes[..len]).is_ok())
            {
            }
        });
        let mut bytes = [0; 4096];
        while let Ok(len @ 1..) = client.read(&mut bytes) {
            is_deaf
                .fetch_or(bytes[..len].windows(trigger.len()).any(|some| some == trigger), Relaxed);
            let _ = server.write_all(&bytes[..len]);
        }
        let _ = server.shutdown(std::net::Shutdown::Both);
    });
}

#[test]
fn a_change_whose_answer_is_lost_is_reported_as_such_and_is_made_once() {
    needs!("etcd");
    // The flag carries no other data, so every access is relaxed.
    static IS_DEAF: AtomicBool = AtomicBool::new(false);
    let lab = Lab::new();
    let (etcd, listener) = (Etcd::start(&lab, 1, ""), TcpListener::bind("127.0.0.1:0").unwrap());
    let (relayed, member) = (listener.local_addr().unwrap(), format!("{}:12379", etcd.host(0)));
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let Ok(server) = TcpStream::connect(&member) else { return };
            thread::spawn(|| relay(client, server, b"the-lost-one", &IS_DEAF));
        }
    });
    let mut controller = lab.start(&format!(
        "concise controller --etcd http://{relayed} --api c0.sock --switch s=s.sock"
    ));
    controller.await_log("leading the cluster");

    let set = format!("concise route --api c0.sock set {HOST} a --idempotency-key the-lost-one");
    lab.refused(&set, 3, &["not known whether", "--idempotency-key the-lost-one"]);
    lab.refused(&set, 3, &["not known whether"]);
    IS_DEAF.store(false, Relaxed);
    eventually("it leads again", || controller.log().matches("leading the cluster").count() == 2);
    assert!(lab.run(&format!("concise route --api c0.sock set {HOST} b")).contains("1 changed"));
    assert!(lab.run(&set).contains("1 added"));
    assert_eq!(lab.run(&format!("concise route --api c0.sock get {HOST}")), "b\n");
}

#[test]
fn at_the_space_quota_changes_are_refused_until_there_is_room() {
    needs!("etcd", "etcdctl");
    let lab = Lab::new();
    // etcd measures its file once for each batch, so the writes of one batch can exceed the quota.
    let etcd = Etcd::start(&lab, 1, "--quota-backend-bytes 8000000 --backend-batch-limit 1");
    let [first, mut second, _] = etcd.controllers("--switch s=s.sock");
    let set = format!("concise route {APIS} set {HOST} a");
    lab.write("filler", vec![b'x'; 500_000]);
    let fill =
        |key| lab.succeeds(&format!("etcdctl --endpoints {} put other/{key} <filler", etcd.urls()));
    assert!((0..6).all(fill));
    // These must not fit even after the controller has defragmented etcd.
    lab.write(
        "many.csv",
        String::from_iter(
            (0..2_000_000).map(|_| format!("06{:010x},a\n", fastrand::u64(..1 << 40))),
        ),
    );
    lab.refused(&format!("concise route {APIS} load many.csv"), 1, &["space quota"]);
    assert_eq!(lab.run(&format!("concise route {APIS} list")).lines().count(), 1);

    // With the alarm raised etcd grants no lease, so it is a standby that must clear it.
    assert!(!(6..100).all(fill));
    first.stop();
    second.await_log("space quota");
    etcd.ctl("del --prefix other/");
    eventually("changes are taken again", || lab.succeeds(&set));
    assert_eq!(lab.run(&format!("concise route {APIS} list")).lines().count(), 2);
}
