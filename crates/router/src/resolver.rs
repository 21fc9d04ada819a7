//! Finds the MACs of neighbours, keeps them fresh, and holds frames meanwhile.
//!
//! Only a need makes an entry: a next hop, or a frame for a host. What others send changes entries
//! but adds none, so no storm fills the table. Hosts that have not answered yet have a small share
//! of their own, so a scan displaces only itself.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use frame::Mac;
use frame::discovery::Message;
use model::port::{PortId, PortSet};
use pipeline::router::{Neighbor, NeighborKey, Neighbors, Reach};

/// The most neighbours that are no next hop, and the most of those that have not answered yet.
pub const MAX_HOSTS: usize = 65_536;
const MAX_INCOMPLETE_HOSTS: usize = 1024;

/// The most frames that are held for one neighbour, and the most bytes for all.
const MAX_HELD_FRAMES: usize = 8;
const MAX_HELD_BYTES: usize = 4 << 20;

/// How long an answer is trusted, and how long a probe waits for one.
const TRUST: Duration = Duration::from_secs(5);
const PROBE_PERIOD: Duration = Duration::from_secs(1);

/// A neighbour fails after this many probes to the whole link. A known one is first asked alone.
const BROADCAST_PROBES: u8 = 3;

/// How long a host stays in the table after its last frame.
const HOST_IDLE: Duration = Duration::from_secs(300);

/// A frame that waits for a neighbour.
pub struct Held {
    /// The port that it came in on, or `None` if it lacks nothing but the neighbour's MAC.
    pub from: Option<PortId>,
    pub frame: Vec<u8>,
    /// If not, the frame was too large to hold. It has been counted as dropped, and its start is
    /// kept for an error.
    pub is_whole: bool,
}

impl Held {
    /// A frame that lacks nothing but the neighbour's MAC.
    pub fn ready(frame: Vec<u8>) -> Held {
        Held { from: None, frame, is_whole: true }
    }
}

pub enum Event {
    /// A request is to be sent, to this MAC alone if there is one.
    Probe(NeighborKey, Option<Mac>),
    Resolved(Held, PortId, Mac),
    Failed(Held),
    /// A frame was dropped for lack of room.
    Displaced(Held),
    /// A next hop has died, has come back, or has another MAC.
    Changed(NeighborKey, Reach),
}

struct Entry {
    neighbor: Arc<Neighbor>,
    is_host: bool,
    due: Instant,
    /// How many probes have gone unanswered.
    probes: u8,
    last_used: Instant,
    held: VecDeque<Held>,
}

pub struct Resolver {
    table: Arc<Neighbors>,
    entries: HashMap<NeighborKey, Entry>,
    timers: BTreeSet<(Instant, NeighborKey)>,
    hosts: usize,
    /// The hosts that were added last. Those that have answered since are skipped.
    latest_hosts: VecDeque<NeighborKey>,
    held_bytes: usize,
    /// The ports on which probes can be sent.
    open: PortSet,
    pub events: Vec<Event>,
}

impl Resolver {
    pub fn new(table: Arc<Neighbors>) -> Resolver {
        Resolver {
            table,
            entries: HashMap::new(),
            timers: BTreeSet::new(),
            hosts: 0,
            latest_hosts: VecDeque::new(),
            held_bytes: 0,
            open: PortSet::EMPTY,
            events: Vec::new(),
        }
    }

    pub fn next_timer(&self) -> Option<Instant> {
        self.timers.first().map(|&(due, _)| due)
    }

    pub fn held_frames(&self) -> usize {
        self.entries.values().flat_map(|entry| &entry.held).filter(|held| held.is_whole).count()
    }

    /// Takes up the neighbours that are new in the table, and shows them to the lcores.
    pub fn take_up(&mut self, now: Instant) {
        for neighbor in self.table.publish() {
            self.timers.insert((now, neighbor.key));
            let held = VecDeque::new();
            let entry =
                Entry { neighbor, is_host: false, due: now, probes: 0, last_used: now, held };
            self.entries.insert(entry.neighbor.key, entry);
        }
    }

    /// Follows a change of the ports. The neighbours on the `renewed` ones may have been replaced.
    pub fn set_ports(&mut self, open: PortSet, renewed: PortSet, now: Instant) {
        self.open = open;
        let keys = self.entries.keys().filter(|key| renewed.contains(key.port));
        for key in Vec::from_iter(keys.copied()) {
            let entry = self.schedule(key, now);
            entry.probes = 0;
            let neighbor = entry.neighbor.clone();
            if !neighbor.is_static && !self.remove(key) {
                self.table.set_reach(&neighbor, Reach::Incomplete);
            }
        }
    }

    fn schedule(&mut self, key: NeighborKey, due: Instant) -> &mut Entry {
        let entry = self.entries.get_mut(&key).expect("the caller has found the entry");
        self.timers.remove(&(entry.due, key));
        self.timers.insert((due, key));
        entry.due = due;
        entry
    }

    /// Removes an entry unless a next hop has it, and returns whether it did.
    fn remove(&mut self, key: NeighborKey) -> bool {
        if !self.table.remove(&self.entries[&key].neighbor) {
            return false;
        }
        self.release(key, Event::Displaced);
        let entry = self.entries.remove(&key).expect("it was just read");
        self.timers.remove(&(entry.due, key));
        self.hosts -= usize::from(entry.is_host);
        true
    }

