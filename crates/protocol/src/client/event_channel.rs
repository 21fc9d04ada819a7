//! A second connection to a switch, for all that is not its table: its links, the sources that it sees,
//! and frames to and from the controller. Deltas thus never wait behind a storm of those.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use model::port::{PortName, PortSet};
use tokio::sync::{broadcast, mpsc, oneshot, watch};
use tokio::time::{sleep, timeout};

use super::status::{Endpoint, SwitchStatus};
use crate::net::{self, HANDSHAKE, Stream};
use crate::stats::Stats;
use crate::wire::{CapturedFrame, Channel, LearnEvent, LearnMode, Message, Refusal, Role};

const REDIAL: Duration = Duration::from_millis(200);

/// What may wait for a slow client, or for the learner. More is dropped.
const FRAMES: usize = 1024;
const LEARN_EVENTS: usize = 16;

/// A switch's ports, as of now.
#[derive(Clone, PartialEq)]
pub struct PortStates {
    pub ports: Arc<[PortName]>,
    pub down: PortSet,
}

type Request = (Message, oneshot::Sender<Message>);

/// A handle to the line.
#[derive(Clone)]
pub struct EventChannel {
    /// `None` while it is not connected.
    pub port_states: watch::Receiver<Option<PortStates>>,
    pub frames: broadcast::Sender<Arc<CapturedFrame>>,
    pub learn_mode: watch::Sender<LearnMode>,
    requests: mpsc::Sender<Request>,
}

/// The task that keeps it up.
pub struct EventSession {
    event_channel: EventChannel,
    port_states: watch::Sender<Option<PortStates>>,
    requests: mpsc::Receiver<Request>,
    learn_events: mpsc::Sender<Vec<LearnEvent>>,
}

impl EventChannel {
    pub fn new(
        learn_mode: LearnMode,
    ) -> (EventChannel, EventSession, mpsc::Receiver<Vec<LearnEvent>>) {
        let ((port_states, watched), (asked, requests)) = (watch::channel(None), mpsc::channel(1));
        let (learn_events, seen) = mpsc::channel(LEARN_EVENTS);
        let (frames, learn_mode) = (broadcast::Sender::new(FRAMES), watch::Sender::new(learn_mode));
        let event_channel =
            EventChannel { port_states: watched, frames, learn_mode, requests: asked };
        (
            event_channel.clone(),
            EventSession { event_channel, port_states, requests, learn_events },
            seen,
        )
    }

    async fn ask(&self, request: Message) -> Result<Message> {
        let (reply, answer) = oneshot::channel();
        let asked = async {
            self.requests.send((request, reply)).await.ok()?;
            answer.await.ok()
        };
        timeout(HANDSHAKE, asked).await.ok().flatten().context("the switch does not answer")
    }

    pub async fn stats(&self) -> Result<Stats> {
        let Message::Stats(json) = self.ask(Message::AskStats).await? else {
            bail!("the switch sent no counters")
        };
        Ok(serde_json::from_slice(&json)?)
    }

    /// Says whether the switch took the frame.
    pub async fn send(&self, to: PortSet, frame: Vec<u8>) -> Result<bool> {
        Ok(matches!(self.ask(Message::Send { to, frame: frame.into() }).await?, Message::Ack(_)))
    }
}

impl EventSession {
    /// Only the line to this process's own forwarder ever ends.
    pub async fn run(
        mut self,
        endpoint: Endpoint,
        mut session: watch::Receiver<SwitchStatus>,
    ) -> Result<()> {
        let (addr, security) = match endpoint {
            Endpoint::Dial(addr, security) => (addr, security),
            Endpoint::Own(stream) => return self.attend(net::adopt(stream)?).await,
        };
        let mut logged = String::new();
        loop {
            // The line belongs to whoever has the switch's one place for a controller.
            session.wait_for(|session| session.connected).await?;
            tokio::select! {
                Err(error) = async { self.attend(net::connect(&addr, &security).await?).await } => {
                    // Of a switch that is gone, the link tells.
                    if error.is::<Refusal>() && std::mem::replace(&mut logged, error.to_string()) != error.to_string() {
                        log::warn!("{addr}: no learning or OpenFlow for now: {error}");
                    }
                }
                _ = async { session.wait_for(|session| !session.connected).await.map(drop) } => {}
            }
            self.port_states.send_replace(None);
            while self.requests.try_recv().is_ok() {}
            sleep(REDIAL).await;
        }
    }

    async fn attend(&mut self, stream: Stream) -> Result<()> {
        let (mut channel, welcome) = Channel::open(stream, Role::Events).await?;
        let ports: Arc<[_]> = welcome.ports.into();
        loop {
            let learn_mode = *self.event_channel.learn_mode.borrow();
            channel.send(&Message::AskEvents(learn_mode)).await?;
            let request = tokio::select! {
                biased;
                request = self.requests.recv() => request,
                _ = timeout(HANDSHAKE, channel.readable()) => None,
            };
            // A request cuts the switch's wait for events short.
            if let Some((request, _)) = &request {
                channel.send(request).await?;
            }
            let Message::Events(events) = timeout(HANDSHAKE, channel.reply()).await?? else {
                bail!("it sent no events")
            };
            if let Some((_, reply)) = request {
                // Whoever asked may have left.
                let _ =
                    reply.send(timeout(HANDSHAKE, channel.receive()).await??.context("it left")?);
            }

            let port_states = Some(PortStates { ports: ports.clone(), down: events.down });
            self.port_states
                .send_if_modified(|old| std::mem::replace(old, port_states.clone()) != port_states);
            events
                .frames
                .into_iter()
                .for_each(|seen| drop(self.event_channel.frames.send(Arc::new(seen))));
            if !events.learn_events.is_empty() {
                let _ = self.learn_events.try_send(events.learn_events);
            }
        }
    }
}
