//! Tests of failures in disks, devices, pipes and Concise's own threads.

use std::fs;

use rustix::process::Signal;

use crate::controller::{controller, converge};
use crate::support::frames::{frame, frames, pcap};
use crate::support::hosts::Host;
use crate::support::{Daemon, Lab, eventually};

const HOST: &str = "02:00:00:00:00:01";
const ROUTE: &str = "concise route --api api.sock";

/// Mounts a 4 MB disk at `disk` in a private mount namespace. Returns the process that holds the
/// namespace, and the prefix that runs a command inside it.
fn small_disk(lab: &Lab) -> (Daemon, String) {
    let mut holder = lab.start(
        "unshare --mount sh -ec 'mkdir disk; mount -t tmpfs -o size=4m none disk; echo mounted >&2; exec sleep 600'",
    );
    holder.await_log("mounted");
    let inside = format!("nsenter --mount --wd --target {}", holder.id());
    (holder, inside)
}

#[test]
fn a_full_disk_refuses_changes_and_loses_none() {
    needs!(root, "nsenter");
    let lab = Lab::new();
    let (_disk, inside) = small_disk(&lab);
    lab.run("concise traffic --names 300000 --to a --write-routes many.csv");
    lab.write("one.csv", format!("{HOST},a\n"));
    lab.run(&format!("{inside} concise build one.csv -o disk/table.img"));
    lab.run(&format!("{inside} fallocate -l 2M disk/filler"));
    let forward =
        format!("{inside} concise forward --state disk/state --api api.sock --port a=null");
    let forwarder = lab.serve(&forward);
    lab.run(&format!("{ROUTE} load one.csv"));
    let full = ["routes.redb", "No space left"];
    lab.refused(&format!("{ROUTE} load many.csv"), 1, &full);

    // Fill the disk to its last block, and then load routes until the store has used up its own
    // spare room.
    assert!(!lab.succeeds(&format!("{inside} sh -c 'cat /dev/zero >>disk/filler'")));
    let mut acknowledged = format!("eth_dst,action\n{HOST},a\n");
    for round in 0.. {
        let rows = (0..4000)
            .map(|host| format!("04:00:00:{round:02x}:{:02x}:{:02x},a\n", host >> 8, host & 255));
        let rows: String = rows.collect();
        lab.write("more.csv", &rows);
        if !lab.succeeds(&format!("{ROUTE} load more.csv")) {
            break;
        }
        acknowledged += &rows;
    }
    lab.refused(&format!("{ROUTE} load many.csv"), 1, &full);

    // Further refusals do not read the store again.
    let bytes_read = || -> u64 {
        let counters = fs::read_to_string(format!("/proc/{}/io", forwarder.id())).unwrap();
        counters.split_whitespace().nth(1).unwrap().parse().unwrap()
    };
    let (before, size) =
        (bytes_read(), lab.run(&format!("{inside} stat -c %s disk/state/routes.redb")));
    (0..10).for_each(|_| lab.refused(&format!("{ROUTE} load more.csv"), 1, &full));
    assert!(bytes_read() - before < 3 * size.trim().parse::<u64>().unwrap());
    assert!(lab.run(&format!("{ROUTE} list")) == acknowledged);
    lab.refused(
        &format!("{inside} concise build many.csv -o disk/table.img"),
        1,
        &["table.img", "No space left"],
    );
    assert_eq!(lab.run(&format!("{inside} concise lookup disk/table.img {HOST}")), "a\n");
    assert_eq!(lab.run(&format!("{inside} ls -A disk")), "filler\nstate\ntable.img\n");

    // The forwarder starts again on the full disk, and accepts changes once there is room.
    drop(forwarder);
    let _forwarder = lab.serve(&forward);
    assert!(lab.run(&format!("{ROUTE} list")) == acknowledged);
    lab.run(&format!("{inside} rm disk/filler"));
    lab.run(&format!("{ROUTE} load more.csv"));
}

