//! The forwarder's end of one connection to the control socket.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use daemon::failpoint;
use model::port::PortList;
use tokio::sync::{oneshot, watch};
use tokio::time::{sleep, timeout};

use super::capture::Capture;
use super::data_plane::{Injection, SendError};
use super::events::EventCollector;
use super::reports;
use super::state::{ControllerSlot, IDLE_TIMEOUT, SharedState};
use super::updater::Update;
use protocol::net::{HANDSHAKE_TIMEOUT, Stream};
use protocol::wire::{
    Channel, Features, Hello, Message, Owner, PortChange, Refusal, Role, Welcome, put_frame,
};

/// The most bytes in a snapshot. The largest table, which has 32-bit cells, is a little smaller.
const MAX_SNAPSHOT: usize = 5 << 30;

/// How often a controller is shown that the forwarder is alive, while an update is under way.
const BUSY_PERIOD: Duration = Duration::from_secs(2);

struct Session {
    state: SharedState,
    id: u64,
    /// Whether the client is the controller inside this process.
    own: bool,
    /// The owner that the client's hello named.
    owner: Option<Owner>,
    /// The parts of a snapshot that have arrived so far.
    snapshot: Vec<u8>,
    /// How many static routes and services the controller has last said that its table has.
    static_names: Option<u64>,
}

pub async fn run(state: SharedState, stream: Stream, own: bool) {
    let mut channel = Channel::accept(stream);
    let mut session = Session {
        state,
        id: daemon::random::unique(),
        own,
        owner: None,
        snapshot: Vec::new(),
        static_names: None,
    };
    let Err(error) = session.serve(&mut channel).await else { return };
    drop(session);
    let refusal = error.downcast().unwrap_or_else(|error| Refusal::new(Refusal::MALFORMED, error));
    if refusal.code != Refusal::HELD_BACK {
        log::warn!("control socket: refused a client: {refusal}");
    }
    // The send fails if the error was that the client has gone.
    let _ = channel.send(&Message::Refusal(refusal)).await;
}

/// Encodes the refusal for a client that is over the socket's limit.
pub fn refuse_extra_client(why: &str) -> Vec<u8> {
    let mut frame = Vec::new();
    put_frame(&mut frame, 0, &Message::Refusal(Refusal::new(Refusal::TAKEN, why)));
    frame
}

impl Session {
    /// How long to wait for the client, if a stranger would get `limit`. The controller inside this
    /// process may be busy for a long time, but it cannot vanish.
    fn patience(&self, limit: Duration) -> Duration {
        if self.own { Duration::MAX } else { limit }
    }

    async fn serve(&mut self, channel: &mut Channel) -> Result<()> {
        let hello =
            match timeout(self.patience(failpoint::shorten(HANDSHAKE_TIMEOUT)), channel.receive())
                .await
                .ok()
                .context("the client sent no hello in time")??
            {
                Some(Message::Hello(hello)) => hello,
                Some(_) => bail!("the first message must be a hello"),
                None => return Ok(()),
            };
        self.owner = hello.claim.as_ref().map(|claim| claim.owner.clone());
        let ports = self.state.lock().ports.subscribe();
        let welcome = self.accept_hello(&hello)?;
        let mut takeovers = self.state.lock().takeovers.subscribe();
        channel.welcome(welcome).await?;
        let serve = async {
            match hello.role {
                Role::Events => self.serve_event_channel(channel).await,
                _ => self.serve_requests(channel, &hello, ports).await,
            }
        };
        tokio::select! {
            biased;
            // The session may be in the middle of a message, so the client is sent no refusal.
            Ok(()) = takeovers.changed(), if hello.role != Role::Observer => Ok(()),
            served = serve => served,
        }
    }

