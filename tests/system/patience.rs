//! Tests that slow work runs into no timeout of our own. A failpoint holds the work up for as long
//! as a test likes. The crates `agent` and `protocol` test the longer timeouts on a paused clock.

use std::io::Read;
use std::os::unix::net::UnixStream;

use crate::controller::{controller, converge, forwarder};
use crate::support::etcd::Etcd;
use crate::support::{Daemon, Lab};

const HOST: &str = "02:00:00:00:00:01";
const FORWARD: &str = "concise forward --control s.sock --port a=null --port b=null";

/// Starts a command that waits at `failpoint` until it is released.
fn start_held(lab: &Lab, failpoint: &str, line: &str) -> Daemon {
    lab.write(failpoint, "");
    let mut daemon = lab.start(&format!("env CONCISE_HOLD={failpoint} {line}"));
    daemon.await_log("held at the failpoint");
    daemon
}

fn release(lab: &Lab, failpoint: &str) {
    std::fs::remove_file(lab.path(failpoint)).unwrap();
}

fn names(lab: &Lab) -> u64 {
    lab.run_json("concise stats --json --control s.sock")["table"]["names"].as_u64().unwrap()
}

#[test]
fn a_built_in_controller_may_load_for_longer_than_a_stranger_may_be_silent() {
    needs!(debug);
    let lab = Lab::new();
    lab.write("routes.csv", format!("{HOST},a\n"));
    let mut forwarder = start_held(&lab, "load", &format!("{FORWARD} --routes routes.csv --learn"));

    let mut refusal = Vec::new();
    UnixStream::connect(lab.path("s.sock")).unwrap().read_to_end(&mut refusal).unwrap();
    assert!(String::from_utf8_lossy(&refusal).contains("the client sent no hello in time"));
    assert_eq!(names(&lab), 0);

    release(&lab, "load");
    forwarder.await_log("forwarding between");
    assert_eq!(names(&lab), 1);
}

#[test]
fn a_forwarder_answers_while_it_waits_for_its_disk_and_acknowledges_afterwards() {
    needs!(debug);
    let lab = Lab::new();
    lab.write("routes.csv", format!("{HOST},a\n"));
    lab.write("disk", "");
    let mut forwarder = lab.serve(&format!("env CONCISE_HOLD=disk {FORWARD} --state s"));
    let controller = controller(&lab, "--switch s=s.sock --routes routes.csv");
    forwarder.await_log("held at the failpoint");

    assert_eq!(names(&lab), 0);
    let answer = lab.run("concise route --api api.sock set 02:00:00:00:00:02 b");
    assert!(answer.contains("pending"), "{answer}");

    release(&lab, "disk");
    converge(&lab);
    assert_eq!(names(&lab), 2);
    assert!(!controller.log().contains("trying again"));
}

#[test]
fn a_forwarder_answers_while_it_replays_its_log_and_takes_a_controller_afterwards() {
    needs!(debug);
    let lab = Lab::new();
    let first_run = forwarder(&lab, "s");
    let mut controller = controller(&lab, "--switch s=s.sock");
    converge(&lab);
    lab.run(&format!("concise route --api api.sock set {HOST} a"));
    converge(&lab);
    first_run.stop();

    let forwarder = start_held(&lab, "replay", &format!("{FORWARD} --state s"));
    lab.run("concise stats --control s.sock");
    controller.await_log("the forwarder is still reading its state");

    release(&lab, "replay");
    converge(&lab);
    assert_eq!(names(&lab), 1);
    assert_eq!(forwarder.log().matches("table: ").count(), 1, "it was sent a snapshot");
}

#[test]
fn a_change_waits_for_a_leader_that_builds_its_tables_but_not_for_one_out_of_reach() {
    needs!(debug, "etcd");
    let lab = Lab::new();
    let etcd = Etcd::start(&lab, 1, "");
    let line = format!("concise controller --etcd {} --api c0.sock --switch s=s.sock", etcd.urls());
    let leader = start_held(&lab, "load", &line);
    let mut standby = etcd.controller(1, "--switch s=s.sock");
    standby.await_log("the leader is");

    let set = |apis| format!("env CONCISE_HOLD=load concise route {apis} set {HOST} a");
    let mut patient = lab.start(&set("--api c0.sock --api c1.sock"));
    // Two clients in a row run out of patience, so the first has surely waited for longer.
    for _ in 0..2 {
        lab.refused(&set("--api absent.sock --api c1.sock"), 1, &["no controller of --api leads"]);
    }
    assert!(patient.is_running());

    release(&lab, "load");
    assert!(patient.finish().contains("1 added"));
    assert!(!leader.log().contains("lease"));
}

#[test]
fn a_port_that_is_added_before_the_forwarder_is_ready_waits_for_it() {
    needs!(debug);
    let lab = Lab::new();
    lab.write("routes.csv", format!("{HOST},a\n"));
    let _forwarder = start_held(&lab, "load", &format!("{FORWARD} --routes routes.csv"));
    let mut add = lab.start("concise port --control s.sock add early=null");
    for _ in 0..20 {
        assert_eq!(names(&lab), 0);
    }
    assert!(add.is_running());
    release(&lab, "load");
    add.finish();
    assert!(lab.run("concise port --control s.sock list").contains("early"));
}
