//! A second connection to a switch, for all that is not its table: its links, the sources that it sees,
//! and frames to and from the controller. Deltas thus never wait behind a storm of those.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use tokio::sync::{broadcast, mpsc, oneshot, watch};
use tokio::time::{sleep, timeout};

use super::link::{Endpoint, Status};
use crate::action::PortName;
use crate::lcore::{Interest, Sighting};
use crate::net::{self, HANDSHAKE, Stream};
use crate::protocol::{Channel, Message, Refusal, Role, Seen};
use crate::stats::Stats;
use crate::table::PortSet;

const REDIAL: Duration = Duration::from_millis(200);

/// What may wait for a slow client, or for the learner. More is dropped.
const FRAMES: usize = 1024;
const SIGHTINGS: usize = 16;

/// A switch's ports, as of now.
#[derive(Clone, PartialEq)]
pub struct Links {
    pub ports: Arc<[PortName]>,
    pub down: PortSet,
}

type Request = (Message, oneshot::Sender<Message>);

/// A handle to the line.
#[derive(Clone)]
pub struct Line {
    /// `None` while it is not connected.
    pub links: watch::Receiver<Option<Links>>,
    pub frames: broadcast::Sender<Arc<Seen>>,
    pub interest: watch::Sender<Interest>,
    requests: mpsc::Sender<Request>,
}

/// The task that keeps it up.
pub struct Operator {
    line: Line,
    links: watch::Sender<Option<Links>>,
    requests: mpsc::Receiver<Request>,
    sightings: mpsc::Sender<Vec<Sighting>>,
}

impl Line {
    pub fn new(interest: Interest) -> (Line, Operator, mpsc::Receiver<Vec<Sighting>>) {
        let ((links, watched), (asked, requests)) = (watch::channel(None), mpsc::channel(1));
        let (sightings, seen) = mpsc::channel(SIGHTINGS);
        let (frames, interest) = (broadcast::Sender::new(FRAMES), watch::Sender::new(interest));
        let line = Line { links: watched, frames, interest, requests: asked };
        (line.clone(), Operator { line, links, requests, sightings }, seen)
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

impl Operator {
    /// Only the line to this process's own forwarder ever ends.
    pub async fn run(
        mut self,
        endpoint: Endpoint,
        mut link: watch::Receiver<Status>,
    ) -> Result<()> {
        let (addr, security) = match endpoint {
            Endpoint::Dial(addr, security) => (addr, security),
            Endpoint::Own(stream) => return self.attend(net::adopt(stream)?).await,
        };
        let mut logged = String::new();
        loop {
            // The line belongs to whoever has the switch's one place for a controller.
            link.wait_for(|link| link.connected).await?;
            tokio::select! {
                Err(error) = async { self.attend(net::connect(&addr, &security).await?).await } => {
                    // Of a switch that is gone, the link tells.
                    if error.is::<Refusal>() && std::mem::replace(&mut logged, error.to_string()) != error.to_string() {
                        log::warn!("{addr}: no learning or OpenFlow for now: {error}");
                    }
                }
                _ = async { link.wait_for(|link| !link.connected).await.map(drop) } => {}
            }
            self.links.send_replace(None);
            while self.requests.try_recv().is_ok() {}
            sleep(REDIAL).await;
        }
    }

    async fn attend(&mut self, stream: Stream) -> Result<()> {
        let (mut channel, welcome) = Channel::open(stream, Role::Line).await?;
        let ports: Arc<[_]> = welcome.ports.into();
        loop {
            let interest = *self.line.interest.borrow();
            channel.send(&Message::AskEvents(interest)).await?;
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

            let links = Some(Links { ports: ports.clone(), down: events.down });
            self.links.send_if_modified(|old| std::mem::replace(old, links.clone()) != links);
            events.frames.into_iter().for_each(|seen| drop(self.line.frames.send(Arc::new(seen))));
            if !events.sightings.is_empty() {
                let _ = self.sightings.try_send(events.sightings);
            }
        }
    }
}