    /// Answers the requests of a controller or an observer.
    async fn serve_requests(
        &mut self,
        channel: &mut Channel,
        hello: &Hello,
        mut ports: watch::Receiver<PortList>,
    ) -> Result<()> {
        let mut capture = None;
        loop {
            tokio::select! {
                biased;
                Ok(()) = ports.changed(), if hello.role == Role::Controller => {
                    // The first release learns of ports only by a welcome, so it must dial again.
                    if hello.claim.is_none() {
                        return Ok(());
                    }
                    let list = ports.borrow_and_update().clone();
                    channel.send(&Message::Ports(list)).await?;
                    continue;
                }
                readable = channel.readable() => readable?,
            };
            let Some(message) = channel.receive().await? else { return Ok(()) };
            if let Message::ChangePorts(change) = message {
                channel.send(&self.change_ports(change).await).await?;
                continue;
            }
            if let Message::AskFrames(filter) = message {
                capture =
                    capture.or_else(|| Capture::start(&self.state.lock().queues.capture, filter));
                let running = capture
                    .as_ref()
                    .ok_or(Refusal::new(Refusal::TAKEN, "another capture is running"))?;
                channel.send(&running.wait().await).await?;
                continue;
            }
            if let Some(reply) = self.answer(channel, message).await? {
                channel.send(&reply).await?;
            }
        }
    }

    async fn change_ports(&self, change: PortChange) -> Message {
        let (done, outcome) = oneshot::channel();
        let refuse = |reason: &str| Message::Refusal(Refusal::new(Refusal::UNCHANGED, reason));
        if !self.state.lock().may_change_ports {
            return refuse(
                "this forwarder takes changes of ports over TCP only with --remote-ports",
            );
        }
        self.state
            .lock()
            .data_plane
            .change_ports(change, Box::new(|outcome| drop(done.send(outcome))));
        match outcome.await {
            Ok(Ok(())) => Message::Ack(self.state.lock().table.stats.version),
            Ok(Err(error)) => refuse(&format!("{error:#}")),
            Err(_) => refuse("the forwarder is stopping"),
        }
    }

    /// Answers the requests on a controller's event channel.
    async fn serve_event_channel(&mut self, channel: &mut Channel) -> Result<()> {
        let mut collector = {
            let shared = self.state.lock();
            EventCollector::start(&shared.queues, &shared.switch, shared.ports.subscribe())?
        };
        while let Some(message) = timeout(self.patience(IDLE_TIMEOUT), channel.receive())
            .await
            .ok()
            .context("the event channel was idle for too long")??
        {
            let reply = match message {
                Message::AskEvents(learn_mode) => Message::Events(tokio::select! {
                    biased;
                    events = collector.wait(learn_mode) => events,
                    _ = channel.readable() => collector.collect(),
                }),
                Message::Send { to, frame } => self.send(Injection::To(to), &frame).await,
                Message::Forward { from, frame } => self.send(Injection::From(from), &frame).await,
                Message::AskStats => {
                    Message::Stats(self.state.lock().stats_by_index().to_json().into())
                }
                _ => bail!("this kind of message is not allowed on an event channel"),
            };
            // A controller that disconnects does not wait for its last answer.
            if channel.send(&reply).await.is_err() {
                break;
            }
        }
        Ok(())
    }

    /// Queues a frame to be sent. If the queue is full, this retries for up to a second, because
    /// the lcore that empties the queue may be asleep.
    async fn send(&self, injection: Injection, frame: &[u8]) -> Message {
        let start = Instant::now();
        loop {
            let sent = self.state.lock().data_plane.send(injection, frame);
            match sent {
                Ok(()) => return Message::Ack(self.state.lock().table.stats.version),
                Err(SendError::Full) if start.elapsed() < Duration::from_secs(1) => {}
                Err(why) => return Message::Refusal(Refusal::new(Refusal::UNSENT, why)),
            }
            sleep(Duration::from_millis(1)).await;
        }
    }

