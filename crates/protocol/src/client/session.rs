//! The controller's session with one switch. A session dials the switch, brings its table up to
//! date, sends it every later delta, and dials again after a failure.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use model::port::{PortList, PortName};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::status::{Endpoint, SwitchStatus};
use super::updates::{QueuedDelta, Subscription, UpdateSource};
use crate::net::{self, Stream};
use crate::wire::{Channel, Claim, Features, Message, Refusal, Role};

/// The most bytes of an image in one snapshot message.
const SNAPSHOT_PART: usize = 1 << 20;

/// The most deltas that are sent before their acknowledgements are read.
const WINDOW: usize = 128;

/// How often an idle switch is sent a message, so that this controller keeps the controller slot.
const HEARTBEAT_PERIOD: Duration = Duration::from_secs(2);

/// A switch that takes this long to answer, plus `SLOW_TIMEOUT_PER_BYTE` for each byte that it was
/// sent, is marked as slow. Replies to edits do not wait for a slow switch.
const SLOW_TIMEOUT: Duration = Duration::from_secs(1);
const SLOW_TIMEOUT_PER_BYTE: Duration = Duration::from_nanos(100);

/// A remote switch is disconnected and dialled again if it owes an answer and is silent for this
/// long, plus eleven times its slow timeout. A switch that is only busy is not silent.
const MAX_SILENCE: Duration = Duration::from_secs(30);

/// The delay before a switch is dialled again doubles from the first of these to the second.
const MIN_REDIAL_DELAY: Duration = Duration::from_millis(50);
const MAX_REDIAL_DELAY: Duration = Duration::from_secs(1);

pub struct SwitchSession<S> {
    pub name: PortName,
    pub updates: S,
    pub status: watch::Sender<SwitchStatus>,
}

struct Connection {
    channel: Channel,
    features: Features,
    max_silence: Duration,
    /// The number of static routes and services that the switch was last told.
    static_names: Option<u64>,
}

impl Connection {
    fn tell_static_names(&mut self, count: u64) {
        if self.static_names.replace(count) != Some(count) && self.features.has(Features::ROUTER) {
            self.channel.queue(&Message::StaticNames(count));
        }
    }
}

impl<S: UpdateSource> SwitchSession<S> {
    /// Keeps the switch's table up to date. A remote switch is redialled forever. The session with
    /// this process's own forwarder cannot be redialled, so its failure is returned.
    pub async fn run(self, endpoint: Endpoint) -> Result<()> {
        let (addr, security) = match endpoint {
            Endpoint::Dial(addr, security) => (addr, security),
            Endpoint::Own(stream) => {
                let result = self.serve_own(net::adopt(stream)?).await;
                return result.context("the session with the management thread failed");
            }
        };
        let mut pause = MIN_REDIAL_DELAY;
        let mut last_logged = String::new();
        loop {
            let session = self.serve_remote(net::connect(&addr, &security));
            let error = session.await.expect_err("only a failure ends a session");
            let is_held_back = is_refusal(&error, Refusal::HELD_BACK);
            let error = format!("{error:#}");
            if self.status.borrow().applied.is_some() {
                pause = MIN_REDIAL_DELAY;
                last_logged.clear();
            }
            if error != last_logged {
                log::warn!("switch {}: {error}; trying again", self.name);
                last_logged.clone_from(&error);
            }
            self.status.send_modify(|status| {
                status.connected = false;
                status.applied = None;
                status.is_held_back = is_held_back;
                status.set_error(error);
            });
            // An edit ends the pause early, so that a switch that has come back does not miss the
            // edit.
            let _ = timeout(pause, async {
                tokio::join!(sleep(MIN_REDIAL_DELAY), self.updates.redial())
            })
            .await;
            pause = MAX_REDIAL_DELAY.min(2 * pause);
        }
    }

    pub(super) async fn serve_own(&self, stream: Stream) -> Result<()> {
        let claim = self.updates.claim().await?;
        self.send_updates(stream, claim, Duration::MAX).await
    }

    pub(super) async fn serve_remote(
        &self,
        dial: impl Future<Output = Result<Stream>>,
    ) -> Result<()> {
        // The claim may wait for a rebuild, and a switch that has been dialled would not.
        let claim = self.updates.claim().await?;
        let stream = self.wait_for_switch(0, dial).await?;
        self.send_updates(stream, claim, MAX_SILENCE).await
    }

    /// Sends snapshots and deltas over `stream` until the connection fails.
    async fn send_updates(
        &self,
        stream: Stream,
        claim: Claim,
        max_silence: Duration,
    ) -> Result<()> {
        let opening = Channel::open(stream, Role::Controller, Some(claim));
        let (channel, welcome) = self.wait_for_switch(0, opening).await?;
        let connection = &mut Connection {
            channel,
            features: welcome.features,
            max_silence,
            static_names: None,
        };
        self.with_heartbeats(connection, self.updates.check(welcome.features)).await??;
        if max_silence != Duration::MAX {
            log::info!("switch {}: connected", self.name);
        }
        self.status.send_modify(|status| {
            status.connected = true;
            status.error = None;
            status.is_held_back = false;
            status.ports = Some(welcome.ports);
            status.features = Some(welcome.features);
        });
        let mut switch_table = Some(welcome.table);
        loop {
            let subscription = self.updates.subscribe(switch_table.take(), welcome.features);
            let Subscription { snapshot, version, static_names, mut deltas } =
                self.with_heartbeats(connection, subscription).await??;
            if let Some(image) = snapshot {
                connection.tell_static_names(static_names);
                self.wait_for_switch(image.len(), self.send_snapshot(connection, image)).await?;
            }
            self.set_applied(version);

            let mut queued = Vec::new();
            while self.with_heartbeats(connection, deltas.recv_many(&mut queued, WINDOW)).await? > 0
            {
                let bytes = queued.iter().map(|delta| delta.bytes.len()).sum();
                let sent = self.send_deltas(connection, &queued, bytes);
                let Some(version) = self.wait_for_switch(bytes, sent).await? else { break };
                self.set_applied(version);
                queued.clear();
            }
        }
    }

