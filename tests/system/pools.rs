//! Tests of pools, and of the width that a table with many next hops gets.

use serde_json::{Value, json};

use crate::support::{Lab, assert_all_delivered, eventually, memifs};

const FORWARD: &str =
    "concise forward --state state --routes routes.csv --port a=null --port b=null";

fn members(lab: &Lab, api: &str) -> Value {
    let mut pools = lab.run_json(&format!("concise pool {api} list --json"));
    for pool in pools.as_object_mut().unwrap().values_mut() {
        let members = pool["members"].as_object().unwrap().iter();
        *pool = members.map(|(name, own)| (name, json!([own["hop"], own["weight"]]))).collect();
    }
    pools
}

#[test]
fn pools_are_durable_and_one_that_is_used_cannot_be_deleted() {
    let lab = Lab::new();
    lab.write("routes.csv", "ip_dst,action\n");
    let forwarder = lab.serve(FORWARD);
    lab.refused("concise route set 10.0.0.1 @up", 1, &["no pool `up`"]);
    lab.refused("concise pool add up r1 c", 1, &["port", "c"]);
    lab.refused("concise pool del up", 1, &["no pool `up`"]);
    lab.run("concise pool add up r1 a");
    lab.run("concise pool add up r2 'b via 02:00:00:00:00:09' --weight 2");
    lab.run("concise pool add up r1 b --weight 3");
    lab.run("concise route set 10.0.0.1 @up");
    drop(forwarder);

    let _forwarder = lab.serve(FORWARD);
    let expected = json!({"up": {"r1": ["b", 3], "r2": ["b via 02:00:00:00:00:09", 2]}});
    assert_eq!(members(&lab, ""), expected);
    lab.refused("concise pool del up", 1, &["routes", "use pool up"]);
    lab.run("concise pool del up r2");
    lab.refused("concise pool del up r1", 1, &["at least one member"]);
    lab.run("concise route defaults --unknown @up");
    lab.run("concise route del 10.0.0.1");
    lab.refused("concise pool del up", 1, &["defaults"]);
    lab.run("concise route defaults --reset");
    lab.run("concise pool del up");
    assert_eq!(members(&lab, ""), json!({}));
}

#[test]
fn a_forwarder_keeps_its_pools_without_its_controller() {
    let lab = Lab::new();
    let forward = "concise forward --control s.sock --state edge --port a=null --port b=null";
    let forwarder = lab.serve(forward);
    let mut controller = lab.start("concise controller --state c --api api.sock --switch s=s.sock");
    controller.await_log("connected");
    for change in ["add up r1 a", "add up r2 b", "add up r3 b", "del up r1"] {
        lab.run(&format!("concise pool --api api.sock {change}"));
    }
    let names = || {
        let stats = lab.run_json("concise stats --control s.sock --json");
        Vec::from_iter(
            stats["pools"]["up"].as_object().into_iter().flatten().map(|own| own.0.clone()),
        )
    };
    eventually("the forwarder has the pool", || names() == ["r2", "r3"]);
    controller.stop();
    forwarder.stop();

    let _forwarder = lab.serve(forward);
    assert_eq!(names(), ["r2", "r3"]);
}

#[test]
fn a_table_widens_under_traffic_unless_its_width_was_given() {
    let hops: String =
        (0..100).map(|hop| format!("06:00:00:00:00:{hop:02x},a via 2:0:0:0:9:{hop:x}\n")).collect();
    for (flags, bits) in [("", 32), ("--cell-bits 16", 16)] {
        let lab = Lab::new();
        lab.write("hops.csv", &hops);
        lab.run("concise traffic --names 10000 --to a,b --write-routes routes.csv");
        let _forwarder =
            lab.serve(&format!("concise forward --routes routes.csv {flags} {}", memifs("")));
        let ports = memifs(",role=client");
        let mut traffic =
            lab.start(&format!("concise traffic --routes routes.csv --seconds 50 --json {ports}"));
        traffic.await_log("sending to");
        lab.run("concise route load hops.csv");
        let chance = 102.0 / 2f64.powi(bits);
        let is_shown = |table: &Value| {
            (table["false_match_chance"].as_f64().unwrap() / chance - 1.0).abs() < 0.01
        };
        eventually("the forwarder has that width", || {
            is_shown(&lab.run_json("concise stats --json")["table"])
        });
        assert_all_delivered(&serde_json::from_str(&traffic.stop()).unwrap());
        assert!(is_shown(&lab.run_json("concise status --json")["switches"]["local"]["table"]));
    }
}
