//! The connection to one switch: dial, bring it up to date, keep it so, and dial again.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use model::port::PortName;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::status::{Endpoint, SwitchStatus};
use super::updates::{Subscription, UpdateSource};
use crate::net::{self, Stream};
use crate::wire::{Channel, Message, Refusal, Role};

const SNAPSHOT_PART: usize = 1 << 20;

/// Deltas sent before their acknowledgements are read. Those must fit the socket's buffer.
const WINDOW: usize = 128;

/// How often an idle switch hears from us, so that it keeps our seat.
const HEARTBEAT: Duration = Duration::from_secs(2);

/// After this long over a message, and a little more for a large one, replies stop waiting for a switch.
const PATIENCE: Duration = Duration::from_secs(1);
const PATIENCE_A_BYTE: Duration = Duration::from_nanos(100);

/// After this much longer it is given up, and dialled anew.
const DEADLINE: Duration = Duration::from_secs(30);

const REDIAL: [Duration; 2] = [Duration::from_millis(50), Duration::from_secs(1)];

pub struct SwitchSession<S> {
    pub name: PortName,
    pub updates: S,
    pub status: watch::Sender<SwitchStatus>,
}

impl<S: UpdateSource> SwitchSession<S> {
    /// Only the link to this process's own forwarder ever ends.
    pub async fn run(self, endpoint: Endpoint) -> Result<()> {
        let (addr, security) = match endpoint {
            Endpoint::Dial(addr, security) => (addr, security),
            Endpoint::Own(stream) => {
                let result = self.follow(net::adopt(stream)?, None).await;
                return result.context("the management thread");
            }
        };
        let (name, mut pause, mut logged) = (&self.name, REDIAL[0], String::new());
        loop {
            let session = async {
                let stream = self.promptly(0, None, net::connect(&addr, &security)).await?;
                self.follow(stream, Some(DEADLINE)).await
            };
            let error = format!("{:#}", session.await.expect_err("it goes on until it fails"));
            if self.status.borrow().applied.is_some() {
                (pause, logged) = (REDIAL[0], String::new());
            }
            if error != logged {
                log::warn!("switch {name}: {error}; trying again");
                logged.clone_from(&error);
            }
            self.status.send_modify(|status| {
                (status.connected, status.error, status.applied) = (false, Some(error), None)
            });
            // An edit cuts the pause short, so that a switch that is back does not miss it.
            let _ = timeout(pause, async { tokio::join!(sleep(REDIAL[0]), self.updates.edited()) })
                .await;
            pause = REDIAL[1].min(2 * pause);
        }
    }

    async fn follow(&self, stream: Stream, deadline: Option<Duration>) -> Result<()> {
        let (mut channel, welcome) =
            self.promptly(0, None, Channel::open(stream, Role::Controller)).await?;
        if deadline.is_some() {
            log::info!("switch {}: connected", self.name);
        }
        self.status.send_modify(|status| {
            (status.connected, status.error, status.ports) = (true, None, Some(welcome.ports))
        });
        let mut has = Some(welcome.table);
        loop {
            let subscription = self.updates.subscribe(has.take());
            let Subscription { snapshot, version, mut deltas } =
                self.meanwhile(&mut channel, deadline, subscription).await??;
            if let Some(image) = snapshot {
                self.promptly(image.len(), deadline, send_snapshot(&mut channel, image)).await?;
            }
            self.applied(version);

            let mut queued = Vec::new();
            while self
                .meanwhile(&mut channel, deadline, deltas.recv_many(&mut queued, WINDOW))
                .await?
                > 0
            {
                let bytes = queued.iter().map(|(delta, _)| delta.len()).sum();
                let sent = send_deltas(&mut channel, queued.iter().map(|(delta, _)| delta));
                let Some(version) = self.promptly(bytes, deadline, sent).await? else { break };
                self.applied(version);
                queued.clear();
            }
        }
    }

    fn applied(&self, version: u64) {
        self.status.send_modify(|status| (status.applied, status.error) = (Some(version), None));
    }

    /// Waits for `work`, which is none of the switch's, while keeping the connection alive.
    async fn meanwhile<T>(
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
                // It speaks unasked only to say why it is leaving.
                _ = channel.readable() => bail!("it sent {:?} unasked", channel.reply().await?),
                () = sleep(HEARTBEAT) => {}
            }
            let heartbeat =
                async { channel.send(&Message::AskStats).await.and(channel.reply().await) };
            self.promptly(0, deadline, heartbeat).await?;
            self.status.send_if_modified(|status| status.error.take().is_some());
        }
    }

    /// Waits for `work` of so many `bytes`, which is the switch's, and marks the switch if it is slow.
    async fn promptly<T>(
        &self,
        bytes: usize,
        deadline: Option<Duration>,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        tokio::pin!(work);
        let patience = PATIENCE + PATIENCE_A_BYTE.mul_f64(bytes as f64);
        if let Ok(result) = timeout(patience, &mut work).await {
            return result;
        }
        self.status.send_modify(|status| status.error = Some("it is slow to answer".into()));
        timeout(deadline.map_or(Duration::MAX, |deadline| deadline + 10 * patience), work)
            .await
            .ok()
            .context("it has stopped answering")?
    }
}

async fn acknowledgement(channel: &mut Channel) -> Result<u64> {
    let Message::Ack(version) = channel.reply().await? else { bail!("it did not acknowledge") };
    Ok(version)
}

async fn send_snapshot(channel: &mut Channel, mut image: Bytes) -> Result<u64> {
    while !image.is_empty() {
        let part = image.split_to(image.len().min(SNAPSHOT_PART));
        channel.send(&Message::Snapshot { last: image.is_empty(), part }).await?;
    }
    acknowledgement(channel).await
}

/// Returns the version reached, or `None` if the switch is out of step.
async fn send_deltas(
    channel: &mut Channel,
    deltas: impl ExactSizeIterator<Item = &Bytes>,
) -> Result<Option<u64>> {
    let (count, mut reached) = (deltas.len(), None);
    deltas.for_each(|delta| channel.queue(&Message::Delta(delta.clone())));
    channel.flush().await?;
    for _ in 0..count {
        reached = match acknowledgement(channel).await {
            Err(error)
                if error
                    .downcast_ref::<Refusal>()
                    .is_some_and(|refusal| refusal.code == Refusal::OUT_OF_STEP) =>
            {
                None
            }
            version => Some(version?),
        };
    }
    Ok(reached)
}
