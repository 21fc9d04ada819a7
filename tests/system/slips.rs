//! Tests that an operator's slips are refused or pointed out, and never pass in silence.

use std::io::{Read, Write};
use std::os::unix::net::UnixListener;
use std::os::unix::process::ExitStatusExt;

use rustix::process::Signal;

use crate::controller::controller;
use crate::support::Lab;
use crate::support::frames::{frame, pcap};

const HOST: &str = "02:00:00:00:00:01";
const ROUTE: &str = "concise route --api api.sock";
const TWO: &str = "--switch e1=1.sock --switch e2=2.sock";

#[test]
fn a_row_that_is_cut_short_is_refused_and_an_empty_cell_is_not() {
    let lab = Lab::new();
    let _controller = controller(&lab, TWO);
    lab.run(&format!("{ROUTE} set {HOST} up"));
    lab.write("cut.csv", format!("eth_dst,e1,e2\n02:00:00:00:00:02,up,up\n{HOST},up\n"));
    lab.refused(
        &format!("{ROUTE} load cut.csv"),
        1,
        &["cut.csv:3", "cut short before the column `e2`"],
    );
    lab.write("empty.csv", format!("eth_dst,e1,e2\n{HOST},up,\n"));
    assert!(lab.run(&format!("{ROUTE} load empty.csv")).contains("1 removed"));

    lab.write("cut.csv", format!("eth_dst,action,vlan\n02:00:00:00:00:02,up,7\n{HOST},up\n"));
    lab.refused("concise build cut.csv -o table.img", 1, &["cut.csv:3"]);
}

#[test]
fn whoever_loads_a_file_sees_its_warnings() {
    needs!("curl");
    let lab = Lab::new();
    let _controller = controller(&lab, TWO);
    lab.write("typo.csv", format!("eth_dst,e1,ee2\n{HOST},up,up\n"));
    for flags in ["--dry-run", ""] {
        let mut load = lab.start(&format!("{ROUTE} load typo.csv {flags}"));
        load.await_log("these columns are not read: ee2");
        load.await_log("no column for these switches, which keep their routes: e2");
        load.finish();
    }
    let answer = lab.run_json(
        "curl -sSf --unix-socket api.sock --data-binary @typo.csv http://localhost/v1/routes",
    );
    assert!(answer["warnings"][0].as_str().unwrap().ends_with("not read: ee2"));
    lab.start(&format!("{ROUTE} load /dev/null")).await_log("/dev/null has no routes");
}

#[test]
fn a_dry_run_tells_what_a_load_would_do_and_changes_nothing() {
    needs!("curl");
    let lab = Lab::new();
    let file = |hosts: std::ops::Range<u8>, first: &str| -> String {
        hosts
            .map(|at| format!("02:00:00:00:00:{at:02x},{}\n", if at == 1 { first } else { "a" }))
            .collect()
    };
    lab.write("old.csv", file(0..3, "a"));
    lab.write("new.csv", file(1..10, "b"));
    let _controller = controller(&lab, "--switch s=s.sock --routes old.csv --cell-bits 1");
    let before = lab.run(&format!("{ROUTE} list"));

    let printed = lab.run(&format!("{ROUTE} load new.csv --dry-run --replace"));
    for line in [
        "7 added, 1 changed, 1 removed, 1 unchanged",
        "add    02:00:00:00:00:03 on s: no route -> a",
        "add    2 more",
        "change 02:00:00:00:00:01 on s: a -> b",
        "remove 02:00:00:00:00:00 on s: a -> no route",
    ] {
        assert!(printed.lines().any(|got| got.ends_with(line)), "{printed}");
    }
    assert!(lab.run(&format!("{ROUTE} load new.csv --dry-run")).contains("1 changed, 0 removed"));
    lab.write("wide.csv", "04:00:00:00:00:01,b\n04:00:00:00:00:02,c\n");
    lab.refused(&format!("{ROUTE} load wide.csv --dry-run"), 1, &["--cell-bits 2"]);
    let delete = format!(
        "curl -sSf --unix-socket api.sock -X DELETE 'http://localhost/v1/routes/{HOST}?dry_run=true'"
    );
    assert_eq!(lab.run_json(&delete)["examples"]["removed"][0]["name"], HOST);
    assert!(!lab.succeeds("curl -sSf --unix-socket api.sock -X DELETE 'http://localhost/v1/switches/s?force=true&dry_run=true'"));

    assert_eq!(lab.run(&format!("{ROUTE} list")), before);
    assert_eq!(lab.run_json("concise status --api api.sock --json")["version"], 1);
}

