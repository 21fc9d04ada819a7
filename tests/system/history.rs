//! Tests of the history, and of what a program needs in order to feed a controller safely.

use serde_json::Value;

use crate::support::{Daemon, Lab, eventually};
use crate::tls::{certified, tls};

const CHECKOUT: &str = env!("CARGO_MANIFEST_DIR");
const HOST: &str = "02:00:00:00:00:01";
const ROUTE: &str = "concise route --api api.sock";

fn controller(lab: &Lab, flags: &str) -> Daemon {
    let line = format!("concise controller --state state --api api.sock --switch s=s.sock {flags}");
    let mut controller = lab.start(&line);
    controller.await_log("controlling");
    controller
}

fn routes(count: u64, action: &str) -> String {
    let rows = (0..count).map(|at| format!("06{at:010x},{action}\n"));
    format!("eth_dst,action\n{}", String::from_iter(rows))
}

/// Returns the status, the entity tag and the body of the answer.
fn http(lab: &Lab, path: &str, flags: &str) -> (u16, String, String) {
    let answer = lab.run(&format!("curl -sSi --unix-socket api.sock 'http://c/v1/{path}' {flags}"));
    let (head, body) = answer.split_once("\r\n\r\n").unwrap();
    let tag = head.lines().find_map(|line| line.strip_prefix("etag: ")).unwrap_or_default();
    (head[9..12].parse().unwrap(), tag.into(), body.into())
}

#[test]
fn a_file_that_was_cut_short_is_refused_or_else_undone_after_a_restart() {
    let lab = Lab::new();
    lab.write("routes.csv", routes(20_000, "a"));
    let first = controller(&lab, "--routes routes.csv --max-remove 10%");
    lab.run(&format!("{ROUTE} defaults --unknown flood"));
    let before = lab.run(&format!("{ROUTE} list"));
    lab.write("routes.csv", routes(0, "a"));
    let words = ["would remove 20000 of 20000 routes", "--max-remove is 10%"];
    lab.refused(&format!("concise reload {}", first.id()), 1, &words);
    lab.refused(&format!("{ROUTE} load routes.csv --replace"), 1, &words);
    lab.refused(&format!("{ROUTE} load routes.csv --replace --max-remove 19999"), 1, &["19999"]);
    lab.refused(&format!("{ROUTE} load routes.csv --max-remove 101%"), 2, &["up to 100%"]);
    lab.run(&format!("{ROUTE} load routes.csv --replace --max-remove 20000"));
    lab.run(&format!("{ROUTE} defaults --reset"));
    drop(first);

    let second = controller(&lab, "--routes routes.csv");
    lab.write("routes.csv", format!("{HOST},b\n"));
    lab.run(&format!("concise reload {}", second.id()));
    let log = lab.run(&format!("{ROUTE} log"));
    let rows = Vec::from_iter(log.lines().map(|row| Vec::from_iter(row.split_whitespace())));
    assert_eq!((rows.len(), &rows[1][2..]), (5, &["1", "0", "0", "a", "reload"][..]));
    assert_eq!((rows[3][0], &rows[3][2..6]), ("3", &["0", "0", "20000", "user"][..]));
    let shown = lab.run(&format!("{ROUTE} log 3"));
    assert_eq!(shown.lines().count(), 20_001);
    assert!(shown.contains("remove 06:00:00:00:00:07 on s: a -> no route"));

    let preview = lab.run(&format!("{ROUTE} rollback 2 --dry-run"));
    assert!(preview.contains("20001 added, 0 changed, 1 removed"), "{preview}");
    assert!(lab.run(&format!("{ROUTE} rollback 2")).contains(": 20001 added"));
    assert_eq!(lab.run(&format!("{ROUTE} list")), before);
    assert!(lab.run(&format!("{ROUTE} defaults")).contains("unknown: flood"));
    lab.refused(&format!("{ROUTE} rollback 0"), 1, &["goes back to version 1"]);
    lab.refused(&format!("{ROUTE} rollback 99"), 1, &["no version 99"]);
}

#[test]
fn a_certificate_names_its_holder_and_learned_routes_make_no_history() {
    needs!("openssl");
    let lab = certified();
    let mut forwarder = lab.serve(&format!(
        "concise forward --learn --api 127.0.0.1:0 --port a=vdev:net_null0 --port b=null {} --port c=memif:c.sock",
        tls("controller")
    ));
    forwarder.await_log("api socket: ");
    let log = forwarder.log();
    let address = log.split("api socket: ").nth(1).unwrap().lines().next().unwrap();
    let route = format!("concise route --api {address} {}", tls("admin"));
    lab.run(&format!("{route} set {HOST} b"));
    lab.write("routes.csv", format!("{HOST},b\n"));
    lab.run("concise traffic --routes routes.csv --seconds 0.2 --rate 100 --port c=memif:c.sock,role=client");
    eventually("a station is learned", || {
        lab.run(&format!("{route} list --learned")).lines().count() > 1
    });
    let log = lab.run(&format!("{route} log"));
    assert!(log.lines().count() == 2 && log.contains("CN=admin"), "{log}");
}