    fn release(&mut self, key: NeighborKey, event: impl Fn(Held) -> Event) {
        let Some(entry) = self.entries.get_mut(&key) else { return };
        entry.neighbor.is_full.take();
        for held in std::mem::take(&mut entry.held) {
            self.held_bytes -= held.frame.len();
            self.events.push(event(held));
        }
    }

    /// Adds a host, unless the table is full.
    pub fn add_host(&mut self, key: NeighborKey, now: Instant) {
        if self.entries.contains_key(&key) || self.hosts == MAX_HOSTS {
            return;
        }
        if self.latest_hosts.len() == MAX_INCOMPLETE_HOSTS
            && let Some(oldest) = self.latest_hosts.pop_front()
            && self.entries.get(&oldest).is_some_and(|entry| entry.neighbor.mac().is_none())
        {
            self.remove(oldest);
        }
        drop(self.table.hold(key));
        self.take_up(now);
        if let Some(entry) = self.entries.get_mut(&key) {
            entry.is_host = true;
            self.hosts += 1;
            self.latest_hosts.push_back(key);
        }
    }

    /// Resolves a neighbour that a frame is for, and holds that frame until then.
    pub fn need(&mut self, key: NeighborKey, held: Held, now: Instant) {
        self.take_up(now);
        self.add_host(key, now);
        let Some(entry) = self.entries.get_mut(&key) else {
            return self.events.push(Event::Displaced(held));
        };
        let reach = entry.neighbor.reach();
        if let Reach::At(mac) = reach {
            return self.events.push(Event::Resolved(held, key.port, mac));
        }
        // A neighbour that has failed gets a new round of probes before the sender is told.
        let starts_round = entry.probes == 0 || reach == Reach::Failed && entry.held.is_empty();
        if entry.held.len() < MAX_HELD_FRAMES
            && self.held_bytes + held.frame.len() <= MAX_HELD_BYTES
        {
            self.held_bytes += held.frame.len();
            entry.held.push_back(held);
        } else {
            self.events.push(Event::Displaced(held));
        }
        if entry.held.len() == MAX_HELD_FRAMES {
            entry.neighbor.is_full.set();
        }
        if starts_round {
            entry.probes = 0;
            self.probe(key, now);
        }
    }

    /// Takes what a message says of its sender.
    pub fn hear(&mut self, port: PortId, message: Message, now: Instant) {
        let key = NeighborKey { port, address: message.sender };
        let Some(entry) = self.entries.get(&key) else { return };
        let neighbor = entry.neighbor.clone();
        let Some(mac) = message.mac.filter(|&mac| neighbor.mac() != Some(mac)) else { return };
        let is_believed = match neighbor.reach() {
            Reach::Incomplete => true,
            Reach::At(_) => message.overrides && !neighbor.is_static,
            // A neighbour that can be heard may still not hear.
            Reach::Failed => message.is_answer,
        };
        if !is_believed {
            return;
        }
        self.set_reach(&neighbor, Reach::At(mac));
        self.schedule(key, now + TRUST).probes = 0;
        self.release(key, |held| Event::Resolved(held, port, mac));
    }

    fn set_reach(&mut self, neighbor: &Neighbor, reach: Reach) {
        let is_routine = neighbor.reach() == Reach::Incomplete && reach != Reach::Failed;
        if neighbor.is_next_hop() && neighbor.reach() != reach && !is_routine {
            self.events.push(Event::Changed(neighbor.key, reach));
        }
        self.table.set_reach(neighbor, reach);
    }

    /// Runs the timers that are due, until `most` events wait.
    pub fn run_timers(&mut self, now: Instant, most: usize) {
        while let Some(&(due, key)) = self.timers.first()
            && due <= now
            && self.events.len() < most
        {
            self.look_at(key, now);
        }
    }

    fn look_at(&mut self, key: NeighborKey, now: Instant) {
        let entry = self.schedule(key, now + TRUST);
        let neighbor = entry.neighbor.clone();
        let is_used = neighbor.used.take() || neighbor.is_next_hop();
        if is_used {
            entry.last_used = now;
        }
        let is_known = neighbor.mac().is_some();
        let has_answered = neighbor.answered.take() && is_known && entry.probes > 0;
        if has_answered {
            entry.probes = 0;
        }
        let most_probes = BROADCAST_PROBES + u8::from(is_known);
        let is_idle = is_known && !is_used && entry.probes == 0;
        if neighbor.is_static || has_answered {
            return;
        }
        if is_idle {
            if now - entry.last_used >= HOST_IDLE {
                self.remove(key);
            }
        } else if entry.probes < most_probes {
            self.probe(key, now);
        } else {
            self.fail(&neighbor, now);
        }
    }

    /// On a port that is down the probe is only counted, so that held frames do not stay for ever.
    fn probe(&mut self, key: NeighborKey, now: Instant) {
        let entry = self.schedule(key, now + PROBE_PERIOD);
        let alone = entry.neighbor.mac().filter(|_| entry.probes == 0);
        entry.probes += 1;
        if self.open.contains(key.port) {
            self.events.push(Event::Probe(key, alone));
        }
    }

    /// A host that fails is forgotten. A next hop goes on being asked.
    fn fail(&mut self, neighbor: &Neighbor, now: Instant) {
        let key = neighbor.key;
        self.release(key, Event::Failed);
        if !self.remove(key) {
            self.set_reach(neighbor, Reach::Failed);
            self.schedule(key, now).probes = 0;
        }
    }
}