#[test]
fn a_command_without_an_answer_says_whether_a_change_may_have_been_made() {
    let lab = Lab::new();
    lab.write("routes.csv", format!("{HOST},a\n"));
    let mute = UnixListener::bind(lab.path("api.sock")).unwrap();
    let hear = |end: &[u8]| {
        let (mut stream, mut heard) = (mute.accept().unwrap().0, Vec::new());
        while !heard.windows(end.len()).any(|bytes| bytes == end) {
            heard.push(0);
            stream.read_exact(heard.last_chunk_mut::<1>().unwrap()).unwrap();
        }
        stream
    };
    lab.run("mkfifo pipe");
    let mut pipe = std::fs::File::options().read(true).write(true).open(lab.path("pipe")).unwrap();
    pipe.write_all(&lab.read("routes.csv")).unwrap();
    for (file, end, words) in [
        ("routes.csv", &b"\r\n0\r\n\r\n"[..], "may still make it"),
        ("pipe", b"\r\n\r\n", "nothing is loaded"),
    ] {
        let mut load = lab.start(&format!("env --default-signal {ROUTE} load {file}"));
        let _stream = hear(end);
        load.signal(Signal::INT);
        assert_eq!(load.wait().signal(), Some(Signal::INT.as_raw()));
        assert!(load.log().contains(words), "{}", load.log());
    }
    for (command, is_change) in
        [("list", false), ("get 1", false), ("load routes.csv --dry-run", false), ("del 1", true)]
    {
        let mut client = lab.start(&format!("{ROUTE} {command}"));
        drop(hear(b"\r\n\r\n"));
        assert_eq!(client.wait().code(), Some(1));
        assert_eq!(client.log().contains("may or may not"), is_change, "{}", client.log());
    }
}

#[test]
fn no_output_of_a_command_overwrites_one_of_its_inputs() {
    let lab = Lab::new();
    lab.write("routes.csv", format!("{HOST},a\n"));
    lab.write("in.pcap", pcap(&[frame(1, 0, 60)]));
    lab.write("c.toml", "seconds = 0");
    lab.run("sh -ec 'concise build routes.csv -o table.img; ln routes.csv hard.csv; ln -s routes.csv soft.csv'");
    let inputs = || ["routes.csv", "in.pcap", "c.toml", "table.img"].map(|file| lab.read(file));
    let (before, forward) = (inputs(), "forward --seconds 0 --port a=null");
    for command in [
        format!("{forward} --routes routes.csv --stats-json ./soft.csv"),
        format!("{forward} --routes routes.csv --port b=pcap:out=hard.csv"),
        format!("{forward} --routes routes.csv --port b=vdev:net_pcap0,tx_pcap=routes.csv"),
        format!("{forward} --image table.img --stats-json table.img"),
        format!("{forward} --config c.toml --stats-json c.toml"),
        format!("{forward} --port b=pcap:in=in.pcap --stats-json in.pcap"),
        format!("{forward} --state . --api api.sock --stats-json routes.redb"),
        "build routes.csv -o hard.csv".into(),
        "build - -o routes.csv <routes.csv".into(),
        "traffic --routes routes.csv --pcap routes.csv".into(),
        "traffic --names 1 --to a --also routes.csv --write-routes routes.csv".into(),
        "capture --tls-cert c.toml --tls-key c.toml --tls-ca c.toml -o c.toml".into(),
    ] {
        lab.refused(&format!("concise {command}"), 1, &["would overwrite"]);
        assert!(inputs() == before, "{command}");
    }
}

#[test]
fn a_bare_number_as_an_address_gets_a_warning() {
    let lab = Lab::new();
    let forwarder = lab.serve(
        "concise forward --port a=null --metrics 9464 --api 8080 --openflow 6653 --control ./7000",
    );
    let warned = ["9464", "8080", "6653", "7000"]
        .map(|port| forwarder.log().contains(&format!("write 127.0.0.1:{port}")));
    assert_eq!(warned, [true, true, true, false]);
    controller(&lab, "--switch s=192.0.2.1").await_log("write 192.0.2.1:PORT");
}

