//! Tests of this release against the files, messages and output of each release in
//! `tests/released`.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::controller::{controller, converge};
use crate::observing::scrape;
use crate::protocol::{ACK, DELTA, HELLO, Peer, REFUSAL, SNAPSHOT, STATIC_NAMES, WELCOME, framed};
use crate::support::etcd::Etcd;
use crate::support::{Lab, eventually, files};

const CHECKOUT: &str = env!("CARGO_MANIFEST_DIR");

/// Returns a lab with a copy of a release's folder, whose controller's state is in `routes`.
fn unpack(folder: PathBuf) -> Lab {
    let lab = Lab::new();
    lab.run(&format!("cp -r '{}/.' .", folder.display()));
    lab.run("sh -ec 'mkdir routes; mv routes.version routes; gunzip <routes.redb.gz >routes/routes.redb'");
    lab
}

fn folders() -> impl Iterator<Item = PathBuf> {
    files(&Path::new(CHECKOUT).join("tests/released")).into_iter()
}

/// Returns a lab for each release, with a copy of that release's files.
pub fn releases() -> impl Iterator<Item = Lab> {
    folders().map(unpack)
}

/// Returns a lab for each release that has the folder `name`, with the files of that folder.
pub fn parts(name: &str) -> Vec<Lab> {
    let labs = Vec::from_iter(
        folders().map(|folder| folder.join(name)).filter(|folder| folder.exists()).map(unpack),
    );
    assert!(!labs.is_empty());
    labs
}

pub fn text(lab: &Lab, file: &str) -> String {
    String::from_utf8(lab.read(file)).unwrap()
}

/// Returns the kind and the payload of each message in a recorded stream.
fn messages(mut stream: &[u8]) -> Vec<(u8, &[u8])> {
    let next = || {
        let (len, rest) = stream.split_first_chunk()?;
        let (frame, rest) = rest.split_at(u32::from_le_bytes(*len) as usize + 9);
        stream = rest;
        Some((frame[4], &frame[5..frame.len() - 4]))
    };
    std::iter::from_fn(next).collect()
}

/// Checks that the forwarder's state in `folder` sends each name of the file `routes` to the ports
/// that the file gives.
fn assert_forwards(lab: &Lab, folder: &str, routes: &str) {
    lab.run(&format!("concise traffic --routes {routes} --pcap in.pcap"));
    let sent = |source: &str| {
        lab.run(&format!("concise forward {source} --port in=pcap:in=in.pcap --port a=pcap:out=a.pcap --port b=pcap:out=b.pcap"));
        ["a.pcap", "b.pcap"].map(|file| crate::support::frames::frames(&lab.read(file)))
    };
    let expected = sent(&format!("--routes {routes}"));
    assert!(
        expected.iter().all(|frames| frames.len() > 1)
            && sent(&format!("--state {folder}")) == expected
    );
}

#[test]
fn images_give_each_name_its_action() {
    for lab in releases() {
        let images = files(&lab.path(""))
            .into_iter()
            .filter(|file| file.extension().is_some_and(|kind| kind == "img"));
        let images: Vec<_> = images.collect();
        assert!(!images.is_empty());
        for image in images {
            let routes = std::fs::read_to_string(image.with_extension("csv")).unwrap();
            let (names, actions): (Vec<_>, Vec<_>) =
                routes.lines().skip(1).map(|row| row.rsplit_once(',').unwrap()).unzip();
            lab.write("names", names.join("\n"));
            let answers = lab.run(&format!("concise lookup {} <names", image.display()));
            assert_eq!(answers.lines().collect::<Vec<_>>(), actions);
        }
    }
}

#[test]
fn states_open_whole() {
    needs!("ovs-ofctl");
    for lab in releases() {
        assert_forwards(&lab, "forwarder", "taped.csv");
        let _forwarder = lab.serve("concise forward --control s.sock --port a=null --port b=null");
        let _controller = controller(&lab, "--switch s=s.sock --openflow of.sock");
        converge(&lab);
        assert_eq!(lab.run("concise route --api api.sock list"), text(&lab, "routes.csv"));
        let flows =
            lab.run("ovs-ofctl -O OpenFlow13 --no-stats --sort dump-flows unix:$PWD/of.sock");
        assert_eq!(flows, text(&lab, "flows.txt"));
    }
}

