//! Tests of `concise controller` with the forwarders that it controls.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use rustix::process::Signal;

use crate::support::frames::{frame, frames, pcap};
use crate::support::{Daemon, Lab, assert_all_delivered, eventually};

const HOST: &str = "02:00:00:00:00:01";

pub fn controller(lab: &Lab, flags: &str) -> Daemon {
    let mut controller =
        lab.start(&format!("concise controller --state routes --api api.sock {flags}"));
    controller.await_log("controlling");
    controller
}

pub fn forwarder(lab: &Lab, name: &str) -> Daemon {
    lab.serve(&format!(
        "concise forward --control {name}.sock --state {name} --port a=null --port b=null"
    ))
}

/// Waits until every switch has the controller's table.
pub fn converge(lab: &Lab) {
    lab.write("nothing.csv", "");
    eventually("all switches keep up", || {
        !lab.run("concise route --api api.sock load nothing.csv").contains("pending")
    });
}

#[test]
fn a_host_moves_along_three_forwarders_and_its_traffic_follows() {
    let lab = Lab::new();
    let links = [
        "--port west=memif:in.sock --port east=memif:12.sock",
        "--port west=memif:12.sock,role=client --port east=memif:23.sock",
        "--port west=memif:23.sock,role=client",
    ];
    let start = |(at, links)| {
        lab.serve(&format!(
            "concise forward --control s{at}.sock {links} --port host=memif:h{at}.sock"
        ))
    };
    let _forwarders: Vec<_> = (1..).zip(links).map(start).collect();
    let controller = controller(
        &lab,
        "--switch s1=s1.sock --switch s2=s2.sock --switch s3=s3.sock --cell-bits s2=4",
    );
    converge(&lab);

    let reaches = |port: &str| {
        lab.write("expected.csv", format!("{HOST},{port}\n"));
        let ports = ["in", "h1", "h2", "h3"]
            .map(|port| format!("--port {port}=memif:{port}.sock,role=client"))
            .join(" ");
        assert_all_delivered(&lab.run_json(&format!(
            "concise traffic --routes expected.csv --count 200 --window 32 --json {ports}"
        )));
    };
    lab.write("far.csv", format!("eth_dst,s3,s1,s2\n{HOST},host,east,east\n"));
    assert!(lab.run("concise route --api api.sock load far.csv").contains("applied on s1, s2, s3"));
    reaches("h3");
    lab.run(&format!("concise route --api api.sock --switch s2 set {HOST} host"));
    lab.run(&format!("concise route --api api.sock --switch s3 del {HOST}"));
    assert_eq!(
        lab.run("concise route --api api.sock list"),
        format!("eth_dst,s1,s2,s3\n{HOST},east,host,\n")
    );
    assert_eq!(
        lab.run(&format!("concise route --api api.sock get {HOST}")),
        "s1: east\ns2: host\n"
    );
    lab.refused(
        &format!("concise route --api api.sock set {HOST} east"),
        1,
        &["switch s3", "no port `east`"],
    );

    // The forwarders do not need their controller in order to forward.
    drop(controller);
    reaches("h2");
}

