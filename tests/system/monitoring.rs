//! Tests of the alert rules and the dashboard in `monitoring`, with a real Prometheus.

use serde_json::Value;

use crate::support::hosts::Host;
use crate::support::{Lab, eventually};
use crate::tls::{certified, tls};

const CHECKOUT: &str = env!("CARGO_MANIFEST_DIR");

#[test]
fn each_alert_fires_for_its_fault_alone() {
    needs!("promtool");
    Lab::new().run(&format!("promtool test rules {CHECKOUT}/tests/alerts.yml"));
}

#[test]
fn every_query_of_the_dashboard_and_every_metric_of_the_alerts_has_data() {
    needs!(root, "prometheus", "openssl", "curl");
    let lab = certified();
    let host = Host::new(&lab);
    let _forwarder = lab
        .serve(&host.on("concise forward --control s.sock --metrics 127.0.0.1:9464 --port a=null --address 10.0.0.1/24"));
    let mut control = lab.start(&host.on(&format!(
        "concise controller --match flow --state routes --api api.sock --switch s=s.sock --metrics 127.0.0.1:9465 {}",
        tls("controller")
    )));
    control.await_log("switch s: connected");
    for change in ["add web s1 'a via 10.0.0.11'", "check web tcp:80"] {
        lab.run(&format!("concise pool --api api.sock {change}"));
    }
    lab.run("concise service --api api.sock add 192.0.2.80:80/tcp web");
    // A controller of a cluster serves its metrics even if it has never reached etcd.
    let _standby = lab.start(&host.on(
        "concise controller --etcd http://127.0.0.1:2379 --api standby.sock --metrics 127.0.0.1:9466",
    ));
    lab.write(
        "prometheus.yml",
        "scrape_configs: [{job_name: concise, scrape_interval: 1s, static_configs: [{targets: ['127.0.0.1:9464', '127.0.0.1:9465', '127.0.0.1:9466']}]}]",
    );
    let mut prometheus = lab.start(&host.on("prometheus --config.file prometheus.yml --storage.tsdb.path data --web.listen-address 127.0.0.1:9090"));
    prometheus.await_log("ready to receive web requests");

    let dashboard: Value =
        serde_json::from_str(include_str!("../../monitoring/dashboard.json")).unwrap();
    let targets = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap());
    let words = include_str!("../../monitoring/alerts.yml")
        .split(|c: char| !c.is_ascii_alphabetic() && c != '_');
    let queries = targets
        .map(|target| target["expr"].as_str().unwrap())
        .chain(words.filter(|word| word.starts_with("concise_")));
    for query in queries {
        lab.write("query", query.replace("$instance", ".*").replace("$__rate_interval", "1m"));
        let ask = host.on("curl -sSf --noproxy '*' --data-urlencode query@query http://127.0.0.1:9090/api/v1/query");
        eventually(query, || lab.run_json(&ask)["data"]["result"][0].is_object());
    }
}
