//! Tests of steering a running controller: its switches, its default actions and its API's
//! document.

use crate::controller::{controller, converge, forwarder};
use crate::support::frames::{frame, frames, pcap};
use crate::support::{Lab, eventually};

const HOST: &str = "02:00:00:00:00:01";
const ROUTE: &str = "concise route --api api.sock";
const SWITCH: &str = "concise switch --api api.sock";

/// The words of each row of a printed table, without its headings.
fn rows(table: &str) -> Vec<String> {
    let rows = table.lines().skip_while(|line| !line.starts_with("switch")).skip(1);
    rows.map(|row| row.split_whitespace().collect::<Vec<_>>().join(" ")).collect()
}

#[test]
fn switches_come_and_go_and_a_restart_undoes_neither() {
    let lab = Lab::new();
    let _forwarders = ["x", "y"].map(|name| forwarder(&lab, name));
    let running = controller(&lab, "--switch x=x.sock");
    lab.run(&format!("{ROUTE} set {HOST} a"));
    lab.run(&format!("{SWITCH} add y=y.sock --cell-bits 8"));
    converge(&lab);
    assert!(lab.run(&format!("{ROUTE} --switch y set {HOST} b")).contains("applied on x, y"));
    assert_eq!(
        ["x", "y"].map(|name| lab.run(&format!("concise lookup {name} {HOST}"))),
        ["a\n", "b\n"]
    );
    for (command, words) in [
        ("add y=other.sock", "already a switch named y"),
        ("add z=y.sock", "repeats the address of switch y"),
        ("add vlan=v.sock", "heads another column"),
        ("add z=127.0.0.1:1", "neither certificates nor --insecure"),
        ("del z", "the switches are x, y"),
        ("del x", "has 1 route; give --force"),
    ] {
        lab.refused(&format!("{SWITCH} {command}"), 1, &[words]);
    }
    lab.run(&format!("{SWITCH} del x --keep-routes"));
    assert_eq!(lab.run(&format!("concise lookup x {HOST}")), "a\n");
    drop(running);

    let mut running = controller(&lab, "--switch x=x.sock");
    running.await_log("--switch x is ignored");
    assert_eq!(
        rows(&lab.run(&format!("{SWITCH} list"))),
        [format!("y {} 8", lab.path("y.sock").display())]
    );
    lab.run(&format!("{SWITCH} add x=x.sock"));
    assert_eq!(lab.run(&format!("{ROUTE} list")), format!("eth_dst,y,x\n{HOST},b,a\n"));
    ["x", "y"].iter().for_each(|name| drop(lab.run(&format!("{SWITCH} del {name} --force"))));
    lab.refused(&format!("{ROUTE} set {HOST} a"), 1, &["has no switch"]);
    drop(running);

    // A start without the flag forgets the removal, so the flag works again later.
    drop(controller(&lab, ""));
    let _running = controller(&lab, "--switch x=x.sock");
    converge(&lab);
    assert_eq!(lab.run(&format!("{ROUTE} list")), "eth_dst,action\n");
}

#[test]
fn a_switch_that_is_added_speaks_openflow_until_it_is_removed() {
    needs!("ovs-ofctl");
    let lab = Lab::new();
    let (_forwarder, _controller) =
        (forwarder(&lab, "y"), controller(&lab, "--switch x=x.sock --openflow of.sock"));
    lab.run(&format!("{SWITCH} add y=y.sock"));
    lab.run(&format!(
        "ovs-ofctl -O OpenFlow13 add-flow unix:$PWD/of.sock.2 dl_dst={HOST},actions=b"
    ));
    assert_eq!(lab.run(&format!("{ROUTE} get {HOST}")), "y: b\n");
    let mut client = lab.start("socat -u UNIX-CONNECT:of.sock.2 CREATE:heard");
    eventually("the client is greeted", || {
        lab.path("heard").metadata().is_ok_and(|file| file.len() > 0)
    });
    lab.run(&format!("{SWITCH} del y --force"));
    client.wait();
    eventually("the socket is gone", || !lab.path("of.sock.2").exists());
}

#[test]
fn the_status_shows_the_lag_and_the_last_error_of_each_switch() {
    let lab = Lab::new();
    let [_x, y] = ["x", "y"].map(|name| forwarder(&lab, name));
    let _controller = controller(&lab, "--switch x=x.sock --switch y=y.sock");
    converge(&lab);
    drop(y);
    ["a", "b"].iter().for_each(|action| drop(lab.run(&format!("{ROUTE} set {HOST} {action}"))));
    let status = || rows(&lab.run("concise status --api api.sock"));
    assert_eq!(status()[0], "x connected 2 0 1 -");
    eventually("y is away", || status()[1].starts_with("y away - 2 1 cannot connect to y.sock"));
    let _y = forwarder(&lab, "y");
    eventually("y is back", || status()[1].starts_with("y connected 2 0 1 "));
    // The controller may have dialled while the forwarder was starting.
    let last = &status()[1];
    assert!(last.contains("cannot connect") || last.contains("still reading its state"), "{last}");
}

