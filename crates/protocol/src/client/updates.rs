//! The source of the snapshots and deltas that a session sends.

use anyhow::Result;
use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot};

use crate::wire::{Claim, Features, Probe, Trace};

/// A frame for the switch to trace, and where its answer goes.
pub type Inquiry = (Probe, oneshot::Sender<Trace>);

/// An encoded delta that waits to be sent.
pub struct QueuedDelta {
    pub bytes: Bytes,
    /// How many static routes and services the table has after it.
    pub static_names: u64,
    /// Counts its bytes against the limit on the switch's backlog.
    pub _permit: OwnedSemaphorePermit,
}

/// The updates that bring a switch's table up to date and keep it up to date.
pub struct Subscription {
    /// An image of the table, or `None` if the switch already has `version`.
    pub snapshot: Option<Bytes>,
    /// The table version from which the deltas start.
    pub version: u64,
    /// How many static routes and services that version has.
    pub static_names: u64,
    /// The deltas after `version`. This channel closes when the switch needs a new snapshot.
    pub deltas: mpsc::UnboundedReceiver<QueuedDelta>,
}

/// The owner of one switch's routes, which supplies the updates for that switch.
pub trait UpdateSource {
    /// Says whose table the switch is to be sent.
    fn claim(&self) -> impl Future<Output = Result<Claim>>;

    /// Refuses a switch that lacks a feature which its table needs.
    fn check(&self, features: Features) -> impl Future<Output = Result<()>>;

    /// Subscribes the switch to updates. `table` is the seed and version of the table that the
    /// switch has, if they are known.
    fn subscribe(
        &self,
        table: Option<(u64, u64)>,
        features: Features,
    ) -> impl Future<Output = Result<Subscription>>;

    /// Resolves when there is reason to dial the switch again at once, such as a new edit.
    fn redial(&self) -> impl Future<Output = ()>;

    /// Resolves when someone wants the switch's counters, which then go to [`Self::take_stats`].
    fn stats_wanted(&self) -> impl Future<Output = ()> {
        std::future::pending()
    }

    fn take_stats(&self, _json: Bytes) {}

    fn inquiry(&self) -> impl Future<Output = Inquiry> {
        std::future::pending()
    }
}