#[test]
fn a_program_follows_every_change_and_one_that_falls_behind_is_told() {
    needs!("curl");
    let lab = Lab::new();
    let _controller = controller(&lab, "--history 100");
    let mut watch = lab.start(&format!("sh -c 'exec {ROUTE} watch >watched'"));
    watch.await_log("watching");
    // This client reads nothing, and the changes are far larger than its socket's buffer.
    let mut stalled = std::os::unix::net::UnixStream::connect(lab.path("api.sock")).unwrap();
    let request = b"GET /v1/changes?since=0&follow=true HTTP/1.1\r\nhost: c\r\n\r\n";
    std::io::Write::write_all(&mut stalled, request).unwrap();
    for (version, action) in [(1, "a"), (2, "b"), (3, "a")] {
        lab.write("routes.csv", routes(30_000, action));
        lab.run(&format!("{ROUTE} load routes.csv"));
        eventually("the change is printed", || {
            lab.read("watched").iter().filter(|&&byte| byte == b'\n').count() == version * 30_001
        });
    }
    lab.run(&format!("{ROUTE} set {HOST} b"));
    assert_eq!([1, 5].map(|since| http(&lab, &format!("changes?since={since}"), "").0), [410; 2]);
    let (_, _, body) = http(&lab, "changes?since=2", "");
    let lines =
        Vec::from_iter(body.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()));
    let items = lines.iter().map(|line| line["items"].as_array().unwrap().len());
    assert_eq!(items.sum::<usize>(), 30_001);
    assert_eq!(lines.iter().filter(|line| line["more"] == false).count(), 2);
    assert_eq!(
        lines.last().unwrap()["items"][0],
        serde_json::json!({"kind": "route", "switch": "s", "name": HOST, "before": null, "after": "b"})
    );
}

#[test]
fn preconditions_are_honoured_and_listings_are_narrowed() {
    needs!("curl");
    let lab = Lab::new();
    let _controller = controller(&lab, "");
    let one = format!("routes/{HOST}");
    let put = |action: &str, header: &str| {
        http(&lab, &one, &format!(r#"-X PUT -d '{{"action": "{action}"}}' -H '{header}'"#)).0
    };
    assert_eq!([put("a", "If-Match: *"), put("a", "If-None-Match: *")], [412, 200]);
    assert_eq!(put("b", "If-None-Match: *"), 412);
    let (route, listing) = (http(&lab, &one, "").1, http(&lab, "routes", "").1);
    assert_eq!([&route, &listing], [r#""1""#; 2]);
    let unless = format!("-H 'If-None-Match: {listing}'");
    assert_eq!([&one, "routes"].map(|path| http(&lab, path, &unless).0), [304; 2]);

    lab.write("routes.csv", routes(5, "c"));
    let load = format!("-X POST --data-binary @routes.csv -H 'If-Match: {listing}'");
    assert_eq!([(); 2].map(|()| http(&lab, "routes", &load).0), [200, 412]);
    assert_eq!(http(&lab, "routes", &unless).0, 200);
    // Only a change of the route itself outdates its tag.
    assert_eq!(["b", "c"].map(|action| put(action, &format!("If-Match: {route}"))), [200, 412]);
    assert_eq!(lab.run(&format!("{ROUTE} list --action b")), format!("eth_dst,action\n{HOST},b\n"));
    let page = http(&lab, "routes?format=csv&limit=1&after=060000000002", "").2;
    assert_eq!(page, "eth_dst,action\n06:00:00:00:00:03,c\n");
}

#[test]
fn a_key_makes_its_change_once_without_etcd_and_is_refused_for_another() {
    let lab = Lab::new();
    let first = controller(&lab, "--switch t=t.sock");
    let keyed = format!("{ROUTE} --idempotency-key once --switch t");
    let answer = lab.run(&format!("{keyed} set {HOST} a"));
    lab.run(&format!("{ROUTE} set {HOST} b"));
    drop(first);
    lab.refused(&format!("{keyed} set {HOST} a"), 3, &["not known"]);

    let _second = controller(&lab, "--switch t=t.sock");
    assert_eq!(lab.run(&format!("{keyed} set {HOST} a")), answer);
    assert_eq!(lab.run(&format!("{ROUTE} get {HOST}")), "b\n");
    lab.refused(&format!("{keyed} set {HOST} c"), 1, &["used for another request"]);
    lab.run("concise switch --api api.sock del t --force");
    assert!(lab.run(&format!("{keyed} set {HOST} a")).starts_with("version 1: 1 added"));
}

#[test]
fn a_large_upload_that_is_refused_unread_gets_its_error() {
    needs!("python3");
    let lab = Lab::new();
    let _controller = controller(&lab, "");
    lab.write(
        "upload.py",
        "import http.client, socket
for path in ['routes?switch=nope', 'routes?nope=1', 'nope']:
    api = http.client.HTTPConnection('c')
    api.sock = socket.socket(socket.AF_UNIX)
    api.sock.connect('api.sock')
    api.request('PUT', f'/v1/{path}', b'x' * 20_000_000)
    print(api.getresponse().status)",
    );
    assert_eq!(lab.run("python3 upload.py"), "400\n400\n404\n");
}

#[test]
fn the_example_keeps_the_routes_in_step_with_its_source_across_a_restart() {
    needs!("python3");
    let lab = Lab::new();
    let first = controller(&lab, "");
    lab.write("hosts.json", format!(r#"{{"{HOST}": "a", "02:00:00:00:00:02": "b"}}"#));
    let _example =
        lab.start(&format!("python3 {CHECKOUT}/examples/keep_in_step.py api.sock hosts.json"));
    let await_routes = |rows: &str| {
        let expected = format!("eth_dst,action\n{rows}");
        eventually("the routes follow", || lab.run(&format!("{ROUTE} list")) == expected);
    };
    await_routes(&format!("{HOST},a\n02:00:00:00:00:02,b\n"));
    drop(first);
    lab.write("hosts.json", format!(r#"{{"{HOST}": "b"}}"#));
    let _second = controller(&lab, "");
    await_routes(&format!("{HOST},b\n"));
    lab.run(&format!("{ROUTE} set {HOST} drop"));
    await_routes(&format!("{HOST},b\n"));
}