#[test]
fn default_actions_change_while_running_and_outlast_both_ends() {
    let lab = Lab::new();
    let (unnamed, mut unknown) = (frame(0x0200_0000_0001, 0, 60), frame(0x0200_0000_0001, 1, 60));
    unknown[12..24].copy_from_slice(&[8, 0, 0x45, 0, 0, 46, 0, 0, 0, 0, 64, 253]);
    lab.write("in.pcap", pcap(&[unnamed.clone(), unknown.clone()]));
    let sent = || {
        lab.run("cp -rT s copy");
        lab.run("concise forward --state copy --no-name drop --port in=pcap:in=in.pcap --port a=pcap:out=a.pcap --port b=pcap:out=b.pcap");
        ["a.pcap", "b.pcap"].map(|file| frames(&lab.read(file)))
    };
    let (_forwarder, running) =
        (forwarder(&lab, "s"), controller(&lab, "--switch s=s.sock --match ip_dst"));
    converge(&lab);
    lab.refused(&format!("{ROUTE} defaults --unknown 'a|ghost'"), 1, &["no port `ghost`"]);
    assert!(lab.run(&format!("{ROUTE} defaults --unknown a --no-name b")).contains("applied on s"));
    lab.run(&format!("{ROUTE} set 192.0.2.1 a"));
    assert_eq!(sent(), [vec![unknown.clone()], vec![unnamed]]);

    drop(running);
    let _running = controller(&lab, "--switch s=s.sock");
    assert_eq!(lab.run(&format!("{ROUTE} defaults")), "s: unknown: a\ns: no-name: b\n");
    lab.run(&format!("{ROUTE} defaults --reset --unknown b"));
    converge(&lab);
    assert_eq!(sent(), [vec![], vec![unknown]]);
}

#[test]
fn a_built_in_controller_steers_unknown_frames_but_has_no_fleet() {
    let lab = Lab::new();
    let _forwarder = lab.serve("concise forward --api api.sock --state s --port in=vdev:net_null0,size=64 --port a=null --match vlan");
    let sent =
        || lab.run_json("concise stats --json")["ports"]["a"]["tx_packets"].as_u64().unwrap();
    assert_eq!(sent(), 0);
    lab.run(&format!("{ROUTE} defaults --unknown a"));
    eventually("unknown frames leave", || sent() > 0);
    lab.refused(&format!("{SWITCH} add y=y.sock"), 1, &["built into a forwarder"]);
    lab.refused(&format!("concise lookup s {HOST}"), 1, &["concise route get"]);
}

#[test]
fn lookup_answers_by_a_running_forwarders_table_and_its_log() {
    let lab = Lab::new();
    let _forwarder = forwarder(&lab, "s");
    lab.refused(&format!("concise lookup s {HOST}"), 1, &["holds no table"]);
    let _controller = controller(&lab, "--switch s=s.sock");
    converge(&lab);
    for (change, answer) in
        [(format!("set {HOST} a+b"), "a+b\n"), (format!("del {HOST}"), "unknown\n")]
    {
        lab.run(&format!("{ROUTE} {change}"));
        assert_eq!(lab.run(&format!("concise lookup s {HOST}")), answer);
    }
    assert!(!lab.read("s/table.log").is_empty());
}

#[test]
fn a_delete_or_a_dump_by_part_of_the_match_covers_a_large_table() {
    needs!("ovs-ofctl");
    let lab = Lab::new();
    let rows = (0..30_000).map(|at| format!("{},0200{at:08x},a\n", 1 + at % 3));
    lab.write("routes.csv", rows.fold("vlan,eth_dst,action\n".to_owned(), |file, row| file + &row));
    let _forwarder = lab.serve(
        "concise forward --routes routes.csv --openflow of.sock --port a=null --port b=null",
    );
    let ofctl = |verb: &str, flow: &str| {
        lab.run(&format!("ovs-ofctl -O OpenFlow13 --no-stats {verb} unix:$PWD/of.sock {flow}"))
    };
    ofctl("del-flows", "dl_vlan=1");
    ofctl("mod-flows", "dl_vlan=2,actions=b");
    assert_eq!(
        ["", "dl_vlan=1", "out_port=2"].map(|flow| ofctl("dump-flows", flow).lines().count()),
        [20_000, 0, 10_000]
    );
}

#[test]
fn every_operation_answers_as_the_openapi_document_says() {
    needs!("openapi-spec-validator");
    let lab = Lab::new();
    let (_forwarder, _controller) = (forwarder(&lab, "s"), controller(&lab, "--switch s=s.sock"));
    converge(&lab);
    let _balancer = lab.serve("concise forward --match flow --api flow.sock --port a=null");
    lab.run(concat!(
        "python3 ",
        env!("CARGO_MANIFEST_DIR"),
        "/tests/openapi.py api.sock flow.sock"
    ));
}