#[test]
fn a_forwarder_with_a_full_disk_follows_its_controller() {
    needs!(root, "nsenter");
    let lab = Lab::new();
    let (_disk, inside) = small_disk(&lab);
    let mut forwarder = lab
        .serve(&format!("{inside} concise forward --state disk/s --control s.sock --port a=null"));
    assert!(!lab.succeeds(&format!("{inside} cp /dev/zero disk/filler")));
    let _controller = controller(&lab, "--switch s=s.sock");
    converge(&lab);
    assert!(lab.run(&format!("{ROUTE} set {HOST} a")).contains("applied on s"));
    forwarder.await_log("No space left");
}

#[test]
fn a_cut_or_damaged_state_is_refused_unless_every_route_is_whole() {
    for end in [Signal::TERM, Signal::KILL] {
        let lab = Lab::new();
        let flags = "--switch s=s.sock";
        lab.run("concise traffic --names 500 --to a,b --write-routes first.csv");
        let mut first = controller(&lab, &format!("{flags} --routes first.csv"));
        lab.run(&format!("{ROUTE} set {HOST} last-change"));
        let routes = lab.run(&format!("{ROUTE} list"));
        first.signal(end);
        first.wait();

        let whole = lab.read("routes/routes.redb");
        let pages =
            whole.chunks(4096).enumerate().filter(|(_, page)| page.iter().any(|&byte| byte != 0));
        let places = pages.flat_map(|(page, _)| [1, 9, 70, 200].map(|at| 4096 * page + at));
        let last = whole.windows(11).position(|bytes| bytes == b"last-change").unwrap();
        let flipped = |at: usize| {
            let mut bytes = whole.clone();
            bytes[at] ^= 0x55;
            (format!("byte {at}"), bytes)
        };
        let cuts = [0, 100, 4096, last, whole.len() - 1]
            .map(|len| (format!("cut to {len}"), whole[..len].into()));
        for (damage, bytes) in places.chain([last]).map(flipped).chain(cuts) {
            lab.write("routes/routes.redb", &bytes);
            let mut again =
                lab.start(&format!("concise controller --state routes --api api.sock {flags}"));
            eventually("it starts or ends", || {
                !again.is_running() || again.log().contains("controlling")
            });
            if again.is_running() {
                assert!(lab.run(&format!("{ROUTE} list")) == routes, "{damage}, after {end:?}");
            } else {
                assert!(!again.log().contains("panicked"), "{damage}, after {end:?}");
                again.fail(1, &["routes.redb", "damaged"]);
            }
        }
    }
}

#[test]
fn a_forwarder_tells_of_damage_to_its_table() {
    let lab = Lab::new();
    let forwarder = lab.serve("concise forward --control s.sock --state s --port a=null");
    let control = controller(&lab, "--switch s=s.sock");
    converge(&lab);
    ["1", "2"].iter().for_each(|host| drop(lab.run(&format!("{ROUTE} set 2:0:0:0:0:{host} a"))));
    drop((control, forwarder));

    let cut = |file: &str| lab.write(file, lab.read(file).split_last().unwrap().1);
    let forward = "concise forward --state s --port in=pcap:in=in.pcap --port a=pcap:out=a.pcap";
    let sent = [1, 2].map(|host| frame(0x0200_0000_0000 + host, 0, 60));
    lab.write("in.pcap", pcap(&sent));
    lab.write("s/.concise-left", "by a kill in the middle of a write");
    cut("s/table.log");
    let mut forwarder = lab.start(forward);
    forwarder.await_log("table.log is cut short or damaged");
    forwarder.finish();
    assert_eq!(frames(&lab.read("a.pcap")), sent[..1]);
    assert_eq!(fs::read_dir(lab.path("s")).unwrap().count(), 3);

    cut("s/table.img");
    lab.refused(forward, 1, &["table.img", "damaged", "remove it"]);
}

