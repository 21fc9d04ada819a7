//! The event channel: the controller's second connection to a switch, for everything but the table.
//!
//! It carries link states, learn events, counters, and frames to and from the controller. Because
//! these have their own connection, a delta never waits behind a storm of them.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use model::policy::FlowTag;
use model::port::{PortList, PortSet};
use tokio::sync::{broadcast, mpsc, oneshot, watch};
use tokio::time::{sleep, timeout};

use super::status::{Endpoint, SwitchStatus};
use crate::net::{self, HANDSHAKE_TIMEOUT, Stream};
use crate::stats::Stats;
use crate::wire::{CapturedFrame, Channel, Message, Refusal, Role};
use model::station::{LearnEvent, LearnMode};

const REDIAL_DELAY: Duration = Duration::from_millis(200);

/// The most punted frames that wait for a slow receiver. Beyond that, the oldest are dropped.
const MAX_QUEUED_FRAMES: usize = 1024;

/// The most batches of learn events that wait for the learner. Further batches are dropped.
const MAX_QUEUED_LEARN_BATCHES: usize = 16;

/// A switch's ports, and the set of those whose links are down.
#[derive(Clone, Default, PartialEq)]
pub struct PortStates {
    pub ports: PortList,
    pub down: PortSet,
}

type Request = (Message, oneshot::Sender<Message>);

/// A handle to one switch's event channel.
#[derive(Clone)]
pub struct EventChannel {
    /// The latest port states, or `None` while the channel is not connected.
    pub port_states: watch::Receiver<Option<PortStates>>,
    /// The frames that the switch punts to the controller.
    pub frames: broadcast::Sender<Arc<CapturedFrame>>,
    /// The watched flows that the switch reports as used.
    pub used: broadcast::Sender<Arc<[FlowTag]>>,
    pub learn_mode: watch::Sender<LearnMode>,
    requests: mpsc::Sender<Request>,
}

/// The task that keeps an event channel connected, and exchanges its messages.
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
        let ((port_states, port_states_receiver), (request_sender, requests)) =
            (watch::channel(None), mpsc::channel(1));
        let (learn_events, learn_receiver) = mpsc::channel(MAX_QUEUED_LEARN_BATCHES);
        let (frames, learn_mode) =
            (broadcast::Sender::new(MAX_QUEUED_FRAMES), watch::Sender::new(learn_mode));
        let event_channel = EventChannel {
            port_states: port_states_receiver,
            frames,
            used: broadcast::Sender::new(MAX_QUEUED_FRAMES),
            learn_mode,
            requests: request_sender,
        };
        (
            event_channel.clone(),
            EventSession { event_channel, port_states, requests, learn_events },
            learn_receiver,
        )
    }

    async fn ask(&self, request: Message) -> Result<Message> {
        let (reply, answer) = oneshot::channel();
        let exchange = async {
            self.requests.send((request, reply)).await.ok()?;
            answer.await.ok()
        };
        timeout(HANDSHAKE_TIMEOUT, exchange)
            .await
            .ok()
            .flatten()
            .context("the switch does not answer")
    }

    pub async fn stats(&self) -> Result<Stats> {
        let Message::Stats(json) = self.ask(Message::AskStats).await? else {
            bail!("the switch sent no counters")
        };
        Ok(serde_json::from_slice(&json)?)
    }

    /// Asks the switch to send `frame` out of the ports `to`. Returns whether the switch accepted
    /// the frame.
    pub async fn send(&self, to: PortSet, frame: Vec<u8>) -> Result<bool> {
        Ok(matches!(self.ask(Message::Send { to, frame: frame.into() }).await?, Message::Ack(_)))
    }
}

impl EventSession {
    /// Keeps the channel connected while the switch's `session` is connected. A remote switch is
    /// redialled after a failure. The channel to this process's own forwarder cannot be redialled,
    /// so its failure is returned.
    pub async fn run(
        mut self,
        endpoint: Endpoint,
        mut session: watch::Receiver<SwitchStatus>,
    ) -> Result<()> {
        let (addr, security) = match endpoint {
            Endpoint::Dial(addr, security) => (addr, security),
            Endpoint::Own(stream) => return self.poll_events(net::adopt(stream)?).await,
        };
        let mut last_logged = String::new();
        loop {
            // Only the controller that holds the switch's controller slot should open the event
            // channel.
            session.wait_for(|session| session.connected).await?;
            let polling = async { self.poll_events(net::connect(&addr, &security).await?).await };
            tokio::select! {
                Err(error) = polling => {
                    // Only refusals are logged here, because the session logs a switch that is
                    // gone.
                    if error.is::<Refusal>() && last_logged != error.to_string() {
                        last_logged = error.to_string();
                        log::warn!("{addr}: learning and OpenFlow are paused: {error}");
                    }
                }
                _ = async { session.wait_for(|session| !session.connected).await.map(drop) } => {}
            }
            self.port_states.send_replace(None);
            while self.requests.try_recv().is_ok() {}
            sleep(REDIAL_DELAY).await;
        }
    }

    /// Asks for events and passes requests on, until the connection fails.
    async fn poll_events(&mut self, stream: Stream) -> Result<()> {
        let (mut channel, welcome) = Channel::open(stream, Role::Events, None).await?;
        let mut ports = welcome.ports;
        loop {
            let learn_mode = *self.event_channel.learn_mode.borrow();
            channel.send(&Message::AskEvents(learn_mode)).await?;
            let request = tokio::select! {
                biased;
                request = self.requests.recv() => request,
                _ = timeout(HANDSHAKE_TIMEOUT, channel.readable()) => None,
            };
            // A request makes the switch stop waiting for events and answer at once.
            if let Some((request, _)) = &request {
                channel.send(request).await?;
            }
            let Message::Events(events) = timeout(HANDSHAKE_TIMEOUT, channel.reply()).await??
            else {
                bail!("the switch answered a request for events with another message")
            };
            if let Some((_, reply)) = request {
                let answer = timeout(HANDSHAKE_TIMEOUT, channel.receive()).await??;
                // The caller that made the request may have stopped waiting.
                let _ = reply.send(answer.context("the switch closed the connection")?);
            }

            ports = events.ports.unwrap_or(ports);
            let port_states = Some(PortStates { ports: ports.clone(), down: events.down });
            self.port_states
                .send_if_modified(|old| std::mem::replace(old, port_states.clone()) != port_states);
            events
                .frames
                .into_iter()
                .for_each(|frame| drop(self.event_channel.frames.send(Arc::new(frame))));
            if !events.used.is_empty() {
                let _ = self.event_channel.used.send(events.used.into());
            }
            if !events.learn_events.is_empty() {
                let _ = self.learn_events.try_send(events.learn_events);
            }
        }
    }
}

impl Drop for EventSession {
    /// Tells the clients of a switch that was removed that it is no longer connected.
    fn drop(&mut self) {
        self.port_states.send_replace(None);
    }
}
