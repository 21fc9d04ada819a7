//! Which connections are pinned, and which changes may settle. The caller supplies the time and the
//! reports, and makes the edits.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use model::action::Action;
use model::pool::{self, ChangeId, MemberName, PoolName};
use model::service::{self, Connection, Report, ServiceKey, Sighting};

use super::progress::{Progress, ServiceProgress};
use super::setup::Setup;
use crate::edit::{Edit, Origin, RouteEdit};
use crate::rib::watched;
use crate::usage::{Entries, PART, Watch};

/// The longest that a switch may take to apply an edit, and still count as heard.
pub const MAX_LAG: Duration = Duration::from_secs(2);

/// Each timeout is longer by this, because an lcore reports a connection once in a second.
const SLACK: Duration = MAX_LAG.saturating_add(Duration::from_secs(1));

/// How long a pin outlasts the last packet after a FIN and after a reset, unless the idle time is
/// shorter. A server may go on sending after its client's FIN.
const AFTER_CLOSE: Duration = Duration::from_secs(120);
const AFTER_RESET: Duration = Duration::from_secs(10);

/// The most new pins in one edit. Older connections get half, so stray packets crowd out no others.
const MAX_NEW: usize = 1 << 17;

/// The pins of one service on one member.
struct Group {
    service: ServiceKey,
    pool: PoolName,
    member: MemberName,
    idle: Duration,
    pins: usize,
}

type GroupId = u32;

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Open,
    Closed,
    Reset,
}

#[derive(Clone, Copy, PartialEq)]
struct Pin {
    group: GroupId,
    stage: Stage,
}

/// Connections whose routes are to be brought in step with their entries, each with its next mark.
pub type Batch = Vec<(Connection, Watch)>;

pub struct Pins {
    setup: Arc<Setup>,
    entries: Entries<Connection, Pin>,
    groups: HashMap<GroupId, Group>,
    group_ids: HashMap<ServiceKey, HashMap<MemberName, GroupId>>,
    next_group: GroupId,
    /// The new pins, which go first, and the marks and removals.
    new: Batch,
    chores: Batch,
    /// When each change that has yet to settle was first known.
    changes: HashMap<ChangeId, Instant>,
    last_change: Instant,
    limit: usize,
    refused: u64,
    /// When a connection last went without its pin.
    last_refused: Instant,
}

impl Pins {
    pub fn new(setup: Arc<Setup>, limit: usize, now: Instant) -> Pins {
        let mut pins = Pins {
            setup: Arc::default(),
            entries: Entries::new(now),
            groups: HashMap::new(),
            group_ids: HashMap::new(),
            next_group: 0,
            new: Vec::new(),
            chores: Vec::new(),
            changes: HashMap::new(),
            last_change: now,
            limit,
            refused: 0,
            last_refused: now,
        };
        pins.follow(setup, now);
        pins
    }

    /// Takes over a pin that the RIB has.
    pub fn restore(&mut self, connection: Connection, member: &MemberName, now: Instant) {
        match self.group_for(connection, member) {
            Some(group) => self.insert(connection, Pin { group, stage: Stage::Open }, now),
            None => self.chores.push((connection, Watch::Trusted)),
        }
    }

    /// Whether there is nothing to keep, and nothing to wait for.
    pub fn is_at_rest(&self) -> bool {
        self.setup.services.is_empty() && self.entries.len() == 0 && !self.has_work()
    }

    pub fn has_work(&self) -> bool {
        !self.new.is_empty() || !self.chores.is_empty()
    }