    fn set_applied(&self, version: u64) {
        self.status.send_modify(|status| {
            status.applied = Some(version);
            status.last_applied = Some(version);
            status.error = None;
            status.adopts = false;
        });
    }

    /// Waits for `work`, which does not involve the switch, and sends heartbeats to keep the
    /// connection alive.
    async fn with_heartbeats<T>(
        &self,
        connection: &mut Connection,
        work: impl Future<Output = T>,
    ) -> Result<T> {
        tokio::pin!(work);
        loop {
            tokio::select! {
                biased;
                () = self.updates.stats_wanted() => {}
                (probe, reply) = self.updates.inquiry() => {
                    // The inquiry may have waited while the forwarder was replaced by an older one.
                    if connection.features.has(Features::ROUTER) && !reply.is_closed() {
                        connection.channel.queue(&Message::AskTrace(probe));
                        let answer = self.wait_for_switch(0, self.reply(connection, 0)).await?;
                        let Message::Trace(trace) = answer else { bail!("the switch sent no trace") };
                        // The client may have left.
                        let _ = reply.send(trace);
                    }
                }
                result = &mut work => return Ok(result),
                _ = connection.channel.readable() => {
                    match connection.channel.reply().await? {
                        Message::Ports(list) => self.set_ports(list),
                        other => bail!("the switch sent the unrequested message {other:?}"),
                    }
                    continue;
                }
                () = sleep(HEARTBEAT_PERIOD) => {}
            }
            connection.channel.queue(&Message::AskStats);
            if let Message::Stats(json) = self.wait_for_switch(0, self.reply(connection, 0)).await?
            {
                self.updates.take_stats(json);
            }
            self.status.send_if_modified(|status| status.error.take().is_some());
        }
    }

    /// Waits for `work`, an exchange in which the switch is sent `bytes` bytes. If the switch is
    /// slow, its status is given an error.
    async fn wait_for_switch<T>(&self, bytes: usize, work: impl Future<Output = T>) -> T {
        tokio::pin!(work);
        if let Ok(result) = timeout(slow_timeout(bytes), &mut work).await {
            return result;
        }
        self.status.send_modify(|status| status.set_error("it is slow to answer".into()));
        work.await
    }

    fn set_ports(&self, list: PortList) {
        self.status.send_modify(|status| status.ports = Some(list));
    }

    /// Sends what is queued, and returns the answer to the oldest request. A list of ports may come
    /// first, because they have changed or because the switch is still busy with the `bytes` that it
    /// was sent.
    async fn reply(&self, connection: &mut Connection, bytes: usize) -> Result<Message> {
        let limit = connection.max_silence.saturating_add(11 * slow_timeout(bytes));
        loop {
            let next = async {
                connection.channel.flush_until_readable().await?;
                connection.channel.reply().await
            };
            match timeout(limit, next).await.ok().context("the switch has stopped answering")?? {
                Message::Ports(list) => self.set_ports(list),
                answer => return Ok(answer),
            }
        }
    }

    async fn acknowledgement(&self, connection: &mut Connection, bytes: usize) -> Result<u64> {
        let Message::Ack(version) = self.reply(connection, bytes).await? else {
            bail!("the switch did not acknowledge an update")
        };
        Ok(version)
    }

    async fn send_snapshot(&self, connection: &mut Connection, mut image: Bytes) -> Result<u64> {
        let bytes = image.len();
        while !image.is_empty() {
            let part = image.split_to(image.len().min(SNAPSHOT_PART));
            connection.channel.send(&Message::Snapshot { last: image.is_empty(), part }).await?;
        }
        self.acknowledgement(connection, bytes).await
    }

    /// Sends `deltas`, which add up to `bytes`. Returns the version that the switch reaches, or
    /// `None` if the switch is out of step and needs a snapshot.
    async fn send_deltas(
        &self,
        connection: &mut Connection,
        deltas: &[QueuedDelta],
        bytes: usize,
    ) -> Result<Option<u64>> {
        for delta in deltas {
            connection.tell_static_names(delta.static_names);
            connection.channel.queue(&Message::Delta(delta.bytes.clone()));
        }
        let mut reached = None;
        for _ in deltas {
            reached = match self.acknowledgement(connection, bytes).await {
                Err(error) if is_refusal(&error, Refusal::OUT_OF_STEP) => None,
                version => Some(version?),
            };
        }
        Ok(reached)
    }
}

fn slow_timeout(bytes: usize) -> Duration {
    SLOW_TIMEOUT + SLOW_TIMEOUT_PER_BYTE.mul_f64(bytes as f64)
}

fn is_refusal(error: &anyhow::Error, code: u8) -> bool {
    error.downcast_ref::<Refusal>().is_some_and(|refusal| refusal.code == code)
}
