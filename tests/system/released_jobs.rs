//! Tests of this release against what each release has stored and printed for a router, a tunnel and
//! a balancer.

use crate::controller::{controller, converge};
use crate::observing::scrape;
use crate::released::{assert_has_series, etcd_with_log, extends, parts, text};
use crate::support::{Lab, eventually};

const FORWARD: &str = "concise forward --control taped.sock --state forwarder --metrics f.sock \
    --port a=null --address a=10.0.0.1/24,fd00::1/64 --neighbor 10.0.0.11=02:00:00:00:00:11";
const API: &str = "curl -sSf --unix-socket api.sock http://localhost/v1";

fn assert_has_the_state(lab: &Lab) {
    converge(lab);
    let pools = lab.json("pools.json");
    let pins = &pools["web"]["members"]["s1"]["pins"];
    assert!(pins.as_u64().unwrap() > 0);
    let list = || lab.run_json("concise pool --api api.sock list --json");
    eventually("the pins are back", || list()["web"]["members"]["s1"]["pins"] == *pins);
    assert_eq!(list()["web"]["check"], pools["web"]["check"]);

    for (file, line) in [
        ("routes.csv", "concise route --api api.sock list"),
        ("log.txt", "concise route --api api.sock log"),
        ("ports.txt", "concise port --control taped.sock list"),
        ("flows.txt", "ovs-ofctl -O OpenFlow13 --no-stats --sort dump-flows unix:$PWD/of.sock"),
        ("changes.txt", &format!("{API}/changes?since=0")),
    ] {
        assert_eq!(lab.run(line), text(lab, file), "{file}");
    }
    let explain = "concise explain --api api.sock --in a 198.18.0.1,192.0.2.80,17";
    let explained = (4112..=4121).map(|port| lab.run(&format!("{explain},{port},53")));
    assert_eq!(String::from_iter(explained), text(lab, "explained.txt"));
    for (file, line) in [
        ("pools.json", "concise pool --api api.sock list --json"),
        ("services.json", "concise service --api api.sock list --json"),
        ("neighbors.json", "concise neighbor --control taped.sock list --json"),
        ("stats.json", "concise stats --json --control taped.sock"),
        ("history.json", &format!("{API}/history")),
        ("explain.json", &format!("{API}/explain?port=a'&'name=198.18.0.1,198.18.0.2,6,1,2")),
    ] {
        assert!(extends(&lab.run_json(line), &lab.json(file)), "{file}");
    }
}

#[test]
fn the_jobs_state_opens_whole_in_etcd_as_a_folder_and_on_its_forwarder() {
    needs!("etcd", "ovs-ofctl", "curl", "promtool");
    for lab in parts("jobs") {
        let _forwarder = lab.serve(FORWARD);
        let stats = || lab.run_json("concise stats --json --control taped.sock");
        eventually("the journal is replayed", || stats()["loading"] == false);
        assert!(extends(&stats(), &lab.json("stats.json")));
        assert_eq!(stats()["table"]["names"], lab.json("stats.json")["table"]["names"]);
        let mut stranger = lab.start("concise controller --state other --switch s=taped.sock");
        stranger.await_log("the forwarder keeps its 4 names");
        stranger.stop();

        let etcd = etcd_with_log(&lab);
        let mut leader = lab.start(&format!(
            "concise controller --etcd {} --api api.sock --metrics c.sock --openflow of.sock",
            etcd.urls()
        ));
        leader.await_log("switch j: connected");
        assert_has_the_state(&lab);
        assert_has_series(&lab, &(scrape(&lab, "f.sock") + &scrape(&lab, "c.sock")));
        leader.stop();

        let _alone = controller(&lab, "--openflow of.sock");
        assert_has_the_state(&lab);
        let set =
            "concise route --api api.sock --idempotency-key first set 198.18.0.1,198.18.0.2,6,1,2";
        assert!(lab.run(&format!("{set} @up")).contains("added"));
        lab.refused(&format!("{set} a"), 1, &["first"]);
    }
}
