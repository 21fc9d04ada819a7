//! Tests of `concise route`, the API and SIGHUP, on the controller inside a forwarder.

use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;
use serde_json::json;

use crate::support::{Daemon, Lab};

const FORWARD: &str = "concise forward --routes routes.csv --port a=null --port b=null";
const HEADER: &str = "eth_dst,action\n";
const ONE: &str = "02:00:00:00:00:01";
const TWO: &str = "02:00:00:00:00:02";

fn serve(flags: &str) -> (Lab, Daemon) {
    let lab = Lab::new();
    lab.write("routes.csv", format!("{ONE},a\n"));
    let forwarder = lab.serve(&format!("{FORWARD} {flags}"));
    (lab, forwarder)
}

#[test]
fn every_answer_in_json_ends_with_a_newline() {
    needs!("curl");
    let (lab, _forwarder) = serve("--api api.sock");
    let curl = "curl -s --unix-socket api.sock http://concise";
    for line in [
        format!("{curl}/v1/status"),
        format!("{curl}/v1/routes"),
        format!("{curl}/v1/routes/{ONE}"),
        format!("{curl}/v1/routes/{ONE} -X DELETE"),
        format!("{curl}/v1/routes/{ONE}"),
        format!("{curl}/nowhere"),
        "concise stats --json".into(),
    ] {
        let answer = lab.run(&line);
        serde_json::from_str::<serde_json::Value>(&answer).unwrap();
        assert!(answer.ends_with('\n'), "{line}: {answer}");
    }
}

#[test]
fn routes_are_set_read_and_removed_without_any_address() {
    let (lab, _forwarder) = serve("");
    assert!(
        lab.run("concise route set 0200.0000.0002 b via 2:0:0:0:0:9")
            .contains("1 added, 0 changed, 0 removed, 0 unchanged; applied on local")
    );
    assert_eq!(lab.run(&format!("concise route get {TWO}")), "b via 02:00:00:00:00:09\n");
    assert_eq!(
        lab.run("concise route list"),
        format!("{HEADER}{ONE},a\n{TWO},b via 02:00:00:00:00:09\n")
    );
    assert_eq!(lab.run_json("concise stats --json")["table"]["names"], 2);

    lab.run(&format!("concise route del {TWO}"));
    assert!(lab.run("concise stats").contains("table: 1 name in"));
    lab.refused(&format!("concise route get {TWO}"), 1, &["no route"]);
    lab.refused(&format!("concise route del {TWO}"), 1, &["no route"]);
    lab.refused(&format!("concise route set {TWO} c"), 1, &["no port `c`"]);
    lab.refused("concise route set 02:00 a", 1, &["not a MAC"]);
    lab.refused("concise route --switch x list", 1, &["no switch `x`"]);
    lab.refused("concise route --api nowhere.sock list", 1, &["nowhere.sock"]);
}

#[test]
fn a_load_is_all_or_nothing() {
    let (lab, _forwarder) = serve("");
    let many: String = (0..50_000u32).map(|host| format!("0400{host:08x},b\n")).collect();
    for (tail, words) in [
        ("04:00,a\n", "not a MAC"),
        ("04:00:00:00:00:00,a\n", "two actions"),
        ("06:00:00:00:00:00,c\n", "no port `c`"),
    ] {
        lab.write("bad.csv", format!("{many}{tail}"));
        lab.refused("concise route load bad.csv --replace", 1, &["bad.csv:50001:", words]);
    }
    lab.write("bad.csv", format!("vlan,eth_dst,action\n1,{TWO},a\n{many}"));
    lab.refused("concise route load bad.csv", 1, &["`vlan`", "the match is eth_dst"]);
    lab.refused("concise route load - --replace", 1, &["stdin is empty"]);
    assert_eq!(lab.run("concise route list"), format!("{HEADER}{ONE},a\n"));

    lab.write("good.csv", &many);
    assert!(lab.run("concise route load - < good.csv").contains("50000 added"));
    assert!(
        lab.run("concise route load good.csv --replace")
            .contains("0 added, 0 changed, 1 removed, 50000 unchanged")
    );
    lab.run("concise route list > listed.csv");
    assert!(
        lab.run("concise route load listed.csv --replace").contains("0 removed, 50000 unchanged")
    );
}

#[test]
fn an_upload_that_breaks_off_loads_nothing() {
    use std::io::{Read, Write};
    let (lab, _forwarder) = serve("");
    let mut socket = std::os::unix::net::UnixStream::connect(lab.path("run/api.sock")).unwrap();
    write!(socket, "PUT /v1/routes HTTP/1.1\r\nhost: x\r\ncontent-length: 100\r\n\r\n{TWO},b\n")
        .unwrap();
    socket.shutdown(std::net::Shutdown::Write).unwrap();
    let _ = socket.read_to_end(&mut Vec::new());
    assert_eq!(lab.run("concise route list"), format!("{HEADER}{ONE},a\n"));
}

