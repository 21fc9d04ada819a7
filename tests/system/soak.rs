//! The soak test: repeated rounds of traffic, churn, reconnects and table swaps. `scripts/soak`
//! runs it for a long time.

use crate::controller::{controller, converge};
use crate::support::holdings::{Holdings, soak, soak_seconds};
use crate::support::{Lab, drops, eventually, memifs, total};

const ROUTE: &str = "concise route --api api.sock";

/// Moves routes under traffic, while the table grows thirtyfold and shrinks again. Halfway through,
/// the controller is disconnected, and then has to bring the forwarder up to date.
fn round(lab: &Lab, number: u64) {
    let relay = || lab.start("socat UNIX-LISTEN:relay.sock,unlink-early UNIX-CONNECT:s.sock");
    let mut link = Some(relay());
    for step in 0..12 {
        match step {
            5 => link = None,
            7 => link = Some(relay()),
            0 | 8 => converge(lab),
            _ => {}
        }
        let rows =
            (0..2500).map(|host| format!("06{:04x}{step:02x}{host:04x},drop\n", number % 65_536));
        let group = format!("0a0000000000,a|b*{}\n", 1 + (12 * number + step) % 65_535);
        lab.write("more.csv", rows.chain([group]).collect::<String>());
        lab.run(&format!("{ROUTE} load more.csv"));
        lab.run(&format!("{ROUTE} load {}", ["there.csv", "here.csv"][step as usize % 2]));
    }
    lab.run(
        "concise capture --control s.sock --count 100 --snap-len 64 --seconds 1 -o seen.pcapng",
    );
    assert_eq!(lab.run(&format!("sh -c '{ROUTE} list | wc -l'")), "31002\n");
    lab.run(&format!("{ROUTE} load here.csv --replace"));
    eventually("the table shrinks", || {
        let table = &lab.run_json("concise stats --json --control s.sock")["table"];
        table["names"] == 1000 && table["bytes"].as_u64() < Some(20_000)
    });
    drop(link);
}

#[test]
fn nothing_goes_astray_leaks_or_is_miscounted() {
    needs!("socat");
    let seconds = soak_seconds();
    let lab = Lab::new();
    lab.run("concise traffic --names 1000 --to a,b,a,b,drop --write-routes here.csv");
    lab.run("concise traffic --names 1000 --to a,b,b,a,drop --write-routes there.csv");
    let forwarder = lab.serve(&format!(
        "concise forward --control s.sock --state s {} --stats-json stats.json",
        memifs("")
    ));
    let control = controller(&lab, "--switch s=relay.sock --routes here.csv --history 1000");
    let first = lab.start("socat UNIX-LISTEN:relay.sock UNIX-CONNECT:s.sock");
    converge(&lab);
    drop(first);
    let mut traffic = lab.start(&format!(
        "concise traffic --routes here.csv --also there.csv --seconds {} --json {}",
        seconds + 600,
        memifs(",role=client")
    ));
    traffic.await_log("sending to");

    let mut held = [Holdings::of("forwarder", &forwarder), Holdings::of("controller", &control)];
    let rounds = soak(&mut held, |number| round(&lab, number));

    assert!(traffic.is_running());
    let report: serde_json::Value = serde_json::from_str(&traffic.stop()).unwrap();
    let [swaps, connections] =
        ["table: ", "a controller connected"].map(|line| forwarder.log().matches(line).count());
    forwarder.stop();
    let stats = lab.json("stats.json");
    println!(
        "{rounds} rounds, {swaps} swaps, {connections} connections; dropped {:?}\n{report}",
        drops(&stats)
    );
    assert!(
        swaps >= 2 * rounds && connections >= 2 * rounds && report["received"].as_u64() > Some(0)
    );
    assert_eq!(
        [
            &report["misdelivered"],
            &report["duplicated"],
            &report["foreign"],
            &stats["mbufs_in_use"]
        ],
        [0; 4]
    );
    let dropped = |wanted: fn(&str) -> bool| -> u64 {
        drops(&stats).iter().filter(|(reason, _)| wanted(reason)).map(|(_, count)| count).sum()
    };
    let (full, meant) =
        (dropped(|reason| reason.ends_with("_full")), dropped(|reason| reason == "action"));
    let (received, sent) = (total(&stats, "rx_packets"), total(&stats, "tx_packets"));
    assert_eq!([&report["sent"], &report["received"]], [received, sent]);
    assert_eq!([received - sent, dropped(|_| true)], [full + meant; 2]);

    held.iter().for_each(Holdings::assert_flat);
}
