//! Tests of routes that change under traffic at full rate.

use crate::controller::{controller, converge};
use crate::support::{Lab, drops, memifs, total};

#[test]
fn no_frame_goes_astray_through_churn_growth_and_table_swaps() {
    let lab = Lab::new();
    // Of the names under traffic, half never change and half move between the ports.
    lab.run("concise traffic --names 1000 --to a,b,a,b --write-routes here.csv");
    lab.run("concise traffic --names 1000 --to a,b,b,a --write-routes there.csv");
    let forwarder = lab
        .serve(&format!("concise forward --control s.sock {} --stats-json stats.json", memifs("")));
    let _controller = controller(&lab, "--switch s=s.sock --routes here.csv");
    converge(&lab);
    let mut traffic = lab.start(&format!(
        "concise traffic --routes here.csv --also there.csv --seconds 300 --json {}",
        memifs(",role=client")
    ));
    traffic.await_log("sending to");

    let load = |file: &str| lab.run(&format!("concise route --api api.sock load {file}"));
    let (mut names, mut round) = (1000, 0);
    while names < 2_000_000 {
        // Loads this small are sent as deltas, while the next table is built in the background.
        let more = names / 16;
        // Each load adds a new action and removes the previous one, so that action ids are reused.
        let rows = (names..names + more).map(|host: u64| format!("06{host:010x},drop\n"));
        lab.write(
            "more.csv",
            rows.chain([format!("0a0000000000,a|b*{}\n", round + 1)]).collect::<String>(),
        );
        load("more.csv");
        load(["there.csv", "here.csv"][round % 2]);
        (names, round) = (names + more, round + 1);
    }
    converge(&lab);
    assert_eq!(lab.run_json("concise stats --json --control s.sock")["table"]["names"], names + 1);
    load("here.csv --replace");
    crate::support::eventually("the table shrinks", || {
        lab.run_json("concise stats --json --control s.sock")["table"]["bytes"].as_u64()
            < Some(20_000)
    });

    assert!(traffic.is_running());
    let report: serde_json::Value = serde_json::from_str(&traffic.stop()).unwrap();
    let swaps = forwarder.log().matches("table: ").count();
    forwarder.stop();
    let stats = lab.json("stats.json");
    assert!(swaps > 10 && report["received"].as_u64() > Some(0), "{swaps} swaps, {report}");
    assert_eq!([&report["misdelivered"], &report["duplicated"], &stats["mbufs_in_use"]], [0; 3]);
    assert!(drops(&stats).iter().all(|(reason, _)| reason.ends_with("_full")), "{stats}");
    let dropped: u64 = drops(&stats).iter().map(|(_, count)| count).sum();
    assert_eq!([&report["lost"], &report["sent"]], [dropped, total(&stats, "rx_packets")]);
}
