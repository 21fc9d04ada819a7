//! Runs the commands of docs/recipes.md, between Linux hosts.

use crate::support::hosts::Host;
use crate::support::{Daemon, Lab, eventually, manual};

/// The recipe's block that has `words` in it, with the lab's folders in place of the system's.
fn commands(words: &str) -> String {
    manual::block("recipes", words).replace("/run/concise", "run").replace("/var/lib", ".")
}

/// Runs a block on `host`, and returns the forwarder that the block starts last.
fn serve(host: &Host, lab: &Lab, words: &str) -> Daemon {
    let script = commands(words).replace("concise forward", "exec concise forward");
    lab.write("start.sh", script.trim_end().trim_end_matches('&'));
    lab.serve(&host.on("sh -e start.sh"))
}

#[test]
fn two_guests_each_reach_their_own_vlan_behind_the_trunk() {
    needs!(root, "ping");
    let lab = Lab::new();
    let [net, web, db, ten, twenty] = [(); 5].map(|()| Host::new(&lab));
    net.ip("link add eth1 up type veth peer name trunk");
    net.ip("link set trunk up");
    let _switch = serve(&net, &lab, "web.sock");
    // A second forwarder is the switch at the far end of the trunk, and each guest's virtio NIC is
    // DPDK's, with a TAP device in front of it.
    ten.plug(10, &net, "ten");
    twenty.plug(20, &net, "twenty");
    let _far = lab.serve(&net.on(
        "concise forward --learn --port up=iface:trunk --port a=iface:ten --access a=10 --port b=iface:twenty --access b=20",
    ));
    let _nics = [(&web, "web", 1), (&db, "db", 2)].map(|(guest, name, number)| {
        let nic = lab.serve(&guest.on(&format!(
            "concise forward --unknown flood --port nic=vdev:net_virtio_user0,path=run/{name}.sock --port os=tap:eth0 -- --no-huge"
        )));
        guest.configure("eth0", number);
        nic
    });
    web.ping("198.18.0.10");
    db.ping("198.18.0.20");
    for other in [2, 20] {
        assert!(!lab.succeeds(&web.on(&format!("ping -c 2 -i 0.1 -W 0.3 198.18.0.{other}"))));
    }
    lab.write("show.sh", commands("--learned"));
    let shown = lab.run("sh -e show.sh");
    for row in ["trunk:10,20", "10,02:00:00:00:00:01,web", "20,02:00:00:00:00:14,up"] {
        assert!(shown.contains(row), "{shown}");
    }
}

#[test]
fn an_imported_table_carries_its_stations_frames() {
    needs!(root, "ping");
    let lab = Lab::new();
    let [net, one, two, three] = [(); 4].map(|()| Host::new(&lab));
    three.plug(3, &net, "eth3");
    one.plug(1, &net, "eth1");
    two.plug(2, &net, "eth2");
    lab.write("table.txt", commands("Mac Address"));
    let _switch = serve(&net, &lab, "concise import");
    one.ping("198.18.0.2");
    assert_eq!(lab.run("concise route list --static").lines().count(), 4);
    lab.run("concise route del 10,02:00:00:00:00:01");
    eventually("the station is learned", || {
        one.ping("198.18.0.2");
        lab.run("concise route list --learned").contains("10,02:00:00:00:00:01,Gi1/0/1")
    });
}

#[test]
fn the_second_of_a_pair_of_controllers_takes_over() {
    needs!(root, "etcd");
    let lab = Lab::new();
    // A busy machine can take longer than the recipe's pauses.
    let start = commands("etcd --data-dir")
        .replace("sleep 3", "until grep -q 'ready to serve' etcd.log; do sleep 0.1; done")
        .replace("sleep 2", "until test -S two.sock; do sleep 0.1; done")
        .replace(
            "sleep 1",
            "until concise route --api one.sock load /dev/null; do sleep 0.1; done",
        );
    lab.write("script", ["ip link set lo up", &start, &commands("kill -9")].join("\n"));
    let said = lab.run("unshare --net --pid --mount-proc --fork --kill-child sh -e script");
    for words in ["02:00:00:00:00:01,left\n02:00:00:00:00:02,right\n", "two.sock"] {
        assert!(said.contains(words), "{said}");
    }
}