    /// Follows a change of the pools or the services. The pins of a service that is gone are
    /// removed, and so are those of a member that is gone or dead.
    pub fn follow(&mut self, setup: Arc<Setup>, now: Instant) {
        let known = std::mem::take(&mut self.changes);
        for change in setup.pools.values().flat_map(|pool| pool::changes(pool)) {
            self.changes.insert(change, known.get(&change).copied().unwrap_or(now));
        }
        self.last_change = self.changes.values().copied().fold(self.last_change, Instant::max);
        let mut lost = 0;
        self.groups.retain(|_, group| {
            let service = setup.services.get(&group.service).filter(|own| own.pool == group.pool);
            match service.filter(|_| is_alive(&setup, &group.pool, &group.member)) {
                Some(service) => group.idle = Duration::from_secs(service.idle.into()),
                None => {
                    lost += group.pins;
                    return false;
                }
            }
            true
        });
        self.group_ids.retain(|_, ids| {
            ids.retain(|_, id| self.groups.contains_key(id));
            !ids.is_empty()
        });
        self.setup = setup;
        if lost > 0 {
            let orphans =
                self.entries.iter().filter(|(_, pin)| !self.groups.contains_key(&pin.group));
            for connection in Vec::from_iter(orphans.map(|(connection, _)| connection)) {
                self.remove(connection);
            }
        }
    }

    /// Returns `None` unless the connection is for a service, and `member` can serve it.
    fn group_for(&mut self, connection: Connection, member: &MemberName) -> Option<GroupId> {
        let (&key, service) = service::find(&self.setup.services, connection.service())?;
        if let Some(&id) = self.group_ids.get(&key).and_then(|ids| ids.get(member)) {
            return Some(id);
        }
        if !is_alive(&self.setup, &service.pool, member) {
            return None;
        }
        let id = self.next_group;
        self.next_group = id.wrapping_add(1);
        let idle = Duration::from_secs(service.idle.into());
        let group = Group {
            service: key,
            pool: service.pool.clone(),
            member: member.clone(),
            idle,
            pins: 0,
        };
        self.groups.insert(id, group);
        self.group_ids.entry(key).or_default().insert(member.clone(), id);
        Some(id)
    }

    fn insert(&mut self, connection: Connection, pin: Pin, now: Instant) {
        if let Some(&old) = self.entries.get(connection) {
            self.count(old, -1);
        }
        self.count(pin, 1);
        self.entries.insert(connection, pin, Watch::Trusted, now);
    }

    fn remove(&mut self, connection: Connection) {
        if let Some(old) = self.entries.remove(connection) {
            self.count(old, -1);
            self.chores.push((connection, Watch::Trusted));
        }
    }

    fn count(&mut self, pin: Pin, gain: isize) {
        if let Some(group) = self.groups.get_mut(&pin.group) {
            group.pins = group.pins.wrapping_add_signed(gain);
        }
    }

    pub fn take_report(&mut self, report: Report<&MemberName>, now: Instant) {
        let Report { connection, sighting, member } = report;
        let Some(group) = self.group_for(connection, member) else { return };
        let stage = match sighting {
            Sighting::Closed => Stage::Closed,
            Sighting::Reset => Stage::Reset,
            _ => Stage::Open,
        };
        let is_current = sighting == Sighting::Needless && self.are_reports_current();
        // Only the balancer that saw the SYN knows better than a pin. Another may just lack that pin.
        match (sighting, self.entries.get_mut(connection)) {
            (Sighting::Opened, Some(pin)) if pin.group != group => {
                self.add(report, Pin { group, stage }, now)
            }
            (Sighting::Opened | Sighting::Older | Sighting::Closed, None) => {
                self.add(report, Pin { group, stage }, now);
            }
            (Sighting::Needless, Some(pin)) if pin.group == group && is_current => {
                self.remove(connection)
            }
            (_, Some(pin)) => {
                if pin.group == group && (sighting == Sighting::Opened || stage != Stage::Open) {
                    pin.stage = stage;
                }
                self.entries.note_use(connection, now);
            }
            (Sighting::Reset | Sighting::Used | Sighting::Needless, None) => {}
        }
    }

    /// Whether each report that comes now was made by a switch that knew of the last change.
    fn are_reports_current(&self) -> bool {
        let heard = self.entries.heard();
        self.changes.is_empty() || self.last_change.max(heard.start) + SLACK <= heard.end
    }

    fn add(&mut self, report: Report<&MemberName>, pin: Pin, now: Instant) {
        let room = if report.sighting == Sighting::Opened { MAX_NEW } else { MAX_NEW / 2 };
        let is_full =
            self.entries.len() >= self.limit && self.entries.get(report.connection).is_none();
        if is_full || self.new.len() >= room {
            self.refused += 1;
            self.last_refused = now;
        } else {
            self.insert(report.connection, pin, now);
            self.new.push((report.connection, Watch::Trusted));
        }
    }

