//! Tests of a session's timeouts, on a paused clock and against a scripted forwarder.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;
use model::port::PortList;
use tokio::sync::{Semaphore, mpsc, oneshot, watch};
use tokio::time::{sleep, timeout};

use super::{QueuedDelta, Subscription, SwitchSession, UpdateSource};
use crate::net::{HANDSHAKE_TIMEOUT, Stream};
use crate::wire::{Channel, Claim, Features, Message, Owner, StateId, Welcome};

/// This is longer than every timeout.
const AGES: Duration = Duration::from_secs(600);

/// The bytes that a connection holds on their way. Each delta is larger.
const BUFFER: usize = 4096;

/// A controller that takes ages over its claim and over its snapshot, and then has two deltas.
struct SlowController(std::sync::Mutex<Vec<mpsc::UnboundedSender<QueuedDelta>>>);

impl UpdateSource for SlowController {
    async fn claim(&self) -> Result<Claim> {
        sleep(AGES).await;
        let owner = Owner { state: StateId(1), switch: "s".parse()? };
        Ok(Claim { owner, names: 0, adopts: false, fleet: Vec::new(), epoch: 0 })
    }

    async fn check(&self, _: Features) -> Result<()> {
        Ok(())
    }

    async fn subscribe(&self, _: Option<(u64, u64)>, _: Features) -> Result<Subscription> {
        sleep(AGES).await;
        let (queue, deltas) = mpsc::unbounded_channel();
        for _ in 0..2 {
            let permit = Arc::new(Semaphore::new(1)).try_acquire_owned()?;
            queue.send(QueuedDelta {
                bytes: vec![0; 10 * BUFFER].into(),
                static_names: 0,
                _permit: permit,
            })?;
        }
        self.0.lock().unwrap().push(queue);
        Ok(Subscription {
            snapshot: Some(Bytes::from_static(b"image")),
            version: 1,
            static_names: 0,
            deltas,
        })
    }

    async fn redial(&self) {}
}

/// What the forwarder does during the ages that each update takes it.
#[derive(Clone, Copy, PartialEq)]
enum Meanwhile {
    ListsItsPorts,
    IsSilent,
}

/// Serves a controller that is never silent for long, until that has seen three updates answered.
async fn forwarder(stream: Stream, meanwhile: Meanwhile) -> Result<()> {
    let mut channel = Channel::accept(stream);
    timeout(HANDSHAKE_TIMEOUT, channel.reply()).await??;
    let ports = PortList::default();
    let welcome =
        Welcome { version: 1, table: (0, 0), ports: ports.clone(), features: Features::ALL };
    channel.welcome(welcome).await?;
    let mut version = 0;
    loop {
        match timeout(HANDSHAKE_TIMEOUT, channel.reply()).await?? {
            Message::AskStats if version == 3 => return Ok(()),
            Message::AskStats => {
                channel.send(&Message::Stats(Bytes::new())).await?;
                continue;
            }
            Message::StaticNames(_) => continue,
            _ => {}
        }
        for _ in 0..AGES.as_secs() {
            sleep(Duration::from_secs(1)).await;
            if meanwhile == Meanwhile::ListsItsPorts {
                channel.send(&Message::Ports(ports.clone())).await?;
            }
        }
        version += 1;
        channel.send(&Message::Ack(version)).await?;
    }
}

fn session() -> SwitchSession<SlowController> {
    SwitchSession {
        name: "s".parse().unwrap(),
        updates: SlowController(Default::default()),
        status: watch::Sender::default(),
    }
}

/// Runs a session with a remote forwarder, and returns the first outcome at either end.
async fn dial(session: &SwitchSession<SlowController>, meanwhile: Meanwhile) -> Result<()> {
    let (near, far) = tokio::io::duplex(BUFFER);
    let (connect, accept) = oneshot::channel::<Stream>();
    let dial = async {
        assert!(connect.send(Box::new(far)).is_ok());
        Ok(Box::new(near) as Stream)
    };
    tokio::select! {
        ended = session.serve_remote(dial) => ended,
        served = async { forwarder(accept.await?, meanwhile).await } => served,
    }
}

#[tokio::test(start_paused = true)]
async fn a_session_outlasts_a_busy_controller_and_a_busy_switch() {
    let session = session();
    dial(&session, Meanwhile::ListsItsPorts).await.unwrap();
    assert_eq!(session.status.borrow().applied, Some(3));
    assert_eq!(session.status.borrow().last_error.as_deref(), Some("it is slow to answer"));
}

#[tokio::test(start_paused = true)]
async fn a_remote_switch_that_falls_silent_is_given_up() {
    let error = dial(&session(), Meanwhile::IsSilent).await.unwrap_err();
    assert_eq!(error.to_string(), "the switch has stopped answering");
}

#[tokio::test(start_paused = true)]
async fn the_forwarder_in_the_same_process_is_never_given_up() {
    let session = session();
    let (near, far) = tokio::io::duplex(BUFFER);
    let serve = async {
        sleep(AGES).await;
        forwarder(Box::new(far), Meanwhile::IsSilent).await
    };
    tokio::select! {
        biased;
        served = serve => served.unwrap(),
        ended = session.serve_own(Box::new(near)) => panic!("{ended:?}"),
    }
    assert_eq!(session.status.borrow().applied, Some(3));
}
