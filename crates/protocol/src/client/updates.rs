//! Where a session gets the snapshots and deltas that it sends.

use anyhow::Result;
use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, mpsc};

/// A delta on its way to a switch, and its share of the backlog.
pub type Queued = (Bytes, OwnedSemaphorePermit);

/// A switch's way to catch up and stay so.
pub struct Subscription {
    /// Unless it has this version already.
    pub snapshot: Option<Bytes>,
    pub version: u64,
    /// It closes when deltas will no longer do.
    pub deltas: mpsc::UnboundedReceiver<Queued>,
}

/// The holder of one switch's routes.
pub trait UpdateSource {
    /// Subscribes a switch whose table has this seed and version, if they are known.
    fn subscribe(&self, table: Option<(u64, u64)>) -> impl Future<Output = Result<Subscription>>;

    /// Resolves when an edit is next submitted.
    fn edited(&self) -> impl Future<Output = ()>;
}
