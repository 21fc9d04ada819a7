//! How far the pinning of connections and the settling of changes have come.

use std::collections::BTreeMap;
use std::time::Instant;

use model::pool::MemberName;
use model::port::PortName;
use model::service::ServiceKey;

#[derive(Clone, Default)]
pub struct Progress {
    /// The services that have pins, or a change under way.
    pub services: BTreeMap<ServiceKey, ServiceProgress>,
    pub pins: usize,
    pub pin_limit: usize,
    /// How many reports made no pin, because of the limit or because too many were waiting.
    pub refused: u64,
    /// The switches whose reports are not arriving. No change settles while there is one.
    pub unheard: Vec<PortName>,
}

#[derive(Clone, Default)]
pub struct ServiceProgress {
    pub pins: BTreeMap<MemberName, usize>,
    /// The earliest time at which the last change can settle.
    pub settles: Option<Instant>,
}

impl ServiceProgress {
    /// The whole seconds that the last change has left. This is 0 only if there is no change.
    pub fn seconds_left(&self) -> u64 {
        let left = |at: Instant| at.saturating_duration_since(Instant::now()).as_secs() + 1;
        self.settles.map_or(0, left)
    }
}