#[test]
fn an_interface_that_disappears_is_told_of_and_taken_up_again() {
    needs!(root, "ping");
    let lab = Lab::new();
    let [switch, left, right] = [(); 3].map(|()| Host::new(&lab));
    left.plug(1, &switch, "l");
    right.plug(2, &switch, "r");
    let mut forwarder = lab.serve(&switch.on(
        "concise forward --unknown flood --port left=iface:l --port right=iface:r --port tap=tap:t --stats-json stats.json",
    ));
    switch.ip("link delete dev t");
    forwarder.await_log("port tap: its interface is gone");
    left.ping("198.18.0.2");
    switch.ip("link delete dev r");
    forwarder.await_log("port right: its interface is gone");
    let ports = &lab.run_json("concise stats --json")["ports"];
    assert_eq!(["left", "right", "tap"].map(|port| &ports[port]["link_up"]), [true, false, false]);

    right.plug(2, &switch, "r");
    forwarder.await_log("port right: its interface is back");
    left.ping("198.18.0.2");
    forwarder.stop();
    assert_eq!(lab.json("stats.json")["mbufs_in_use"], 0);
}

#[test]
fn a_panic_on_any_thread_ends_the_process_and_loses_nothing() {
    needs!(debug);
    let lab = Lab::new();
    let forward = "concise forward --state state --api api.sock --port a=null --port b=null";
    let forwarder = lab.serve(forward);
    lab.run(&format!("{ROUTE} set {HOST} a"));
    forwarder.stop();

    let with_failpoint = |place| format!("env CONCISE_PANIC={place} {forward}");
    lab.refused(
        &format!("{} --port in=vdev:net_null0", with_failpoint("lcore")),
        1,
        &["error: thread lcore0 panicked"],
    );
    for place in ["committer", "management"] {
        let forwarder = lab.serve(&with_failpoint(place));
        assert_eq!(lab.run(&format!("{ROUTE} get {HOST}")), "a\n");
        // The edit may be acknowledged as durable, but never as applied.
        let answer = lab.run(&format!("sh -c '{ROUTE} set 02:00:00:00:00:02 b || true'"));
        assert!(!answer.contains("applied"), "{answer}");
        forwarder.fail(1, &[&format!("error: thread {place} panicked")]);
    }
    let _forwarder = lab.serve(forward);
    assert_eq!(
        lab.run(&format!("{ROUTE} list")),
        format!("eth_dst,action\n{HOST},a\n02:00:00:00:00:02,b\n")
    );
}

#[test]
fn a_reader_that_has_left_is_no_error_but_output_that_is_lost_is() {
    let lab = Lab::new();
    lab.write("routes.csv", format!("{HOST},a\n"));
    lab.write("dump.txt", format!("{HOST} dev a master br0\n"));
    lab.run("concise build routes.csv -o table.img");
    lab.run("mkfifo pipe");
    // These redirections make stdout a pipe that has no reader.
    let closed = "3<>pipe >pipe 3<&-";
    let mut forwarder =
        lab.start(&format!("concise forward --routes routes.csv --port a=null {closed} 2>&1"));
    eventually("it forwards", || lab.succeeds(&format!("concise route get {HOST}")));
    for command in [
        "route list".into(),
        format!("route get {HOST}"),
        "route set 02:00:00:00:00:02 a".into(),
        "stats --json".into(),
        "stats --watch".into(),
        "capture --seconds 0.1".into(),
        format!("lookup table.img {HOST}"),
        "import dump.txt".into(),
        "completions bash".to_owned(),
    ] {
        let mut quiet = lab.start(&format!("concise {command} {closed}"));
        assert!(
            quiet.wait().success() && !quiet.log().contains("error"),
            "{command}: {}",
            quiet.log()
        );
        lab.refused(
            &format!("concise {command} >/dev/full"),
            1,
            &["cannot write to stdout", "No space"],
        );
    }
    lab.run("concise route del 02:00:00:00:00:02 >&-");
    assert_eq!(lab.run("concise route list").lines().count(), 2);
    assert!(forwarder.is_running());
    forwarder.stop();
}
