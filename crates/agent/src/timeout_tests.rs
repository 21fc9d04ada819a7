//! Tests of the sessions' timeouts, on a paused clock. Holding the updater's lock stands for an
//! update that takes ages.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use model::table::Image;
use pipeline::Switch;
use protocol::net::Stream;
use protocol::stats::Stats;
use protocol::wire::{Channel, Claim, Message, Owner, Refusal, Role, StateId};
use tokio::time::{sleep, timeout};

use crate::state::{IDLE_TIMEOUT, SharedState};
use crate::{DataPlane, Management, Replica, SendError, session};

/// This is longer than every timeout.
const AGES: Duration = Duration::from_secs(600);

struct NoPorts;

impl DataPlane for NoPorts {
    fn stats(&self) -> Stats {
        Stats::default()
    }

    fn send(&self, _: crate::Injection, _: &[u8]) -> Result<(), SendError> {
        Err(SendError::Unsuitable)
    }
}

fn replica() -> Replica {
    let switch = Switch::default();
    Replica::new(Arc::new(switch), None, Image::empty(Default::default()))
}

fn forwarder() -> SharedState {
    Management::new(replica(), None, Box::new(NoPorts), Arc::default()).0
}

fn snapshot() -> Message {
    Message::Snapshot { last: true, part: replica().image().into() }
}

fn claim(state: u64, epoch: u64) -> Option<Claim> {
    let owner = Owner { state: StateId(state), switch: "s".parse().unwrap() };
    Some(Claim { owner, names: 0, adopts: false, fleet: Vec::new(), epoch })
}

fn dial(forwarder: &SharedState) -> Stream {
    let (near, far) = tokio::io::duplex(1 << 16);
    tokio::spawn(session::run(forwarder.clone(), Box::new(far), false));
    Box::new(near)
}

async fn connect(forwarder: &SharedState, role: Role, claim: Option<Claim>) -> Result<Channel> {
    let (channel, _) = Channel::open(dial(forwarder), role, claim).await?;
    Ok(channel)
}

async fn is_slot_taken(forwarder: &SharedState) -> bool {
    let Err(error) = connect(forwarder, Role::Controller, claim(2, 0)).await else { return false };
    error.downcast::<Refusal>().unwrap().code == Refusal::NOT_WRITER
}

#[tokio::test(start_paused = true)]
async fn only_the_built_in_controller_may_take_ages_over_its_hello() {
    let forwarder = forwarder();
    let stranger = dial(&forwarder);
    let (own, far) = tokio::io::duplex(1 << 16);
    tokio::spawn(session::run(forwarder.clone(), Box::new(far), true));
    sleep(AGES).await;
    assert!(Channel::open(stranger, Role::Controller, None).await.is_err());
    assert!(Channel::open(Box::new(own), Role::Controller, None).await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn during_an_update_the_controller_hears_from_the_forwarder_and_keeps_its_slot() {
    let forwarder = forwarder();
    let mut controller = connect(&forwarder, Role::Controller, claim(1, 0)).await.unwrap();
    let busy = forwarder.updater.lock().await;
    controller.send(&snapshot()).await.unwrap();
    for _ in 0..100 {
        let heard = timeout(IDLE_TIMEOUT, controller.reply()).await.unwrap().unwrap();
        assert!(matches!(heard, Message::Ports(_)));
    }
    assert!(is_slot_taken(&forwarder).await);
    drop(busy);
    assert!(matches!(controller.reply().await.unwrap(), Message::Ack(_)));

    sleep(AGES).await;
    assert!(!is_slot_taken(&forwarder).await, "a silent controller kept its slot");
}

#[tokio::test(start_paused = true)]
async fn a_controller_without_a_claim_is_sent_nothing_that_it_did_not_ask_for() {
    let forwarder = forwarder();
    let mut controller = connect(&forwarder, Role::Controller, None).await.unwrap();
    let busy = forwarder.updater.lock().await;
    controller.send(&snapshot()).await.unwrap();
    sleep(AGES).await;
    assert!(is_slot_taken(&forwarder).await);
    drop(busy);
    assert!(matches!(controller.reply().await.unwrap(), Message::Ack(_)));
}

#[tokio::test(start_paused = true)]
async fn observers_and_the_event_channel_are_answered_during_an_update() {
    let forwarder = forwarder();
    let _busy = forwarder.updater.lock().await;
    for role in [Role::Observer, Role::Events] {
        let mut client = connect(&forwarder, role, None).await.unwrap();
        client.send(&Message::AskStats).await.unwrap();
        assert!(matches!(timeout(AGES, client.reply()).await.unwrap(), Ok(Message::Stats(_))));
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_leader_gets_in_during_an_update_and_the_old_ones_waiting_update_is_dropped() {
    let forwarder = forwarder();
    let mut old = connect(&forwarder, Role::Controller, claim(1, 1)).await.unwrap();
    let busy = forwarder.updater.lock().await;
    old.send(&snapshot()).await.unwrap();
    sleep(AGES).await;
    let _new = connect(&forwarder, Role::Controller, claim(1, 2)).await.unwrap();
    drop(busy);
    while let Some(message) = old.receive().await.unwrap() {
        assert!(matches!(message, Message::Ports(_)));
    }
    assert_eq!(forwarder.updater.lock().await.summary().owner, None);
}
