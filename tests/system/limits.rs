//! Tests of the limits in docs/limits.md, with clients and files that reach them.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use crate::controller::{controller, converge};
use crate::protocol::{
    DELTA, HELLO, Peer, REFUSAL, SNAPSHOT, framed, snapshot, text, with_checksum,
};
use crate::support::{Lab, eventually};

const HOST: &str = "02:00:00:00:00:01";

/// Runs the binary with 200 MB of address space and 20 s of CPU time. If its memory or time grows
/// faster than its input, a signal ends it.
const CAPPED: &str = "prlimit --as=200000000 --cpu=20 concise";

fn connect(lab: &Lab, socket: &str, first: &[u8]) -> UnixStream {
    let mut stream = UnixStream::connect(lab.path(socket)).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(50))).unwrap();
    stream.write_all(first).unwrap();
    stream
}

fn status_line(stream: &mut UnixStream) -> String {
    let mut line = [0; 12];
    stream.read_exact(&mut line).unwrap();
    String::from_utf8_lossy(&line).into()
}

#[test]
fn a_file_past_a_limit_is_refused_within_a_cap_on_memory_and_time() {
    needs!("prlimit");
    let lab = Lab::new();
    let actions: String = (0..257).map(|at| format!("06{at:010x},p{at}\n")).collect();
    let fields: String = (0..33).map(|at| format!("bytes:{at}:1,")).collect();
    for (file, words) in [
        (format!("text,action\n{},a\n", "n".repeat(60_001)), "at most 60000 bytes"),
        (format!("{HOST},{}\n", "p".repeat(65)), "1 to 64 bytes"),
        (format!("{HOST},{}a\n", "a|".repeat(4096)), "at most 8192 bytes"),
        (format!("{}action\n", "mac,".repeat(60_000)).repeat(40), "at most 2048 columns"),
        (format!("{fields}action\n"), "1 to 32 fields"),
        (actions, "8-bit cells hold 256"),
    ] {
        lab.write("routes.csv", file);
        lab.refused(&format!("{CAPPED} build routes.csv --cell-bits 8 -o table.img"), 1, &[words]);
    }
    lab.run("sh -c 'mkdir state; ln -s /dev/zero state/ports.json'");
    for (command, status, words) in [
        ("build /dev/zero -o table.img", 1, "a line is longer than 262144 bytes"),
        ("import /dev/zero", 1, "a line is longer than 262144 bytes"),
        ("lookup /dev/zero a", 1, "another kind of file"),
        ("forward --config /dev/zero", 2, "over 1048576 bytes"),
        ("forward --state state --port a=null", 1, "over 16777216 bytes"),
        ("route --api a.sock --api b.sock load /dev/zero", 1, "save it to a file"),
        (
            "state export copy --etcd http://127.0.0.1:1 --etcd-user u --etcd-password-file /dev/zero",
            1,
            "over 4096 bytes",
        ),
        (
            &format!(
                "state export copy --etcd http://127.0.0.1:1 --etcd-prefix {}",
                "p".repeat(257)
            ),
            2,
            "256",
        ),
        (
            &format!("forward --port a=null --trunk a={}4095", "1-4094,".repeat(10_000)),
            2,
            "from 1 to 4094",
        ),
    ] {
        lab.refused(&format!("{CAPPED} {command}"), status, &[words]);
    }

    // This table claims a size of 16 GB, and its checksums are correct.
    let table = [&b"OTHELLO\0\x01\x01\x20\0\xf8\xff\xff\x7f"[..], &[0; 24]].concat();
    let huge = snapshot("eth_dst", &with_checksum(table));
    lab.write("huge.img", &huge[1..]);
    lab.refused(&format!("{CAPPED} lookup huge.img {HOST}"), 1, &["cut short"]);
    let _forwarder = lab.serve("concise forward --control s.sock --port a=null");
    assert_eq!(Peer::connect(&lab, 1).ask(SNAPSHOT, &huge), (REFUSAL, 1));
}

