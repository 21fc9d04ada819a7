//! The rules by which one packet of a service gets its server, and is reported.

use frame::{Ends, Purpose};
use model::service::{Connection, Report, Sighting};

use super::memory::{Entry, Memory, Stage, Time, Way};
use super::queue::{ConnectionQueue, Priority};
use super::services::{Service, ServiceTable};

const RECENT: usize = 1 << 16;

/// How far a client can send beyond its SYN before it hears from its server again.
const FIRST_FLIGHT: u32 = 1 << 16;

/// The reports that one lcore has made in this second, so that a busy flow makes few.
pub struct Recent(Vec<u64>);

impl Recent {
    pub fn new() -> Recent {
        Recent(vec![0; RECENT])
    }
}

/// One packet, and all that decides where it goes. Servers are known by their positions in the pool.
pub struct Choice<'a> {
    pub services: &'a ServiceTable,
    pub service: &'a Service,
    pub memory: &'a mut Memory,
    pub recent: &'a mut Recent,
    pub queue: &'a ConnectionQueue,
    pub ends: Ends<'a>,
    pub hash: u64,
    /// The connection's pin, if it has one whose server lives.
    pub pin: Option<LivePin>,
}

#[derive(Clone, Copy)]
pub struct LivePin {
    pub server: u16,
    pub is_watched: bool,
}

