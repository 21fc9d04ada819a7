//! Tests that a controller which is started by mistake cannot wipe a forwarder's table.

use serde_json::Value;

use crate::controller::{controller, converge, forwarder};
use crate::protocol::{ACK, Peer, SNAPSHOT, snapshot};
use crate::support::{Daemon, Lab, eventually};

const ROUTE: &str = "concise route --api api.sock";

/// Starts the forwarder `s` and gives it 5,000 routes, by a controller that then ends.
fn loaded(lab: &Lab) -> Daemon {
    lab.run("concise traffic --names 5000 --to a,b --write-routes all.csv");
    let (forwarder, first) =
        (forwarder(lab, "s"), controller(lab, "--switch s=s.sock --routes all.csv"));
    converge(lab);
    lab.run(&format!("{ROUTE} list >saved.csv"));
    first.stop();
    forwarder
}

fn stranger(lab: &Lab, state: &str, switch: &str) -> Daemon {
    let mut stranger = lab.start(&format!(
        "concise controller --state {state} --api api.sock --switch {switch}=s.sock"
    ));
    stranger.await_log("held back");
    stranger
}

fn names(lab: &Lab, forwarder: &str) -> Value {
    lab.run_json(&format!("concise stats --json --control {forwarder}.sock"))["table"]["names"]
        .take()
}

#[test]
fn a_mistyped_state_or_switch_name_is_held_back_and_the_right_controller_still_gets_in() {
    let lab = Lab::new();
    let mut running = loaded(&lab);
    for (state, switch) in [("ruotes", "s"), ("routes", "z")] {
        let wrong = stranger(&lab, state, switch);
        let way_out = format!("concise switch adopt {switch}");
        running.await_log(&way_out);
        assert!(wrong.log().contains(&way_out) && wrong.log().contains("5000 names"));
        assert_eq!(wrong.log().contains("routes for switch s"), switch == "z");
        assert!(
            lab.run("concise status --api api.sock").contains(&format!("\n{switch:6}  held back"))
        );
        assert_eq!(
            lab.run_json("concise status --api api.sock --json")["switches"][switch]["held_back"],
            true
        );
        assert_eq!(names(&lab, "s"), 5000);

        // The forwarder still knows its owner after a restart.
        drop(running);
        running = forwarder(&lab, "s");
        running.await_log("held back");
        assert_eq!(names(&lab, "s"), 5000);
    }
    let _wrong = stranger(&lab, "ruotes", "s");
    let mut right =
        lab.start("concise controller --state routes --api right.sock --switch s=s.sock");
    right.await_log("switch s: connected");
    assert_eq!(lab.run("concise route --api right.sock list").into_bytes(), lab.read("saved.csv"));
}

#[test]
fn a_few_routes_stay_held_back_until_an_adoption_or_a_replacing_load() {
    for remedy in ["switch --api api.sock adopt s", "route --api api.sock load few.csv --replace"] {
        let lab = Lab::new();
        let (_forwarder, _wrong) = (loaded(&lab), stranger(&lab, "new", "s"));
        lab.run("head -n 2500 all.csv >few.csv");
        let mut load = lab.start(&format!("{ROUTE} load few.csv"));
        load.await_log("switch s: held back");
        assert!(load.finish().contains("pending on s"));
        lab.run(&format!("{ROUTE} load few.csv --replace --dry-run"));
        lab.run(&format!("{ROUTE} load few.csv"));
        assert_eq!(names(&lab, "s"), 5000);

        lab.run(&format!("concise {remedy}"));
        eventually("the table is replaced", || names(&lab, "s") == 2499);
    }
}

#[test]
fn loading_a_saved_list_into_a_new_state_needs_no_further_step() {
    let lab = Lab::new();
    let (_forwarder, mut new) = (loaded(&lab), stranger(&lab, "new", "s"));
    lab.run(&format!("{ROUTE} load saved.csv"));
    new.await_log("switch s: connected");
    assert!(lab.run(&format!("{ROUTE} set 02:00:00:00:00:01 a")).contains("applied on s"));
    assert_eq!(names(&lab, "s"), 5001);
}

#[test]
fn learned_stations_are_no_loss_but_the_static_routes_beside_them_are() {
    let lab = Lab::new();
    let running = forwarder(&lab, "s");
    let first = controller(&lab, "--switch s=s.sock --learn --cell-bits 32");
    converge(&lab);
    lab.run(&format!("{ROUTE} set 06:00:00:00:00:01 a"));
    lab.run("concise port --control s.sock add in=memif:in.sock");
    let stations = lab.start(
        "concise traffic --match eth_src --names 500 --seconds 55 --rate 5000 \
         --port in=memif:in.sock,role=client",
    );
    eventually("they are learned", || names(&lab, "s") == 501);
    lab.run(&format!("{ROUTE} list >saved.csv"));
    first.stop();
    drop((stations, running));

    let (_forwarder, mut new) = (forwarder(&lab, "s"), stranger(&lab, "new", "s"));
    lab.run(&format!("{ROUTE} load saved.csv"));
    new.await_log("switch s: connected");
}

#[test]
fn a_balancer_without_routes_keeps_its_services_from_an_empty_state() {
    let lab = Lab::new();
    let _forwarder = forwarder(&lab, "s");
    let first = controller(&lab, "--switch s=s.sock --match flow");
    converge(&lab);
    lab.run("concise pool --api api.sock add web one 'a via 02:00:00:00:00:01'");
    lab.run("concise service --api api.sock add 192.0.2.80:80/tcp web");
    first.stop();
    stranger(&lab, "new", "s");
}

#[test]
fn crossed_addresses_are_held_back_whatever_the_sizes() {
    let lab = Lab::new();
    let _forwarders = ["x", "y"].map(|name| forwarder(&lab, name));
    lab.write("two.csv", "eth_dst,x,y\n02:00:00:00:00:01,a,b\n");
    let first = controller(&lab, "--switch x=x.sock --switch y=y.sock --routes two.csv");
    converge(&lab);
    first.stop();

    let mut crossed = controller(&lab, "--switch x=y.sock --switch y=x.sock");
    ["switch x: held back", "switch y: held back", "crossed"]
        .iter()
        .for_each(|words| crossed.await_log(words));
    let actions =
        || ["x", "y"].map(|name| lab.run(&format!("concise lookup {name} 02:00:00:00:00:01")));
    assert_eq!(actions(), ["a\n", "b\n"]);
    lab.run("concise switch --api api.sock adopt x");
    eventually("one of them has the other's table", || actions() == ["a\n", "a\n"]);
}

#[test]
fn a_controller_that_names_no_owner_takes_any_table_and_leaves_it_to_anyone() {
    let lab = Lab::new();
    let _forwarder = loaded(&lab);
    let table = othello::Builder::new().build([([2, 0, 0, 0, 0, 1], 0)]).unwrap();
    assert_eq!(
        Peer::connect(&lab, 1).ask(SNAPSHOT, &snapshot("eth_dst", &table.to_bytes())).0,
        ACK
    );
    assert_eq!(names(&lab, "s"), 1);
    let _empty = lab.start("concise controller --state new --switch s=s.sock");
    eventually("the table is replaced", || names(&lab, "s") == 0);
}
