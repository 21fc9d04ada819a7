//! What one lcore remembers of the connections that it has seen open in moving buckets.
//!
//! The table has a fixed size, and its pages are mapped only when they are first written. An entry
//! is found by the flow's hash and by the client's sequence numbers. So a port that is used again,
//! or a forged SYN for an open connection, makes an entry of its own.

use crate::next_hop::tallies::TallyId;

const SETS: usize = 1 << 16;
const WAYS: usize = 8;

/// The seconds for which a SYN keeps its entry against a newer one, and outranks an older pin.
const HANDSHAKE: u32 = 8;

/// The seconds for which a SYN outranks a pin that came after it. A client waits one second before
/// it repeats a SYN, and this is the least count of whole seconds that is always longer.
const FIRST_TRY: u32 = 2;

/// The most seconds for which an entry holds, unless its connection is open.
const LINGER: u32 = 120;

/// A connection is taken to be pinned this many seconds after the controller had its report.
const PINNING: u32 = 3;

/// How far a sequence number may be from the last one of its connection.
const WINDOW: u32 = 1 << 24;

/// How far it can go on after the segment with the FIN. Linux starts the port's next connection later.
const LAST_SEGMENT: u32 = 1 << 16;

#[derive(Clone, Copy, PartialEq)]
pub enum Stage {
    /// Only a SYN has been seen, or nothing more has been reported.
    Opening,
    Open,
    Closed,
}

#[derive(Clone, Copy)]
pub struct Entry {
    pub member: TallyId,
    pub stage: Stage,
    pub sequence: u32,
    /// The time of the last packet.
    pub seen: u32,
    /// The time after which the entry no longer holds, since a pin may have come and gone by then.
    pub idle_until: u32,
    /// Whether the flow had a pin at that packet.
    pub had_pin: bool,
}

/// An entry as plain numbers, which the allocator can zero without touching them.
type Packed = [u32; 4];

impl Entry {
    fn pack(self) -> Packed {
        let [low, high] = self.member.0.to_le_bytes();
        let word = u32::from_le_bytes([low, high, self.stage as u8, self.had_pin.into()]);
        [word, self.sequence, self.seen, self.idle_until]
    }

    fn unpack([word, sequence, seen, idle_until]: Packed) -> Entry {
        let [low, high, stage, had_pin] = word.to_le_bytes();
        let member = TallyId(u16::from_le_bytes([low, high]));
        let stage = [Stage::Opening, Stage::Open, Stage::Closed][usize::from(stage)];
        Entry { member, stage, sequence, seen, idle_until, had_pin: had_pin != 0 }
    }

    /// How far `sequence` is from this connection's, unless it cannot be of this connection.
    pub fn distance(self, sequence: u32) -> Option<u32> {
        let (most_behind, most_ahead) = match self.stage {
            Stage::Opening => (0, WINDOW),
            Stage::Open => (WINDOW, WINDOW),
            Stage::Closed => (WINDOW, LAST_SEGMENT),
        };
        let ahead = sequence.wrapping_sub(self.sequence);
        let behind = ahead.wrapping_neg();
        (ahead <= most_ahead || behind <= most_behind).then_some(ahead.min(behind))
    }

    fn holds(self, time: Time) -> bool {
        time.now <= self.idle_until && (self.stage == Stage::Open || time.now <= self.seen + LINGER)
    }

    /// Whether this entry's SYN may have been lost, so that its flow's pin is of the same connection.
    pub fn is_overdue(self, time: Time) -> bool {
        let patience = if self.had_pin { HANDSHAKE } else { FIRST_TRY };
        self.seen + patience <= time.now
    }

    fn may_be_evicted(self, time: Time) -> bool {
        match self.stage {
            _ if !self.holds(time) => true,
            Stage::Opening => self.seen + HANDSHAKE <= time.now,
            Stage::Open | Stage::Closed => self.seen + PINNING <= time.reports_taken,
        }
    }
}

/// All in seconds.
#[derive(Clone, Copy)]
pub struct Time {
    pub now: u32,
    /// When the controller last took the reports.
    pub reports_taken: u32,
}

/// Where an entry is in its flow's set.
#[derive(Clone, Copy)]
pub struct Way(usize);

pub struct Memory {
    /// The tag of each entry, or 0 where there is none.
    tags: Vec<[u32; WAYS]>,
    entries: Vec<[Packed; WAYS]>,
    /// A bit for each set that may have an entry. These fit the cache, as the sets do not.
    used: Vec<u64>,
}

#[inline(always)]
fn set_of(hash: u64) -> usize {
    hash as usize % SETS
}

fn tag_of(hash: u64) -> u32 {
    ((hash >> 16) as u32).max(1)
}

impl Memory {
    pub fn new() -> Memory {
        let used = vec![0; SETS / 64];
        Memory { tags: vec![[0; WAYS]; SETS], entries: vec![[[0; 4]; WAYS]; SETS], used }
    }

    #[inline(always)]
    pub fn may_have(&self, hash: u64) -> bool {
        self.used[set_of(hash) / 64] >> (set_of(hash) % 64) & 1 == 1
    }

    /// Clears the bit that [`Self::may_have`] reads, unless it is still needed.
    pub fn review(&mut self, hash: u64, time: Time) {
        let set = set_of(hash);
        let mut entries = self.tags[set].iter().zip(&self.entries[set]);
        if !entries.any(|(&tag, &entry)| tag != 0 && Entry::unpack(entry).holds(time)) {
            self.used[set / 64] &= !(1 << (set % 64));
        }
    }

    /// The entries of a flow that still hold.
    pub fn of(&self, hash: u64, time: Time) -> impl Iterator<Item = (Way, Entry)> {
        let set = set_of(hash);
        let ways = (0..WAYS).filter(move |&way| self.tags[set][way] == tag_of(hash));
        let entries = ways.map(move |way| (Way(way), Entry::unpack(self.entries[set][way])));
        entries.filter(move |(_, entry)| entry.holds(time))
    }

    /// A way for a new entry of the flow, unless all that it could have are still needed.
    pub fn find_room(&self, hash: u64, time: Time) -> Option<Way> {
        let set = set_of(hash);
        let oldest = || {
            let entries = self.entries[set].into_iter().map(Entry::unpack).enumerate();
            let evictable = entries.filter(|(_, entry)| entry.may_be_evicted(time));
            evictable.min_by_key(|(_, entry)| entry.seen).map(|(way, _)| way)
        };
        self.tags[set].iter().position(|&tag| tag == 0).or_else(oldest).map(Way)
    }

    pub fn put(&mut self, hash: u64, Way(way): Way, entry: Entry) {
        let set = set_of(hash);
        self.tags[set][way] = tag_of(hash);
        self.entries[set][way] = entry.pack();
        self.used[set / 64] |= 1 << (set % 64);
    }

    /// Removes every entry of the flow.
    pub fn forget(&mut self, hash: u64) {
        for tag in self.tags[set_of(hash)].iter_mut().filter(|tag| **tag == tag_of(hash)) {
            *tag = 0;
        }
    }
}
