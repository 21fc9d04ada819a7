//! The controller's session with one switch. A session dials the switch, brings its table up to
//! date, sends it every later delta, and dials again after a failure.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use model::port::{PortList, PortName};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::status::{Endpoint, SwitchStatus};
use super::updates::{Subscription, UpdateSource};
use crate::net::{self, Stream};
use crate::wire::{Channel, Message, Refusal, Role};

/// The most bytes of an image in one snapshot message.
const SNAPSHOT_PART: usize = 1 << 20;

/// The most deltas that are sent before their acknowledgements are read. That many acknowledgements
/// must fit in the socket's buffer.
const WINDOW: usize = 128;

/// How often an idle switch is sent a message, so that this controller keeps the controller slot.
const HEARTBEAT_PERIOD: Duration = Duration::from_secs(2);

/// A switch that takes this long to answer, plus `SLOW_TIMEOUT_PER_BYTE` for each byte that it was
/// sent, is marked as slow. Replies to edits do not wait for a slow switch.
const SLOW_TIMEOUT: Duration = Duration::from_secs(1);
const SLOW_TIMEOUT_PER_BYTE: Duration = Duration::from_nanos(100);

/// A slow switch is disconnected and dialled again if it is silent for this much longer, plus ten
/// times its slow timeout.
const DEADLINE: Duration = Duration::from_secs(30);

/// The delay before a switch is dialled again doubles from the first of these to the second.
const MIN_REDIAL_DELAY: Duration = Duration::from_millis(50);
const MAX_REDIAL_DELAY: Duration = Duration::from_secs(1);

pub struct SwitchSession<S> {
    pub name: PortName,
    pub updates: S,
    pub status: watch::Sender<SwitchStatus>,
}