/// Checks that the running controller and its forwarder have all that a release's cluster had.
fn assert_has_the_clusters_state(lab: &Lab) {
    converge(lab);
    let ofctl =
        |verb| format!("ovs-ofctl -O OpenFlow13 --no-stats --sort {verb} unix:$PWD/of.sock");
    eventually("the port's flag is back", || {
        lab.start(&ofctl("show")).output().is_ok_and(|said| said.contains("NO_FWD"))
    });
    for (file, line) in [
        ("routes.csv", "concise route --api api.sock list"),
        ("defaults.txt", "concise route --api api.sock defaults"),
        ("switches.txt", "concise switch --api api.sock list"),
        ("ports.txt", "concise port --control t.sock list"),
        ("flows.txt", &ofctl("dump-flows")),
    ] {
        let sorted = |text: String| BTreeSet::from_iter(text.lines().map(String::from));
        assert_eq!(sorted(lab.run(line)), sorted(text(lab, file)));
    }
}

pub fn etcd_with_log(lab: &Lab) -> Etcd<'_> {
    let etcd = Etcd::start(lab, 1, "");
    for file in files(&lab.path("etcd/log")) {
        let name = file.file_name().unwrap();
        etcd.ctl(&format!("put /concise/log/{} <{}", name.display(), file.display()));
    }
    etcd
}

#[test]
fn a_clusters_state_opens_whole_in_etcd_as_a_folder_and_on_its_forwarder() {
    needs!("etcd", "ovs-ofctl", "curl", "promtool");
    for lab in parts("cluster") {
        let routes = text(&lab, "routes.csv");
        for (name, action) in routes.lines().skip(1).map(|row| row.split_once(',').unwrap()) {
            assert_eq!(lab.run(&format!("concise lookup forwarder {name}")).trim(), action);
        }
        let _forwarder = lab.serve("concise forward --control t.sock --state forwarder --port a=null --port b=null --access a=10");
        let etcd = etcd_with_log(&lab);
        let mut leader = lab.start(&format!(
            "concise controller --etcd {} --api api.sock --metrics c.sock --openflow of.sock",
            etcd.urls()
        ));
        leader.await_log("switch t: connected");
        assert_has_the_clusters_state(&lab);
        // Release 0.2.0 takes any request with the same key for a repeat.
        let loaded = if lab.path("loaded.csv").exists() { "loaded.csv" } else { "routes.csv" };
        let repeated =
            lab.run(&format!("concise route --api api.sock load {loaded} --idempotency-key first"));
        assert!(repeated.contains("16 added"), "{repeated}");
        assert!(extends(
            &lab.run_json("concise status --json --api api.sock"),
            &lab.json("status.json")
        ));
        assert_has_series(&lab, &scrape(&lab, "c.sock"));
        leader.stop();

        let _alone = controller(&lab, "--openflow of.sock");
        assert_has_the_clusters_state(&lab);
    }
}

#[test]
fn a_forwarder_follows_a_recorded_controller() {
    for lab in releases() {
        let forwarder =
            lab.serve("concise forward --control s.sock --state s --port a=null --port b=null");
        let (asked, answered) = (lab.read("to-forwarder.bin"), lab.read("to-controller.bin"));
        let (asked, answered) = (messages(&asked), messages(&answered));
        assert!(
            [SNAPSHOT, DELTA].iter().all(|kind| asked.iter().any(|message| message.0 == *kind))
        );
        let mut peer = Peer::greet(&lab, asked[0].1);
        let mut answers = answered[1..].iter();
        for &(kind, payload) in &asked[1..] {
            if kind == STATIC_NAMES {
                peer.tell(kind, payload);
            } else {
                let (answer, then) = answers.next().unwrap();
                assert_eq!(peer.ask(kind, payload), (*answer, then[0]));
            }
        }
        forwarder.stop();
        assert_forwards(&lab, "s", "taped.csv");
    }
}

