//! The event channel: the controller's second connection to a switch, for everything but the table.
//!
//! It carries link states, learn events, counters, and frames to and from the controller. Because
//! these have their own connection, a delta never waits behind a storm of them.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use model::port::{PortId, PortList, PortSet};
use tokio::sync::{broadcast, mpsc, oneshot, watch};
use tokio::time::{sleep, timeout};

use super::status::{Endpoint, SwitchStatus};
use crate::net::{self, HANDSHAKE_TIMEOUT, Stream};
use crate::stats::Stats;
use crate::wire::{CapturedFrame, Channel, Events, Message, Refusal, Role};
use model::station::LearnMode;

const REDIAL_DELAY: Duration = Duration::from_millis(200);

/// The most punted frames that wait for a slow receiver. Beyond that, the oldest are dropped.
const MAX_QUEUED_FRAMES: usize = 1024;

/// The same for batches of reports.
const MAX_QUEUED_REPORTS: usize = 256;

/// Release 0.2.0 does not say that it has lost reports, but it has if one of its queues was full.
const FULL_QUEUE: usize = 4096;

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
    /// The learn events and the used flows of each answer. With them comes the time for which
    /// the switch has now told all that it saw, unless it says that it has lost reports.
    pub reports: broadcast::Sender<Arc<(Range<Instant>, Events)>>,
    pub learn_mode: watch::Sender<LearnMode>,
    requests: mpsc::Sender<Request>,
}

/// The task that keeps an event channel connected, and exchanges its messages.
pub struct EventSession {
    event_channel: EventChannel,
    port_states: watch::Sender<Option<PortStates>>,
    requests: mpsc::Receiver<Request>,
}

impl EventChannel {
    pub fn new(learn_mode: LearnMode) -> (EventChannel, EventSession) {
        let port_states = watch::Sender::new(None);
        let (request_sender, requests) = mpsc::channel(2);
        let event_channel = EventChannel {
            port_states: port_states.subscribe(),
            frames: broadcast::Sender::new(MAX_QUEUED_FRAMES),
            reports: broadcast::Sender::new(MAX_QUEUED_REPORTS),
            learn_mode: watch::Sender::new(learn_mode),
            requests: request_sender,
        };
        (event_channel.clone(), EventSession { event_channel, port_states, requests })
    }

    /// Waits for the answer for as long as the channel stays connected.
    async fn ask(&self, request: Message) -> Result<Message> {
        let (reply, answer) = oneshot::channel();
        let mut port_states = self.port_states.clone();
        let exchange = async {
            self.requests.send((request, reply)).await.ok()?;
            answer.await.ok()
        };
        let answer = tokio::select! {
            biased;
            _ = port_states.wait_for(Option::is_none) => None,
            answer = exchange => answer,
        };
        answer.context("the switch does not answer")
    }

    /// Has the switch send its reports up to this moment, even if it has none.
    pub fn hurry(&self) {
        // A request ends the switch's wait for events. The second ends a wait that starts after now.
        for _ in 0..2 {
            let _ = self.requests.try_send((Message::AskStats, oneshot::channel().0));
        }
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

    /// The same for a frame that the switch is to forward as if it had come in on `from`.
    pub async fn forward(&self, from: PortId, frame: Vec<u8>) -> Result<bool> {
        Ok(matches!(
            self.ask(Message::Forward { from, frame: frame.into() }).await?,
            Message::Ack(_)
        ))
    }
}

impl EventSession {
    /// Keeps the channel connected while the switch's `session` is connected. A remote switch is
    /// redialled after a failure. The channel to this process's own forwarder cannot be redialled,
    /// so it waits however busy that forwarder is, and its failure is returned.
    pub async fn run(
        mut self,
        endpoint: Endpoint,
        mut session: watch::Receiver<SwitchStatus>,
    ) -> Result<()> {
        let (addr, security) = match endpoint {
            Endpoint::Dial(addr, security) => (addr, security),
            Endpoint::Own(stream) => {
                return self.poll_events(net::adopt(stream)?, Duration::MAX).await;
            }
        };
        let mut last_logged = String::new();
        loop {
            // Only the controller that holds the switch's controller slot should open the event
            // channel.
            session.wait_for(|session| session.connected).await?;
            let polling = async {
                self.poll_events(net::connect(&addr, &security).await?, HANDSHAKE_TIMEOUT).await
            };
            tokio::select! {
                Err(error) = polling => {
                    // Only refusals are logged here, because the session logs a switch that is
                    // gone.
                    if error.is::<Refusal>() && last_logged != error.to_string() {
                        last_logged = error.to_string();
                        log::warn!("{addr}: learning, OpenFlow and pinning are paused: {error}");
                    }
                }
                _ = async { session.wait_for(|session| !session.connected).await.map(drop) } => {}
            }
            self.port_states.send_replace(None);
            while self.requests.try_recv().is_ok() {}
            sleep(REDIAL_DELAY).await;
        }
    }

    /// Asks for events and passes requests on, until the connection fails or an answer takes
    /// longer than `patience`.
    async fn poll_events(&mut self, stream: Stream, patience: Duration) -> Result<()> {
        let (mut channel, welcome) = Channel::open(stream, Role::Events, None).await?;
        let mut ports = welcome.ports;
        let mut first_answered = None;
        loop {
            let learn_mode = *self.event_channel.learn_mode.borrow();
            let asked = Instant::now();
            channel.send(&Message::AskEvents(learn_mode)).await?;
            let request = tokio::select! {
                biased;
                request = self.requests.recv() => request,
                _ = timeout(patience, channel.readable()) => None,
            };
            // A request makes the switch stop waiting for events and answer at once.
            if let Some((request, _)) = &request {
                channel.send(request).await?;
            }
            let Message::Events(mut events) = timeout(patience, channel.reply()).await?? else {
                bail!("the switch answered a request for events with another message")
            };
            if let Some((_, reply)) = request {
                let answer = timeout(patience, channel.receive()).await??;
                // The caller that made the request may have stopped waiting.
                let _ = reply.send(answer.context("the switch closed the connection")?);
            }

            ports = events.ports.take().unwrap_or(ports);
            let port_states = Some(PortStates { ports: ports.clone(), down: events.down });
            self.port_states
                .send_if_modified(|old| std::mem::replace(old, port_states.clone()) != port_states);
            // A broadcast fails only if nobody listens.
            for frame in events.frames.drain(..) {
                let _ = self.event_channel.frames.send(Arc::new(frame));
            }
            events.has_lost_reports |=
                events.used.len().max(events.learn_events.len()) >= FULL_QUEUE;
            let heard = *first_answered.get_or_insert_with(Instant::now)..asked;
            let _ = self.event_channel.reports.send(Arc::new((heard, events)));
        }
    }
}

impl Drop for EventSession {
    /// Tells the clients of a switch that was removed that it is no longer connected.
    fn drop(&mut self) {
        self.port_states.send_replace(None);
    }
}