impl<S: UpdateSource> SwitchSession<S> {
    /// Keeps the switch's table up to date. A remote switch is redialled forever. The session with
    /// this process's own forwarder cannot be redialled, so its failure is returned.
    pub async fn run(self, endpoint: Endpoint) -> Result<()> {
        let (addr, security) = match endpoint {
            Endpoint::Dial(addr, security) => (addr, security),
            Endpoint::Own(stream) => {
                let result = self.send_updates(net::adopt(stream)?, None).await;
                return result.context("the session with the management thread failed");
            }
        };
        let (name, mut pause, mut last_logged) = (&self.name, MIN_REDIAL_DELAY, String::new());
        loop {
            let session = async {
                let stream = self.wait_for_switch(0, None, net::connect(&addr, &security)).await?;
                self.send_updates(stream, Some(DEADLINE)).await
            };
            let error = session.await.expect_err("only a failure ends a session");
            let is_held_back = is_refusal(&error, Refusal::HELD_BACK);
            let error = format!("{error:#}");
            if self.status.borrow().applied.is_some() {
                (pause, last_logged) = (MIN_REDIAL_DELAY, String::new());
            }
            if error != last_logged {
                log::warn!("switch {name}: {error}; trying again");
                last_logged.clone_from(&error);
            }
            self.status.send_modify(|status| {
                (status.connected, status.applied, status.is_held_back) =
                    (false, None, is_held_back);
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

    /// Sends snapshots and deltas over `stream` until the connection fails. Without a `deadline`, a
    /// slow switch is never disconnected.
    async fn send_updates(&self, stream: Stream, deadline: Option<Duration>) -> Result<()> {
        let claim = Some(self.updates.claim().await?);
        let (mut channel, welcome) =
            self.wait_for_switch(0, None, Channel::open(stream, Role::Controller, claim)).await?;
        self.updates.check(welcome.features)?;
        if deadline.is_some() {
            log::info!("switch {}: connected", self.name);
        }
        self.status.send_modify(|status| {
            (status.connected, status.error, status.is_held_back) = (true, None, false);
            (status.ports, status.features) = (Some(welcome.ports), Some(welcome.features));
        });
        let mut switch_table = Some(welcome.table);
        loop {
            let subscription = self.updates.subscribe(switch_table.take(), welcome.features);
            let Subscription { snapshot, version, mut deltas } =
                self.with_heartbeats(&mut channel, deadline, subscription).await??;
            if let Some(image) = snapshot {
                self.wait_for_switch(
                    image.len(),
                    deadline,
                    self.send_snapshot(&mut channel, image),
                )
                .await?;
            }
            self.set_applied(version);

            let mut queued = Vec::new();
            while self
                .with_heartbeats(&mut channel, deadline, deltas.recv_many(&mut queued, WINDOW))
                .await?
                > 0
            {
                let bytes = queued.iter().map(|(delta, _)| delta.len()).sum();
                let sent = self.send_deltas(&mut channel, queued.iter().map(|(delta, _)| delta));
                let Some(version) = self.wait_for_switch(bytes, deadline, sent).await? else {
                    break;
                };
                self.set_applied(version);
                queued.clear();
            }
        }
    }

    fn set_applied(&self, version: u64) {
        self.status.send_modify(|status| {
            (status.applied, status.last_applied) = (Some(version), Some(version));
            (status.error, status.adopts) = (None, false);
        });
    }

    /// Waits for `work`, which does not involve the switch, and sends heartbeats to keep the
    /// connection alive.
    async fn with_heartbeats<T>(
        &self,
        channel: &mut Channel,
        deadline: Option<Duration>,
        work: impl Future<Output = T>,
    ) -> Result<T> {
        tokio::pin!(work);
        loop {
            tokio::select! {
                biased;
                result = &mut work => return Ok(result),
                _ = channel.readable() => {
                    match channel.reply().await? {
                        Message::Ports(list) => self.set_ports(list),
                        other => bail!("the switch sent the unrequested message {other:?}"),
                    }
                    continue;
                }
                () = sleep(HEARTBEAT_PERIOD) => {}
            }
            let heartbeat =
                async { channel.send(&Message::AskStats).await.and(self.reply(channel).await) };
            self.wait_for_switch(0, deadline, heartbeat).await?;
            self.status.send_if_modified(|status| status.error.take().is_some());
        }
    }

    /// Waits for `work`, an exchange in which the switch is sent `bytes` bytes. If the switch is
    /// slow, its status is given an error. If it also misses the `deadline`, the wait fails.
    async fn wait_for_switch<T>(
        &self,
        bytes: usize,
        deadline: Option<Duration>,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        tokio::pin!(work);
        let slow_timeout = SLOW_TIMEOUT + SLOW_TIMEOUT_PER_BYTE.mul_f64(bytes as f64);
        if let Ok(result) = timeout(slow_timeout, &mut work).await {
            return result;
        }
        self.status.send_modify(|status| status.set_error("it is slow to answer".into()));
        timeout(deadline.map_or(Duration::MAX, |deadline| deadline + 10 * slow_timeout), work)
            .await
            .ok()
            .context("the switch has stopped answering")?
    }

    fn set_ports(&self, list: PortList) {
        self.status.send_modify(|status| status.ports = Some(list));
    }

    /// Returns the answer to the oldest request, and notes any change of ports that comes before
    /// it.
    async fn reply(&self, channel: &mut Channel) -> Result<Message> {
        loop {
            match channel.reply().await? {
                Message::Ports(list) => self.set_ports(list),
                answer => return Ok(answer),
            }
        }
    }

    async fn acknowledgement(&self, channel: &mut Channel) -> Result<u64> {
        let Message::Ack(version) = self.reply(channel).await? else {
            bail!("the switch did not acknowledge an update")
        };
        Ok(version)
    }

    async fn send_snapshot(&self, channel: &mut Channel, mut image: Bytes) -> Result<u64> {
        while !image.is_empty() {
            let part = image.split_to(image.len().min(SNAPSHOT_PART));
            channel.send(&Message::Snapshot { last: image.is_empty(), part }).await?;
        }
        self.acknowledgement(channel).await
    }

    /// Sends `deltas`. Returns the version that the switch reaches, or `None` if the switch is out
    /// of step and needs a snapshot.
    async fn send_deltas(
        &self,
        channel: &mut Channel,
        deltas: impl ExactSizeIterator<Item = &Bytes>,
    ) -> Result<Option<u64>> {
        let (count, mut reached) = (deltas.len(), None);
        deltas.for_each(|delta| channel.queue(&Message::Delta(delta.clone())));
        channel.flush().await?;
        for _ in 0..count {
            reached = match self.acknowledgement(channel).await {
                Err(error) if is_refusal(&error, Refusal::OUT_OF_STEP) => None,
                version => Some(version?),
            };
        }
        Ok(reached)
    }
}

fn is_refusal(error: &anyhow::Error, code: u8) -> bool {
    error.downcast_ref::<Refusal>().is_some_and(|refusal| refusal.code == code)
}