#[test]
fn an_import_takes_time_in_proportion_to_its_size() {
    needs!("prlimit");
    let lab = Lab::new();
    let conflicting =
        (0..100_000).map(|port| format!("priority=7,dl_dst={HOST} actions=output:{port}\n"));
    let endless_port = format!("{}\n", "1ethernet ".repeat(26_000)).repeat(20);
    lab.write("dump.txt", conflicting.collect::<String>() + &endless_port);
    lab.refused(
        &format!("{CAPPED} import dump.txt"),
        1,
        &["100000 left out: a conflict", "and more"],
    );
}

#[test]
fn too_many_ports_or_switches_are_refused() {
    let lab = Lab::new();
    let flags = |count, flag: &str| {
        (0..count).map(|at| flag.replace('#', &format!("n{at}"))).collect::<String>()
    };
    lab.run(&format!("concise forward --seconds 0 {}", flags(64, " --port #=pcap:")));
    lab.refused(
        &format!("concise forward {}", flags(65, " --port #=pcap:")),
        1,
        &["at most 64 ports"],
    );
    lab.refused(
        &format!("concise forward {}", flags(64, " --port #=null")),
        1,
        &["this DPDK drives at most"],
    );
    lab.refused(
        &format!("concise controller --state s {}", flags(1001, " --switch #=#")),
        2,
        &["at most 1000"],
    );
    controller(&lab, &flags(1000, " --switch #=#"));
}

#[test]
fn a_small_delta_cannot_call_for_a_long_list_of_actions() {
    let lab = Lab::new();
    let _forwarder = lab.serve("concise forward --control s.sock --port a=null");
    let table =
        othello::Builder::new().cell_bits("32".parse().unwrap()).seed(0).build([("", 0)]).unwrap();
    let mut peer = Peer::connect(&lab, 1);
    assert_ne!(peer.ask(SNAPSHOT, &snapshot("eth_dst", &table.to_bytes())).0, REFUSAL);
    let defining = |id: u32, base: u8| {
        let cells = [&[0; 8][..], &[base, 0, 0, 0, 0, 0, 0, 0], &[1, 0, 0, 0, 1, 0, 0, 0]].concat();
        [&[0, 1, 0, 0, 0][..], &id.to_le_bytes(), &text("a"), &[0; 4], &cells].concat()
    };
    assert_ne!(peer.ask(DELTA, &defining(1, 0)).0, REFUSAL);
    assert_eq!(peer.ask(DELTA, &defining(1_000_000, 1)), (REFUSAL, 1));
}

#[test]
fn a_body_that_is_too_large_is_refused_before_it_is_sent() {
    let lab = Lab::new();
    let _forwarder = lab.serve("concise forward --api api.sock --port a=null");
    for (path, len) in [("edits", (16 << 20) + 1), ("routes", (8u64 << 30) + 1)] {
        let head = format!("POST /v1/{path} HTTP/1.1\r\ncontent-length: {len}\r\n\r\n");
        assert_eq!(status_line(&mut connect(&lab, "api.sock", head.as_bytes())), "HTTP/1.1 413");
    }
}

