//! Tests of a forwarder that starts from its last table, while its controller reads the routes.

use std::fs;

use crate::support::{Lab, assert_all_delivered, memifs};

fn forward() -> String {
    format!("concise forward --state state --routes routes.csv {}", memifs(""))
}

/// Leaves a state with a large table, and then with one change in its log.
fn prepared() -> Lab {
    let lab = Lab::new();
    lab.run("concise traffic --names 60000 --to a,b --write-routes routes.csv");
    let forwarder = lab.serve(&forward());
    lab.write("late.csv", "eth_dst,action\n0a:00:00:00:00:01,b\n");
    lab.run("concise route load late.csv");
    drop(forwarder);
    lab
}

#[test]
fn frames_are_forwarded_and_changes_wait_while_the_routes_are_read() {
    needs!(debug);
    let lab = prepared();
    lab.write("restore", "");
    let held = format!("env CONCISE_HOLD=restore {}", forward());
    lab.serve(&held).stop();
    let _forwarder = lab.serve(&held);
    let set = lab.start("concise route set 0a:00:00:00:00:02 a");
    for file in ["routes.csv", "late.csv"] {
        let ports = memifs(",role=client");
        let send =
            format!("concise traffic --routes {file} --rate 2000 --seconds 0.5 --json {ports}");
        assert_all_delivered(&lab.run_json(&send));
    }
    assert!(lab.run("concise stats").contains("60001 names"));
    assert!(lab.run("concise stats").contains("the routes are being loaded"));
    fs::remove_file(lab.path("restore")).unwrap();
    assert!(set.finish().contains("applied on local"));
    let stats = lab.run_json("concise stats --json");
    assert_eq!((&stats["loading"], &stats["table"]["names"]), (&false.into(), &60_002.into()));
}

#[test]
fn a_last_table_that_is_damaged_or_has_shrunk_is_not_used() {
    let lab = prepared();
    lab.write("state/table/table.img", "damaged");
    let forwarder = lab.serve(&forward());
    assert!(forwarder.log().contains("the last table is not used"));
    assert!(lab.read("state/table/table.img").len() > 60_000);
    lab.run("concise route load late.csv --replace");
    assert!(!lab.path("state/table/table.img").exists());
}

#[test]
fn without_a_last_table_the_counters_say_that_the_forwarder_is_not_ready() {
    needs!(debug);
    let lab = Lab::new();
    lab.write("routes.csv", "0a:00:00:00:00:01,b\n");
    lab.write("load", "");
    let mut forwarder = lab.start(&format!("env CONCISE_HOLD=load {}", forward()));
    forwarder.await_log("held at the failpoint");
    let stats = lab.run("concise stats");
    assert!(stats.contains("not ready") && !stats.contains("0 names"), "{stats}");
}