#[test]
fn kills_at_random_moments_lose_no_acknowledged_change() {
    let lab = Lab::new();
    let flags = "--switch s=s.sock --cell-bits 32";
    let (mut control, mut forward) = (controller(&lab, flags), forwarder(&lab, "s"));
    // Relaxed: `done` carries no other data. Its one store is the partner of the clients' loads.
    let done = AtomicBool::new(false);

    // Each client has its own names. `settled` holds those whose last request was acknowledged.
    let client = |number: u64| {
        let (mut settled, mut rng) = (BTreeMap::new(), fastrand::Rng::with_seed(number));
        while !done.load(Ordering::Relaxed) {
            let first = 0x0200_0000_0000 + (number << 16) + rng.u64(..3000);
            let (names, action) =
                (first..first + [1, 1, 300][rng.usize(..3)], ["a", "b", ""][rng.usize(..3)]);
            lab.write(
                &format!("{number}.csv"),
                names.clone().fold("eth_dst,s\n".into(), |file: String, name| {
                    file + &format!("{name:012x},{action}\n")
                }),
            );
            let acknowledged =
                lab.succeeds(&format!("concise route --api api.sock load {number}.csv"));
            for name in names {
                if acknowledged {
                    settled.insert(name, action)
                } else {
                    settled.remove(&name)
                };
            }
        }
        settled
    };
    let settled: BTreeMap<_, _> = thread::scope(|scope| {
        let clients = [1, 2, 3].map(|number| scope.spawn(move || client(number)));
        let killer = scope.spawn(|| {
            for round in 0..16 {
                thread::sleep(Duration::from_millis(fastrand::u64(50..400)));
                let victim = if round % 2 == 0 { &mut control } else { &mut forward };
                victim.signal(Signal::KILL);
                victim.wait();
                *victim =
                    if round % 2 == 0 { controller(&lab, flags) } else { forwarder(&lab, "s") };
            }
        });
        let killed = killer.join();
        done.store(true, Ordering::Relaxed);
        killed.unwrap();
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    });
    converge(&lab);
    // Send one more delta, so that the last table needs the journal as well as the image.
    lab.run("concise route --api api.sock set 02:00:00:00:00:00 a");
    drop((control, forward));

    // Without a controller, the forwarder must start with every change that it acknowledged.
    let to = |wanted: &str| {
        settled
            .iter()
            .filter(|(_, action)| **action == wanted)
            .map(|(&name, _)| frame(name, 0, 60))
            .collect::<Vec<_>>()
    };
    let last = vec![frame(0x0200_0000_0000, 0, 60)];
    lab.write("in.pcap", pcap(&[to("a"), to("b"), to(""), last.clone()].concat()));
    lab.run("concise forward --state s --port in=pcap:in=in.pcap --port a=pcap:out=a.pcap --port b=pcap:out=b.pcap");
    assert!(!to("a").is_empty() && !to("b").is_empty() && !to("").is_empty());
    assert!(
        frames(&lab.read("a.pcap")) == [to("a"), last].concat()
            && frames(&lab.read("b.pcap")) == to("b")
    );
}

#[test]
fn a_stopped_or_absent_switch_holds_up_nobody_and_catches_up() {
    let lab = Lab::new();
    let [_quick, slow] = ["quick", "slow"].map(|name| forwarder(&lab, name));
    let _controller = controller(
        &lab,
        "--switch quick=quick.sock --switch slow=slow.sock --switch late=late.sock",
    );
    let set = |action| lab.run(&format!("concise route --api api.sock set {HOST} {action}"));
    eventually("two switches are there", || {
        set("a").contains("applied on quick, slow; pending on late")
    });

    slow.signal(Signal::STOP);
    assert!(set("b").contains("applied on quick; pending on slow, late"));
    lab.run("concise traffic --names 100000 --to a,b --write-routes many.csv");
    assert!(
        lab.run("concise route --api api.sock load many.csv").contains("pending on slow, late")
    );

    slow.signal(Signal::CONT);
    let _late = forwarder(&lab, "late");
    converge(&lab);
    for name in ["quick", "slow", "late"] {
        assert_eq!(
            lab.run_json(&format!("concise stats --json --control {name}.sock"))["table"]["names"],
            100_001
        );
    }
}

#[test]
fn a_second_controller_is_refused_until_the_first_is_gone() {
    let lab = Lab::new();
    let _forwarder = forwarder(&lab, "s");
    let first = controller(&lab, "--switch s=s.sock");
    converge(&lab);
    let mut second =
        lab.start("concise controller --state other --api other.sock --switch s=s.sock");
    second.await_log("another controller is connected");
    drop(first);
    second.await_log("switch s: connected");
}