    /// Records that all switches' reports up to `heard.end` have arrived, but not all before
    /// `heard.start`.
    pub fn hear(&mut self, heard: Range<Instant>) {
        self.entries.hear(heard);
    }

    pub fn note_overflow(&mut self, now: Instant) {
        self.entries.note_overflow(now);
    }

    /// Looks at every pin, to watch the quiet ones and remove the idle ones.
    pub fn sweep(&mut self, now: Instant) {
        if !self.chores.is_empty() {
            return;
        }
        let due = self.entries.due(now, |pin| {
            let idle = self.groups[&pin.group].idle;
            SLACK
                + match pin.stage {
                    Stage::Open => idle,
                    Stage::Closed => idle.min(AFTER_CLOSE),
                    Stage::Reset => idle.min(AFTER_RESET),
                }
        });
        self.chores = due.marks;
        for connection in due.idle {
            self.remove(connection);
        }
    }

    /// The next edit, and the batch to pass to [`Self::note_made`] or [`Self::note_failed`].
    pub fn next_edit(&mut self) -> (Edit, Batch) {
        let mut batch = self.chores.split_off(self.chores.len().saturating_sub(PART));
        batch.append(&mut self.new);
        let edit = |&(connection, watch): &(Connection, Watch)| {
            let action = self.entries.get(connection).map(|pin| {
                let Group { pool, member, .. } = &self.groups[&pin.group];
                let action = Action::Pin(pool.clone(), member.clone());
                if watch == Watch::Watched { watched(&action, true) } else { action }
            });
            RouteEdit {
                name: connection.name().into(),
                switch: None,
                action,
                origin: Origin::Dynamic,
            }
        };
        (Edit::Routes(batch.iter().map(edit).collect()), batch)
    }

    pub fn note_made(&mut self, batch: Batch, now: Instant) {
        for (connection, watch) in batch {
            self.entries.note_mark(connection, watch, now);
        }
    }

    pub fn note_failed(&mut self, mut batch: Batch, now: Instant) {
        self.chores.append(&mut batch);
        self.last_refused = now;
    }

    /// A change settles once every connection that has sent a packet in a whole idle time is pinned.
    fn deadline(&self, change: ChangeId, idle: u32) -> Instant {
        let start = self.changes[&change].max(self.entries.heard().start).max(self.last_refused);
        start + Duration::from_secs(idle.into()) + SLACK
    }

    /// Each service that can settle some changes, with the last of them.
    pub fn settled(&self) -> Vec<(ServiceKey, ChangeId)> {
        if self.changes.is_empty() || !self.new.is_empty() {
            return Vec::new();
        }
        let heard = self.entries.heard().end;
        let last = |(&key, service): (_, &service::Service)| {
            let mut changes = self.setup.unsettled(service).into_iter();
            Some((key, changes.rfind(|&change| self.deadline(change, service.idle) <= heard)?))
        };
        self.setup.services.iter().filter_map(last).collect()
    }

    pub fn progress(&self) -> Progress {
        let Pins { limit: pin_limit, refused, .. } = *self;
        let mut progress =
            Progress { pins: self.entries.len(), pin_limit, refused, ..Progress::default() };
        for (&key, service) in self.setup.services.iter().filter(|_| !self.changes.is_empty()) {
            if let Some(&change) = self.setup.unsettled(service).last() {
                let settles = Some(self.deadline(change, service.idle));
                progress.services.insert(key, ServiceProgress { settles, ..Default::default() });
            }
        }
        for group in self.groups.values().filter(|group| group.pins > 0) {
            let pins = &mut progress.services.entry(group.service).or_default().pins;
            pins.insert(group.member.clone(), group.pins);
        }
        progress
    }
}

fn is_alive(setup: &Setup, pool: &PoolName, member: &MemberName) -> bool {
    let Some(pool) = setup.pools.get(pool) else { return false };
    pool.get(member).is_some_and(|member| !member.is_dead || pool::fails_open(pool))
}