#[test]
fn clients_that_idle_stall_or_trickle_hold_up_nobody() {
    needs!("prlimit", "ovs-ofctl");
    if !crate::support::has_many_descriptors() {
        return crate::support::skipped("needs 8,192 descriptors");
    }
    let lab = Lab::new();
    // Most systems start a process with a limit of 1,024 descriptors.
    let mut forwarder = lab.serve(
        "prlimit --nofile=1024: concise forward --state state --control s.sock --api api.sock --openflow of.sock --port a=null",
    );
    lab.run("ovs-ofctl -O OpenFlow13 show unix:$PWD/of.sock");
    let descriptors = forwarder.footprint().0;
    let upload = b"POST /v1/routes HTTP/1.1\r\ncontent-length: 99\r\n\r\n06:00:00:00:00:06,a\n";
    let hello = framed(0, HELLO, b"CONCISE\0\x01\0\0");
    let crowd = |count, socket, first: &[u8]| -> Vec<_> {
        (0..count).map(|_| connect(&lab, socket, first)).collect()
    };
    let stalled = [
        crowd(600, "api.sock", upload),
        crowd(300, "api.sock", b""),
        crowd(300, "s.sock", &hello[..5]),
        crowd(300, "of.sock", &[4, 0, 0, 8, 0, 0, 0, 0, 4, 14, 1]),
    ];

    let mut trickling = [
        connect(&lab, "api.sock", b""),
        connect(&lab, "s.sock", b""),
        connect(&lab, "of.sock", b""),
    ];
    let set =
        format!("PUT /v1/routes/{HOST} HTTP/1.1\r\ncontent-length: 14\r\n\r\n{{\"action\":\"a\"}}");
    for (stream, bytes) in trickling.iter_mut().zip([
        set.as_bytes(),
        &hello,
        &[4, 0, 0, 8, 0, 0, 0, 0, 4, 2, 0, 8, 0, 0, 0, 7],
    ]) {
        for byte in bytes {
            stream.write_all(&[*byte]).unwrap();
            std::thread::sleep(Duration::from_millis(2));
        }
    }
    assert_eq!(status_line(&mut trickling[0]), "HTTP/1.1 200");
    let mut answer = [0; 24];
    trickling[1].read_exact(&mut answer).unwrap();
    assert_eq!(answer[8], crate::protocol::WELCOME);
    trickling[2].read_exact(&mut answer).unwrap();
    assert_eq!(answer[16..], [4, 3, 0, 8, 0, 0, 0, 7]);
    lab.write("more.csv", "02:00:00:00:00:02,a\n");
    lab.run("concise route --api api.sock load more.csv");
    lab.run(
        "ovs-ofctl -O OpenFlow13 add-flow unix:$PWD/of.sock dl_dst=02:00:00:00:00:03,actions=a",
    );
    drop((stalled, trickling));
    eventually("the listing is the three", || {
        lab.run("concise route --api api.sock list").lines().count() == 4
    });

    for (socket, first, command) in [
        ("api.sock", &b""[..], "concise route --api api.sock list"),
        ("s.sock", &hello, "concise stats --control s.sock"),
        ("of.sock", &[4, 0, 0, 8, 0, 0, 0, 0], "ovs-ofctl -O OpenFlow13 show unix:$PWD/of.sock"),
    ] {
        // A client that is still leaving would keep one of the crowd out.
        eventually("the clients have left", || forwarder.footprint().0 <= descriptors);
        let full = crowd(1024, socket, first);
        lab.refused(
            command,
            1,
            &[if socket == "of.sock" { "of.sock" } else { "has 1024 clients" }],
        );
        drop(full);
        eventually("there is room again", || lab.succeeds(command));
    }
    forwarder.await_log("the openflow socket has 1024 clients");
    forwarder.stop();
}

#[test]
fn listings_that_nobody_reads_are_bounded() {
    let lab = Lab::new();
    lab.run("concise traffic --names 50000 --to a --write-routes routes.csv");
    let _forwarder = lab.serve("concise forward --routes routes.csv --api api.sock --port a=null");
    let start = |_| {
        let mut stream = connect(&lab, "api.sock", b"GET /v1/routes HTTP/1.1\r\n\r\n");
        assert_eq!(status_line(&mut stream), "HTTP/1.1 200");
        stream
    };
    let unread: Vec<_> = (0..16).map(start).collect();
    lab.refused("concise route --api api.sock list", 1, &["16 listings are under way"]);
    lab.run(&format!("concise route --api api.sock set {HOST} a"));
    drop(unread);
    eventually("a place is free", || lab.succeeds("concise route --api api.sock list"));
}