    /// Builds the welcome for a client, and gives a controller the controller slot if it may have
    /// it.
    fn accept_hello(&self, hello: &Hello) -> Result<Welcome, Refusal> {
        let mut state = self.state.lock();
        if hello.role != Role::Observer && !self.own {
            if let ControllerSlot::Own = state.controller_slot {
                return Err(Refusal::new(
                    Refusal::NOT_WRITER,
                    "this forwarder has its own controller; \
                     start it without --routes, --api, --openflow and --learn",
                ));
            }
            if hello.role == Role::Controller {
                state.admit(self.id, hello.claim.as_ref())?;
            }
        }
        let ports = state.switch.list().clone();
        // All the tables of one controller have the same seed and version, so a new owner must not
        // take those for a sign that this table is its own.
        let is_new_owner = self.owner.is_some() && self.owner != state.table.owner;
        let table =
            if is_new_owner { (0, 0) } else { (state.table.seed, state.table.stats.version) };
        Ok(Welcome { version: hello.version, table, ports, features: Features::ALL })
    }

    /// Handles one message. Returns `None` for one that has no answer.
    async fn answer(&mut self, channel: &mut Channel, message: Message) -> Result<Option<Message>> {
        let is_writer = self.state.lock().renew_slot(self.id) || self.own;
        let update = match message {
            Message::AskStats => {
                return Ok(Some(Message::Stats(self.state.lock().stats().to_json().into())));
            }
            Message::AskNeighbors(first) => {
                let switch = self.state.lock().switch.clone();
                let json =
                    serde_json::to_vec(&reports::router::neighbors(&switch, first as usize))?;
                return Ok(Some(Message::Neighbors(json.into())));
            }
            Message::AskTrace(probe) => {
                let trace = self.state.lock().fib.read(|fib| reports::explain::trace(fib, &probe));
                return Ok(Some(Message::Trace(trace)));
            }
            Message::StaticNames(count) => {
                self.static_names = Some(count);
                return Ok(None);
            }
            Message::Snapshot { .. } | Message::Delta(_) if !is_writer => {
                bail!(Refusal::new(
                    Refusal::NOT_WRITER,
                    "this client is not the forwarder's controller"
                ))
            }
            Message::Snapshot { last, part } => {
                let size = self.snapshot.len() + part.len();
                ensure!(size <= MAX_SNAPSHOT, "a snapshot is larger than any table");
                self.snapshot.extend_from_slice(&part);
                if !last {
                    return Ok(None);
                }
                Update::Snapshot(std::mem::take(&mut self.snapshot), self.owner.clone())
            }
            Message::Delta(change) => Update::Delta(change),
            _ => bail!("this kind of message is not allowed on this connection"),
        };
        match self.apply(channel, update).await? {
            Ok(version) => Ok(Some(Message::Ack(version))),
            Err(refusal) if refusal.code == Refusal::OUT_OF_STEP => {
                Ok(Some(Message::Refusal(refusal)))
            }
            Err(refusal) => Err(refusal.into()),
        }
    }

    /// Applies an update, however long that takes. Meanwhile the controller keeps its slot. It is
    /// also sent the list of ports as a sign of life, if it gave a claim and so knows that message.
    async fn apply(&self, channel: &mut Channel, update: Update) -> Result<Result<u64, Refusal>> {
        let mut applying = std::pin::pin!(self.state.apply(update, self.static_names));
        loop {
            if let Ok(outcome) = timeout(BUSY_PERIOD, &mut applying).await {
                return outcome;
            }
            self.state.lock().renew_slot(self.id);
            if self.owner.is_some() {
                let ports = self.state.lock().switch.list().clone();
                // A controller that has left keeps the slot until its update is finished, so that
                // the next welcome names the right table.
                let _ = channel.send(&Message::Ports(ports)).await;
            }
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        if let Ok(mut shared) = self.state.state.lock()
            && let ControllerSlot::Taken { session, .. } = shared.controller_slot
            && session == self.id
        {
            shared.controller_slot = ControllerSlot::Free;
            log::info!("the controller left; forwarding goes on");
        }
    }
}