#[test]
fn curl_can_do_it_all() {
    needs!("curl");
    let (lab, _forwarder) = serve("--api api.sock");
    let curl = |arguments: &str| {
        lab.run_json(&format!("curl -sS --unix-socket api.sock http://localhost/v1/{arguments}"))
    };
    let set = curl(&format!(r#"routes/{TWO} -X PUT -d '{{"action": "b"}}'"#));
    assert_eq!(
        [&set["added"], &set["applied"], &set["pending"]],
        [&json!(1), &json!(["local"]), &json!([])]
    );
    assert_eq!(
        curl(&format!("routes/{TWO}")),
        json!({"name": TWO, "action": "b", "learned": false, "switches": {"local": "b"}})
    );
    assert_eq!(curl("routes").as_array().unwrap().len(), 2);
    assert_eq!(curl("status")["switches"]["local"]["applied_version"], set["version"]);

    let edits = |second: &str| {
        curl(&format!(r#"edits -d '[{{"name": "{ONE}", "action": null}}, {second}]'"#))
    };
    assert!(edits(r#"{"name": "x", "action": "a"}"#)["error"].as_str().unwrap().contains("item 1"));
    assert!(
        edits(&format!(r#"{{"name": "{TWO}"}}"#))["error"]
            .as_str()
            .unwrap()
            .contains("missing field")
    );
    assert_eq!(edits(&format!(r#"{{"name": "{TWO}", "action": "a+b"}}"#))["removed"], 1);
    assert_eq!(curl("routes -T routes.csv")["removed"], 1);
    assert_eq!(curl(&format!("routes/{ONE} -X DELETE"))["removed"], 1);
    assert_eq!(curl("routes"), json!([]));
    assert!(curl("nothing")["error"].is_string());
}

#[test]
fn sighup_reloads_and_a_bad_file_leaves_the_table_alone() {
    let (lab, mut forwarder) = serve("");
    lab.write("routes.csv", format!("{TWO},b\n{ONE},nosuch\n"));
    forwarder.signal(Signal::HUP);
    forwarder.await_log("routes.csv:2: there is no port `nosuch`");
    assert_eq!(lab.run("concise route list"), format!("{HEADER}{ONE},a\n"));

    lab.write("routes.csv", format!("{TWO},b\n"));
    forwarder.signal(Signal::HUP);
    forwarder.await_log("1 added, 0 changed, 1 removed");
    assert_eq!(lab.run("concise route list"), format!("{HEADER}{TWO},b\n"));
}

#[test]
fn the_state_wins_over_the_routes_file_at_a_restart() {
    let (lab, forwarder) = serve("--state state");
    lab.run(&format!("concise route set {ONE} b"));
    lab.refused(&format!("{FORWARD} --state state"), 1, &["in use by another process"]);
    drop(forwarder);

    lab.refused(
        &format!("{FORWARD} --state state --match ip_dst"),
        1,
        &["match eth_dst, not ip_dst"],
    );
    let forwarder = lab.serve(&format!("{FORWARD} --state state"));
    assert!(forwarder.log().contains("routes.csv is not loaded"));
    assert_eq!(lab.run(&format!("concise route get {ONE}")), "b\n");
}

#[test]
fn sockets_are_private_and_a_second_forwarder_takes_others() {
    let (lab, first) = serve("");
    assert_eq!(lab.path("run/api.sock").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let second = lab.serve(FORWARD);
    assert!(second.log().contains("api-2.sock") && second.log().contains("control-2.sock"));
    lab.refused(&format!("{FORWARD} --control run/control.sock"), 1, &["in use"]);

    lab.run(&format!("concise route --api run/api-2.sock set {ONE} b"));
    assert_eq!(lab.run(&format!("concise route get {ONE}")), "a\n");
    first.stop();
    assert_eq!(lab.run(&format!("concise route get {ONE}")), "b\n");
}

#[test]
fn names_of_any_kind_pass_through_the_api_and_the_state() {
    for (fields, typed, listed) in [
        ("flow", "2001:DB8::1/128,::2,TCP,0x50,443", "2001:db8::1,::2,6,80,443"),
        ("ndn", "ndn:/a b/../x", ""),
        ("ndn", "ndn:/a b/c,d/seg=3", "/a%20b/c%2Cd/seg=3"),
        ("in_port,teid", "a,0xffffffff", "a,4294967295"),
    ] {
        let lab = Lab::new();
        let forward = format!(
            "concise forward --api api.sock --state state --match {fields} --port a=null --port b=null"
        );
        let forwarder = lab.serve(&forward);
        assert_eq!(
            lab.succeeds(&format!("concise route --api api.sock set '{typed}' 'a|b*3'")),
            !listed.is_empty()
        );
        forwarder.stop();
        let _forwarder = lab.serve(&forward);
        let rows: Vec<_> = lab
            .run("concise route --api api.sock list")
            .lines()
            .skip(1)
            .map(String::from)
            .collect();
        assert_eq!(rows, Vec::from_iter((!listed.is_empty()).then(|| format!("{listed},a|b*3"))));
    }
}