#[test]
fn the_doctor_finds_whatever_stops_the_start_and_changes_nothing() {
    let lab = Lab::new();
    lab.write("good.csv", format!("{HOST},a\n"));
    lab.write("ghost.csv", format!("{HOST},ghost\n"));
    lab.write("ip.csv", "ip_dst,action\n192.0.2.1,a\n");
    lab.run("sh -ec 'mkdir damaged; cp good.csv damaged/table.img; concise forward --seconds 0 --port a=null --state ip --routes ip.csv'");
    let configure =
        |keys: &str| lab.write("c.toml", format!("seconds = 0\n{keys}\n[ports]\na = 'null'"));
    for (keys, words) in [
        ("routes = 'missing.csv'", "missing.csv"),
        ("routes = 'ghost.csv'", "ghost.csv:1"),
        ("routes = 'ip.csv'\nlearn = true", "--learn needs"),
        ("image = 'good.csv'", "not a usable image"),
        ("unknown = 'ghost'", "--unknown"),
        ("state = 'good.csv/state'", "for the state"),
        ("state = 'damaged'", "table.img"),
        ("state = 'ip'\nmatch = 'eth_dst'", "its routes match ip_dst"),
        ("stats-json = 'nowhere/stats.json'", "cannot write"),
        ("api = '127.0.0.1:0'", "uses TCP"),
        ("tls-cert = 'no.pem'\ntls-key = 'no.key'\ntls-ca = 'no.pem'", "no.pem"),
        ("tls-cert = 'no.pem'", "--tls-key"),
        ("metrics = 'good.csv'", "not a socket"),
        ("openflow = 'nowhere/of.sock'", "nowhere/of.sock"),
    ] {
        configure(keys);
        lab.refused("concise doctor --config c.toml >&2", 1, &["problem", words]);
        assert!(!lab.succeeds("concise forward --config c.toml"), "{keys}");
    }
    for keys in [
        "routes = 'good.csv'\nstate = 'new'\napi = 'api.sock'",
        "routes = 'missing.csv'\nstate = 'ip'",
    ] {
        configure(keys);
        lab.run("concise doctor --config c.toml");
        assert!(
            keys.contains("missing") || !lab.path("new").exists() && !lab.path("api.sock").exists()
        );
        let running = lab.serve("concise forward --config c.toml --seconds 600");
        assert!(lab.run("concise doctor --config c.toml").contains("in use by another process"));
        running.stop();
    }
}

#[test]
fn the_reload_command_of_each_service_fails_with_the_reason() {
    let units = [
        include_str!("../../packaging/concise.service"),
        include_str!("../../packaging/concise-controller.service"),
    ];
    for (unit, command) in
        units.into_iter().zip(["forward --port a=null", "controller --state s --switch s=s.sock"])
    {
        let lab = Lab::new();
        lab.write("routes.csv", format!("{HOST},a\n"));
        let mut daemon =
            lab.start(&format!("concise {command} --routes routes.csv --api api.sock"));
        daemon.await_log(if command.starts_with("forward") {
            "forwarding between"
        } else {
            "controlling"
        });
        let line = unit.lines().find_map(|line| line.strip_prefix("ExecReload=/usr/bin/")).unwrap();
        let reload = line.replace("$MAINPID", &daemon.id().to_string());

        lab.write("routes.csv", format!("{HOST},a\nbad,a\n"));
        lab.refused(&reload, 1, &["routes.csv:2", "the routes stay as they were"]);
        lab.write("routes.csv", format!("{HOST},drop\n"));
        assert!(lab.run(&reload).contains("1 changed"));
        daemon.stop();
        lab.refused(&reload, 1, &["not a running forwarder or controller"]);
    }
}

#[test]
fn a_socket_of_the_wrong_kind_a_missing_folder_and_a_forgotten_mode_are_named() {
    let lab = Lab::new();
    let mut forwarder = lab.serve(
        "concise forward --control s.sock --api api.sock --port a=null --port b=null --access a=10",
    );
    forwarder.await_log("port b has no VLAN mode");
    lab.refused("concise route --api s.sock list", 1, &["a --control socket"]);
    lab.refused("concise stats --control api.sock", 1, &["--api socket"]);
    lab.refused(
        "concise port --control s.sock add c=vhost:missing/c.sock",
        1,
        &["there is no folder"],
    );
    lab.refused("concise controller", 2, &["--state", "--etcd"]);
}