/// Reads one message, and returns its kind.
fn skip_message(stream: &mut UnixStream) -> u8 {
    let mut header = [0; 9];
    stream.read_exact(&mut header).unwrap();
    let len = u32::from_le_bytes(*header.first_chunk().unwrap()) as usize;
    stream.read_exact(&mut vec![0; len + 4]).unwrap();
    header[8]
}

/// Answers a client's hello with a welcome, and returns its stream.
fn welcome(listener: &UnixListener, payload: &[u8]) -> UnixStream {
    let (mut stream, _) = listener.accept().unwrap();
    skip_message(&mut stream);
    stream.write_all(&framed(0, WELCOME, payload)).unwrap();
    stream
}

#[test]
fn a_controller_leads_a_recorded_forwarder() {
    if crate::support::is_compact() {
        return crate::support::skipped("with compact tables, which the first release is not sent");
    }
    for lab in releases() {
        let (listener, answered) =
            (UnixListener::bind(lab.path("s.sock")).unwrap(), lab.read("to-controller.bin"));
        let answered = messages(&answered);
        let _controller = controller(&lab, "--switch s=s.sock");
        let mut stream = welcome(&listener, answered[0].1);
        if lab.path("jobs").exists() {
            assert_eq!(skip_message(&mut stream), STATIC_NAMES);
        }
        assert_eq!([skip_message(&mut stream), answered[1].0], [SNAPSHOT, ACK]);
        stream.write_all(&framed(1, ACK, answered[1].1)).unwrap();
        converge(&lab);
        lab.refused(
            "concise route --api api.sock set 02:00:00:00:00:01 c",
            1,
            &["the ports are a, b"],
        );
        if !lab.path("cluster").exists() {
            lab.refused("concise route --api api.sock defaults --unknown a", 1, &["too old"]);
        }
    }
}

#[test]
fn a_recorded_forwarder_is_not_sent_routes_that_were_set_before_it_came_and_are_too_new() {
    for lab in releases().filter(|lab| !lab.path("jobs").exists()) {
        let answered = lab.read("to-controller.bin");
        let _controller = controller(&lab, "--switch s=s.sock --layout othello");
        lab.run("concise pool --api api.sock add web one a");
        lab.run("concise route --api api.sock set 02:00:00:00:00:01 @web");
        let listener = UnixListener::bind(lab.path("s.sock")).unwrap();
        let mut received = Vec::new();
        welcome(&listener, messages(&answered)[0].1).read_to_end(&mut received).unwrap();
        assert!(received.is_empty(), "{received:?}");
        eventually("the status has the cause", || {
            lab.run("concise status --api api.sock").contains("too old for a pool")
        });
    }
}

#[test]
fn what_is_newer_is_refused_by_name() {
    let lab = releases().next().unwrap();
    let mut image = lab.read("eth_dst.img");
    image[8] = 99;
    lab.write("eth_dst.img", &image);
    lab.refused("concise lookup eth_dst.img", 1, &["image format 99", "newer release"]);
    lab.write("forwarder/table.img", &image);
    lab.refused(
        "concise forward --state forwarder --port a=null",
        1,
        &["image format 99", "newer release"],
    );

    let database = redb::Database::open(lab.path("routes/routes.redb")).unwrap();
    let writing = database.begin_write().unwrap();
    writing
        .open_table(redb::TableDefinition::<&str, &str>::new("meta"))
        .unwrap()
        .insert("format", "99")
        .unwrap();
    writing.commit().unwrap();
    drop(database);
    lab.refused(
        "concise controller --state routes --switch s=s.sock",
        1,
        &["state format 99", "newer release"],
    );

    let _forwarder = lab.serve("concise forward --control s.sock --port a=null");
    let mut stream = UnixStream::connect(lab.path("s.sock")).unwrap();
    stream.write_all(&framed(0, HELLO, b"CONCISE\0\x63\0")).unwrap();
    let mut answer = Vec::new();
    stream.read_to_end(&mut answer).unwrap();
    assert_eq!(answer[8..10], [REFUSAL, 2]);
    assert!(String::from_utf8_lossy(&answer).contains("protocol version 99"));

    let listener = UnixListener::bind(lab.path("new.sock")).unwrap();
    let client = lab.start("concise stats --control new.sock");
    let _stream = welcome(&listener, &[99, 0]);
    client.fail(1, &["protocol version 99", "newer release"]);
}