/// The hash of a long name XORs the first word with a key, and multiplies the result by the next
/// word. So anyone who knows the seed can make any number of names with the same hash.
#[test]
fn names_picked_to_collide_under_the_seed_do_not_stall_the_controller() {
    needs!("prlimit");
    let scramble = |seed: u64| {
        let x = seed.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let x = (x ^ x >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let x = (x ^ x >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        x ^ x >> 31
    };
    let lab = Lab::new();
    let _forwarder = lab.serve("concise forward --control s.sock --state s --port a=null");
    let mut control = lab.start("prlimit --cpu=20 concise controller --state routes --api api.sock --switch s=s.sock --match bytes:0:16");
    control.await_log("controlling");
    let seed = || {
        converge(&lab);
        let image = lab.read("s/table.img");
        model::table::Image::from_bytes(&image).unwrap().table.seed()
    };
    for (round, count) in [2, 10, 200_000, 2].into_iter().enumerate() {
        let known = seed();
        let key = hex::encode((scramble(scramble(known)) | 1).to_le_bytes());
        lab.write(
            "picked.csv",
            (0..count).map(|at| format!("0x{key}{at:016x},a\n")).collect::<String>(),
        );
        assert!(
            lab.run("concise route --api api.sock load picked.csv")
                .contains(&format!("{count} added"))
        );
        assert_ne!(seed(), known, "round {round}");
    }
    assert_eq!(lab.run_json("concise stats --json --control s.sock")["table"]["names"], 200_014);
}

#[test]
fn names_of_ports_and_switches_stay_text() {
    needs!("curl", "promtool");
    let lab = Lab::new();
    let names = ["007", "1e3", "null", "true", r"a\n\", "{x}<b>&$(y)%s", "ü→端"];
    let ports: String = names.iter().map(|name| format!(" --port '{name}=null'")).collect();
    let _forwarder =
        lab.serve(&format!("concise forward --control s.sock --metrics f.sock {ports}"));
    let switches: String =
        names.iter().zip(0..).map(|(name, at)| format!(" --switch '{name}={at}.sock'")).collect();
    let mut control = controller(&lab, &format!("--metrics c.sock --switch s=s.sock {switches}"));

    let file = format!("eth_dst,s,{0}\n{HOST},{1},{0}\n", names.join(","), names.join("+"));
    lab.write("routes.csv", &file);
    lab.run("concise route --api api.sock load routes.csv");
    assert_eq!(lab.run("concise route --api api.sock list"), file);
    let route = lab
        .run_json(&format!("curl -sSf --unix-socket api.sock http://localhost/v1/routes/{HOST}"));
    let stats = lab.run_json("concise stats --json --control s.sock");
    let metrics =
        ["f.sock", "c.sock"].map(|socket| crate::observing::scrape(&lab, socket)).concat();
    for name in names {
        assert!(route["switches"][name] == name && stats["ports"][name].is_object());
        let escaped = name.replace('\\', r"\\");
        assert!(
            ["port", "switch"]
                .iter()
                .all(|label| metrics.contains(&format!("{{{label}=\"{escaped}\"}} ")))
        );
        control.await_log(&format!("switch {name}: "));
    }

    for name in ["a\nb", "a\x1b[2J", "a\"b", "a,b", "@SUM(A1)", "+1", "a\u{202e}b"] {
        lab.refused(&format!("concise forward --port '{name}=null'"), 2, &["not a port's name"]);
    }
    lab.refused(
        "concise controller --state other --switch vlan=x.sock",
        2,
        &["heads another column"],
    );
    // The file name that a client sends is logged, but it cannot forge a line of the log.
    lab.write("noted.csv", format!("eth_dst,action,note\n{HOST},drop,x\n"));
    lab.run("curl -sSf --unix-socket api.sock --data-binary @noted.csv 'http://localhost/v1/routes?source=x%1b%0aerror:%20forged'");
    control.await_log("x\\u{1b}\n  error: forged");
}