impl Choice<'_> {
    pub fn make(&mut self, purpose: Purpose) -> u16 {
        let pinned = self.pin.map(|pin| pin.server);
        let bucket = self.service.bucket(self.hash);
        if pinned.is_none() && !bucket.is_moving {
            return bucket.previous;
        }
        let known = pinned.unwrap_or(bucket.previous);
        match purpose {
            Purpose::Open(sequence) => return self.open(sequence).unwrap_or(known),
            Purpose::Error => return pinned.or_else(|| self.last_opened()).unwrap_or(known),
            Purpose::Continue(sequence) | Purpose::Close(sequence) | Purpose::Reset(sequence) => {
                match self.recall(sequence) {
                    Some((_, entry, server))
                        if pinned == Some(server) && entry.stage != Stage::Opening =>
                    {
                        self.memory.forget(self.hash);
                    }
                    Some(found @ (.., server)) => {
                        self.follow(purpose, sequence, found);
                        return server;
                    }
                    None => {}
                }
            }
            Purpose::Datagram => {}
        }
        let sighting = match (purpose, self.pin) {
            // A server with a half-open connection answers a SYN with an ACK, and that gets a reset.
            (Purpose::Reset(_), None) => return self.last_opened().unwrap_or(known),
            (Purpose::Reset(_), Some(_)) => Sighting::Reset,
            (Purpose::Close(_), _) => Sighting::Closed,
            _ if !bucket.is_moving && known == bucket.previous => Sighting::Needless,
            (_, None) => Sighting::Older,
            (_, Some(pin)) if pin.is_watched => Sighting::Used,
            (_, Some(_)) => return known,
        };
        self.report_once(sighting, Priority::Low, known);
        known
    }

    fn time(&self) -> Time {
        Time { now: self.queue.now(), reports_taken: self.queue.last_taken() }
    }

    /// The entry for a packet that has just come.
    fn entry(&self, server: u16, stage: Stage, sequence: u32) -> Entry {
        let member = self.service.server(server).member;
        let seen = self.queue.now();
        let idle_until = seen.saturating_add(self.service.idle);
        Entry { member, stage, sequence, seen, idle_until, had_pin: self.pin.is_some() }
    }

    /// Starts the wait for an entry's handshake again, unless that is over.
    fn renew(&mut self, (way, entry, server): (Way, Entry, u16)) {
        if entry.stage == Stage::Opening {
            self.memory.put(self.hash, way, self.entry(server, Stage::Opening, entry.sequence));
        }
    }

    /// The flow's entries whose servers live, each with that server.
    fn remembered(&self) -> impl Iterator<Item = (Way, Entry, u16)> {
        self.memory.of(self.hash, self.time()).filter_map(|(way, entry)| {
            Some((way, entry, self.services.position(self.service, entry.member)?))
        })
    }

    /// Gives a SYN the current server, or the one that it had when it was first sent. Returns `None`
    /// if that cannot be remembered. The connection must then go where an older one would.
    fn open(&mut self, sequence: u32) -> Option<u16> {
        let is_repeat = |(_, entry, _): &(Way, Entry, u16)| {
            entry.sequence.wrapping_sub(sequence) <= u32::from(entry.stage == Stage::Open)
        };
        let repeated = self.remembered().find(is_repeat);
        if let Some(found @ (.., server)) = repeated {
            self.renew(found);
            return Some(server);
        }
        let Some(way) = self.memory.find_room(self.hash, self.time()) else {
            self.queue.count_unremembered_syn();
            return None;
        };
        let server = self.service.current(self.hash);
        self.memory.put(self.hash, way, self.entry(server, Stage::Opening, sequence));
        Some(server)
    }

    fn last_opened(&self) -> Option<u16> {
        self.remembered().max_by_key(|(_, entry, _)| entry.seen).map(|(.., server)| server)
    }

    /// The entry of the connection that has this sequence number. It outranks a pin, which may be
    /// that of the port's last connection. But a SYN whose handshake is overdue does not, because
    /// it may have been sent again through another balancer, and have got another server.
    fn recall(&mut self, sequence: u32) -> Option<(Way, Entry, u16)> {
        if !self.memory.may_have(self.hash) {
            return None;
        }
        let time = self.time();
        self.memory.review(self.hash, time);
        let near = self.remembered().filter_map(|found @ (_, entry, _)| {
            let distance = entry.distance(sequence)?;
            let is_doubtful = distance > FIRST_FLIGHT || entry.is_overdue(time);
            let is_stray = self.pin.is_some() && entry.stage == Stage::Opening && is_doubtful;
            (!is_stray).then_some((distance, found))
        });
        near.min_by_key(|&(distance, _)| distance).map(|(_, found)| found)
    }

    /// Reports a remembered connection whose pin has not arrived.
    fn follow(&mut self, purpose: Purpose, sequence: u32, found: (Way, Entry, u16)) {
        let (way, entry, server) = found;
        let is_reported = if entry.stage != Stage::Opening {
            self.report_once(Sighting::Opened, Priority::High, server)
        } else if let Purpose::Reset(_) = purpose {
            // A reset is how a client answers the SYN-ACK for a SYN that it never sent.
            return;
        } else if self.report(Sighting::Opened, Priority::High, server) {
            self.memory.forget(self.hash);
            true
        } else {
            self.renew(found);
            return;
        };
        let ending = match purpose {
            Purpose::Reset(_) => Some(Sighting::Reset),
            Purpose::Close(_) => Some(Sighting::Closed),
            _ => (entry.stage == Stage::Closed && is_reported).then_some(Sighting::Closed),
        };
        if let Some(sighting) = ending {
            self.report(sighting, Priority::High, server);
        }
        let has_ended = ending.is_some() || entry.stage == Stage::Closed;
        let stage = if has_ended { Stage::Closed } else { Stage::Open };
        self.memory.put(self.hash, way, self.entry(server, stage, sequence));
    }

    /// Returns whether the report found room.
    fn report(&self, sighting: Sighting, priority: Priority, server: u16) -> bool {
        let member = self.service.server(server).member;
        let report = || Report { connection: Connection::of(&self.ends), sighting, member };
        self.queue.put(sighting, priority, report)
    }

    /// Makes a report, unless the flow has made the same in this second. Returns whether it has.
    fn report_once(&mut self, sighting: Sighting, priority: Priority, server: u16) -> bool {
        let slot = self.hash as usize % RECENT;
        let mark = self.hash.wrapping_add(u64::from(self.queue.now()) << 8 | sighting as u64);
        let is_made = self.recent.0[slot] != mark && self.report(sighting, priority, server);
        if is_made {
            self.recent.0[slot] = mark;
        }
        is_made
    }
}
