//! Tests of the learner on a real RIB, without a switch.

use model::port::PortId;
use std::sync::Arc;

use frame::Mac;
use model::port::{PortList, PortSet};
use protocol::wire::Events;

use super::*;
use crate::usage::tests::handle;

#[tokio::test]
async fn at_the_limit_stations_still_move_and_a_flush_makes_room() {
    let handle = handle(8);
    let settings = Settings { age: Duration::from_secs(300), limit: 2 };
    let mut learner = Learner::new(handle.clone(), settings);
    let ports = PortList::of(["a", "b"].map(|name| name.parse().unwrap()));
    let seen = |last, port| {
        let station = Station { vlan: 0, mac: Mac([2, 0, 0, 0, 0, last]) };
        let learn_events = vec![LearnEvent { station, place: PortId::new(port).into() }];
        Arc::new((Instant::now()..Instant::now(), Events { learn_events, ..Events::default() }))
    };
    let routes = async || {
        let route = |view: crate::rib::SwitchView| {
            [1, 2, 3].map(|last| view.get(&[2, 0, 0, 0, 0, last]).map_or("-".into(), Action::shown))
        };
        handle.read(route).await.unwrap()
    };
    learner.update_ports(PortStates { ports: ports.clone(), down: PortSet::default() }).await;
    learner.learn(vec![seen(1, 0), seen(2, 0), seen(3, 0)]).await;
    assert_eq!(routes().await, ["a", "a", "-"]);
    learner.learn(vec![seen(2, 1)]).await;
    learner.update_ports(PortStates { ports, down: PortId::new(0).into() }).await;
    assert_eq!(routes().await, ["-", "b", "-"]);
    learner.learn(vec![seen(3, 1)]).await;
    assert_eq!(routes().await, ["-", "b", "b"]);
}
