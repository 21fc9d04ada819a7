//! The queue in which the lcores report connections, and the clock that they age them by.
//!
//! Each atomic here stands alone, and a stale value only delays something. So all are relaxed.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use crossbeam::queue::ArrayQueue;
use crossbeam::utils::CachePadded;
use hashbrown::HashMap;
use model::service::{Report, Reports, Sighting};

use crate::next_hop::tallies::{Tallies, TallyId};

const CAPACITY: usize = 1 << 16;

/// How much of the queue a report may fill.
#[derive(Clone, Copy, PartialEq)]
pub enum Priority {
    /// The lcore has seen the connection open.
    High,
    /// Any stray packet can cause such a report, so it leaves half of the queue to the others.
    Low,
}

#[derive(Default)]
pub struct ConnectionQueue {
    /// This takes memory only once there is a service.
    queue: OnceLock<ArrayQueue<Report<TallyId>>>,
    /// The time in seconds, and the time at which the reports were last taken.
    now: AtomicU32,
    taken: AtomicU32,
    has_lost: AtomicBool,
    lost_reports: CachePadded<AtomicU64>,
    unremembered_syns: CachePadded<AtomicU64>,
}

impl ConnectionQueue {
    pub(super) fn open(&self) {
        self.queue.get_or_init(|| ArrayQueue::new(CAPACITY));
    }

    pub fn set_time(&self, seconds: u32) {
        self.now.store(seconds, Relaxed);
    }

    pub(super) fn now(&self) -> u32 {
        self.now.load(Relaxed)
    }

    pub(super) fn last_taken(&self) -> u32 {
        self.taken.load(Relaxed)
    }

    /// Queues what `report` makes, and returns whether there was room.
    pub(super) fn put(
        &self,
        sighting: Sighting,
        priority: Priority,
        report: impl FnOnce() -> Report<TallyId>,
    ) -> bool {
        let room = match priority {
            Priority::High => CAPACITY,
            Priority::Low if sighting == Sighting::Needless => CAPACITY / 8,
            Priority::Low => CAPACITY / 2,
        };
        let queue = self.queue.get().filter(|queue| queue.len() < room);
        let is_queued = queue.is_some_and(|queue| queue.push(report()).is_ok());
        // A needless pin may as well be taken for an idle one.
        if !is_queued && sighting != Sighting::Needless {
            self.lost_reports.fetch_add(1, Relaxed);
            if !self.has_lost.load(Relaxed) {
                self.has_lost.store(true, Relaxed);
            }
        }
        is_queued
    }

    pub(super) fn count_unremembered_syn(&self) {
        self.unremembered_syns.fetch_add(1, Relaxed);
    }

    /// Takes every report that is waiting, but for those whose member has been removed.
    pub(crate) fn take(&self, tallies: &Tallies) -> Reports {
        self.taken.store(self.now(), Relaxed);
        let mut reports = Reports::default();
        let Some(queue) = self.queue.get().filter(|queue| !queue.is_empty()) else {
            return reports;
        };
        let taken = Vec::from_iter(std::iter::from_fn(|| queue.pop()).take(queue.len()));
        let wanted: hashbrown::HashSet<_> = taken.iter().map(|report| report.member).collect();
        let mut positions = HashMap::new();
        tallies.name_members(
            |id| wanted.contains(&id),
            |id, name| {
                positions.insert(id, reports.members.len() as u16);
                reports.members.push(name.clone());
            },
        );
        for Report { connection, sighting, member } in taken {
            if let Some(&member) = positions.get(&member) {
                reports.list.push(Report { connection, sighting, member });
            }
        }
        reports
    }

    /// Whether a report has been lost since the last call.
    pub fn take_loss(&self) -> bool {
        self.has_lost.swap(false, Relaxed)
    }

    /// How many reports have found no room in the queue.
    pub fn lost_reports(&self) -> u64 {
        self.lost_reports.load(Relaxed)
    }

    /// How many SYNs have found no room in their lcore's memory.
    pub fn unremembered_syns(&self) -> u64 {
        self.unremembered_syns.load(Relaxed)
    }
}