/// Whether `new` has every key of `old`, with a value of the same type.
pub fn extends(new: &Value, old: &Value) -> bool {
    match (new, old) {
        (Value::Object(new), Value::Object(old)) => {
            old.iter().all(|(key, old)| new.get(key).is_some_and(|new| extends(new, old)))
        }
        (Value::Array(new), Value::Array(old)) => {
            new.iter().zip(old).all(|(new, old)| extends(new, old))
        }
        _ => std::mem::discriminant(new) == std::mem::discriminant(old),
    }
}

#[test]
fn flags_keys_metrics_and_functions_are_still_there() {
    needs!("curl", "promtool");
    for lab in releases() {
        let flags = text(&lab, "flags.txt");
        let flags: Vec<_> = flags.lines().map(|line| line.rsplit_once(' ').unwrap()).collect();
        for of_one in flags.chunk_by(|x, y| x.0 == y.0) {
            let help = lab.run(&format!("concise {} -h", of_one[0].0));
            for (command, flag) in of_one {
                assert!(help.split_whitespace().any(|word| word == *flag), "{command} {flag}");
            }
        }
        let header = include_str!("../../include/concise.h");
        text(&lab, "functions.txt")
            .lines()
            .for_each(|name| assert!(header.contains(name), "{name}"));

        let _forwarder = lab
            .serve("concise forward --control s.sock --metrics f.sock --port a=null --port b=null");
        let _controller = controller(&lab, "--switch s=s.sock --metrics c.sock");
        converge(&lab);
        let api = "curl -sSf --unix-socket api.sock http://localhost/v1";
        for (file, line) in [
            ("stats.json", "concise stats --json --control s.sock".into()),
            ("status.json", format!("{api}/status")),
            ("route.json", format!("{api}/routes/01:00:5e:00:00:01")),
            ("change.json", format!("{api}/routes/01:00:5e:00:00:01 -X DELETE")),
        ] {
            assert!(extends(&lab.run_json(&line), &lab.json(file)), "{file}");
        }
        assert_has_series(&lab, &(scrape(&lab, "f.sock") + &scrape(&lab, "c.sock")));
        if lab.path("openapi.json").exists() {
            assert!(extends(
                &lab.run_json(&format!("{api}/openapi.json")),
                &lab.json("openapi.json")
            ));
        }
    }
}

pub fn assert_has_series(lab: &Lab, metrics: &str) {
    for series in text(lab, "series.txt").lines() {
        assert!(metrics.contains(&format!("\n{series} ")), "{series}");
    }
}

/// Operators edit these files. If the package changed one as well, even in a comment, dpkg would
/// stop the upgrade to ask which to keep.
#[test]
fn the_packaged_configuration_files_are_as_released() {
    for (file, released) in
        [("controller.toml", 0xaed2_34fd), ("default", 0x3bad_b383), ("forward.toml", 0x03d4_6b71)]
    {
        let bytes = std::fs::read(format!("{CHECKOUT}/packaging/{file}")).unwrap();
        assert_eq!(crc32c::crc32c(&bytes), released, "{file}");
    }
}

/// Release 0.1.0 skips a delta that it cannot read, so only the image can make it refuse the folder.
#[test]
fn a_forwarders_image_has_the_format_that_its_latest_delta_needs() {
    let lab = Lab::new();
    let _forwarder = lab.serve("concise forward --control s.sock --state table --port a=null");
    let _controller = controller(&lab, "--switch s=s.sock --layout othello");
    converge(&lab);
    for (action, format) in [("a", 1), ("a via 02:00:00:00:00:09 vlan 20", 2)] {
        lab.run(&format!("concise route --api api.sock set 02:00:00:00:00:01 {action}"));
        assert_eq!(std::fs::read(lab.path("table/table.img")).unwrap()[8], format, "{action}");
    }
}
