//! Two balancers behind a router's ECMP, with controllers on etcd, under a seeded schedule of changes
//! and failures. `CONCISE_SEED` picks another schedule.

use std::thread::sleep;
use std::time::Duration;

use serde_json::Value;

use crate::support::data_center::{ADDRESSES, DataCenter};
use crate::support::etcd::{APIS, Etcd, leader};
use crate::support::{Lab, eventually, has_many_descriptors, skipped};

const CONNECTIONS: usize = 5000;

#[derive(Clone, Copy, Debug)]
enum Step {
    Drain,
    Undrain,
    Add,
    Reweight,
    KillBalancer,
    KillLeader,
    /// Waits until all changes have settled.
    Settle,
}

/// A drain and a failure come first, and the other steps in the order that the seed gives.
fn schedule(rng: &mut fastrand::Rng) -> Vec<Step> {
    use Step::*;
    let mut steps =
        vec![Drain, KillBalancer, Add, Reweight, Undrain, Drain, KillBalancer, KillLeader];
    rng.shuffle(&mut steps[2..]);
    steps.extend([Settle, Reweight, KillBalancer]);
    steps
}

/// Runs the schedule until it ends or an established connection breaks. Returns the clients' counts.
fn run(has_pins: bool) -> Value {
    let seed = std::env::var("CONCISE_SEED").map_or(1, |seed| seed.parse().unwrap());
    let mut rng = fastrand::Rng::with_seed(seed);
    let lab = Lab::new();
    let center = DataCenter::new(&lab);
    let _servers = [1, 2, 3, 4, 5].map(|number| center.server(number));
    let hosts = [3, 4].map(|number| center.host(number));
    let start_balancer = |number: u8| {
        lab.serve(&hosts[usize::from(number) - 1].on(&format!(
            "concise forward --control lb{number}.sock --state lb{number} --port up=iface:eth1 \
             --address 10.0.0.{number}/24,fd00::{number}/64"
        )))
    };
    let mut balancers = [1, 2].map(|number| Some(start_balancer(number)));
    let etcd = Etcd::start(&lab, 1, "");
    let limit = if has_pins { "" } else { "--pin-limit 0" };
    let flags = format!("--match flow --switch lb1=lb1.sock --switch lb2=lb2.sock {limit}");
    let mut controllers = etcd.controllers(&flags).map(Some);
    let pool = |change: String| lab.run(&format!("concise pool {APIS} {change}"));
    let set = |server: u8, weight: u8| {
        pool(format!("add web s{server} up via 10.0.0.1{server} --weight {weight}"))
    };
    for server in 1..=4 {
        set(server, 2);
    }
    for endpoint in ["192.0.2.80:80", "[2001:db8::80]:80"] {
        lab.run(&format!("concise service {APIS} add {endpoint}/tcp web --idle 12"));
    }
    leader(&lab);
    center.route_over(&[1, 2]);
    let clients = center.clients(CONNECTIONS, &ADDRESSES);

    let mut drained = 0;
    let mut steps = schedule(&mut rng);
    if !has_pins {
        // No change settles then, and it takes luck for one failure to break a connection.
        steps.retain(|step| !matches!(step, Step::Settle));
        steps.extend([Step::Reweight, Step::KillBalancer].repeat(10));
    }
    for step in steps {
        match step {
            Step::Drain => {
                drained += 1;
                pool(format!("drain web s{drained}"));
            }
            Step::Undrain => drop(pool(format!("undrain web s{drained}"))),
            Step::Add => drop(set(5, 3)),
            Step::Reweight => drop(set(rng.u8(3..=4), rng.u8(3..9))),
            Step::KillBalancer => {
                let number = rng.u8(1..=2);
                balancers[usize::from(number) - 1] = None;
                center.route_over(&[3 - number]);
                sleep(Duration::from_secs(2));
                balancers[usize::from(number) - 1] = Some(start_balancer(number));
                leader(&lab);
                center.route_over(&[1, 2]);
            }
            Step::KillLeader => {
                let at = leader(&lab);
                controllers[at] = None;
                leader(&lab);
                controllers[at] = Some(etcd.controller(at, &flags));
            }
            Step::Settle => eventually("the changes settle", || {
                sleep(Duration::from_millis(500));
                let services = lab.run_json(&format!("concise service {APIS} list --json"));
                services.as_object().unwrap().values().all(|service| service["changes"] == 0)
            }),
        }
        sleep(Duration::from_secs(3));
        if clients.log().contains("broken_established") {
            break;
        }
    }
    let counts = serde_json::from_str(&clients.stop()).unwrap();
    println!("seed {seed}: {counts}");
    counts
}

#[test]
fn no_established_connection_breaks_while_servers_balancers_and_controllers_change() {
    needs!(root, "python3", "etcd");
    if !has_many_descriptors() {
        return skipped("needs 8192 descriptors");
    }
    let counts = run(true);
    assert_eq!(counts["broken_established"], 0, "{counts}");
    for version in ["finished_ipv4", "finished_ipv6"] {
        assert!(counts[version].as_u64().unwrap() > CONNECTIONS as u64 / 2 + 100, "{counts}");
    }
    assert_eq!(counts["servers"].as_object().unwrap().len(), 5, "{counts}");

    let without_pins = run(false);
    assert!(without_pins["broken_established"].as_u64().unwrap() > 0, "{without_pins}");
}
