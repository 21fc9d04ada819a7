//! The frames that the lcores pass to the router's thread.
//!
//! Each kind of frame has a *lane* with buffers of its own, so a storm of one kind crowds out no
//! other. The thread gives the buffers back at a bounded rate, and that bounds the lane's rate.

use std::sync::OnceLock;
use std::thread::Thread;

use crossbeam::queue::ArrayQueue;
use frame::Frame;
use model::port::PortId;

use super::neighbor::NeighborKey;
use crate::arrival::Arrival;
use crate::counters::Counter;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lane {
    /// ARP and neighbour discovery from the neighbours in the table, and from any others.
    Neighbors,
    Strangers,
    /// Other packets for the forwarder itself.
    Local,
    Unresolved,
    TooBig,
    Errors,
}

impl Lane {
    pub const ALL: [Lane; 6] = [
        Lane::Neighbors,
        Lane::Strangers,
        Lane::Local,
        Lane::Unresolved,
        Lane::TooBig,
        Lane::Errors,
    ];

    /// The length of the longest frame that is held for a neighbour, without a tunnel's headers.
    pub const MAX_HELD: usize = 9216 + frame::OVERHEAD;

    /// Whether `frame` can wait for a neighbour.
    pub(crate) fn can_hold(frame: &impl Frame) -> bool {
        frame.tso().is_none() && frame.len() <= Lane::MAX_HELD
    }

    /// The most frames at once, and the most a second.
    pub fn limits(self) -> (usize, u32) {
        match self {
            Lane::Neighbors => (512, 10_000),
            Lane::Strangers => (256, 2000),
            Lane::Local => (128, 10_000),
            Lane::Unresolved => (128, 1000),
            Lane::TooBig | Lane::Errors => (64, 1000),
        }
    }

    /// How many of a frame's bytes are passed on.
    pub fn room(self) -> usize {
        match self {
            Lane::Neighbors | Lane::Strangers => 256,
            Lane::Local | Lane::Unresolved => Lane::MAX_HELD + frame::vxlan::MAX_OUTER,
            Lane::TooBig | Lane::Errors => 1280,
        }
    }
}

/// Why a packet could not be routed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Failure {
    NoRoute,
    NoNeighbor,
    /// The source is link-local, and the destination is not.
    BeyondScope,
    Expired,
    TooBig {
        mtu: usize,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Topic {
    /// The frame is for the forwarder itself.
    Local,
    /// The frame has been dropped, and its sender is to be told.
    Failed(Failure),
    /// The frame waits for a neighbour's MAC. If it is too large to hold, it has been dropped.
    Unresolved { neighbor: NeighborKey, is_held: bool },
    /// The frame is in its tunnel, and lacks only the MAC of this neighbour.
    Wrapped { neighbor: NeighborKey },
    /// The frame was to be bridged into a tunnel. It has been dropped, and its sender is to be told.
    TooBigForTunnel { mtu: usize, arrival: Option<Arrival> },
}

pub struct Report {
    pub from: PortId,
    pub topic: Topic,
    pub bytes: Vec<u8>,
}

struct Queues {
    free: ArrayQueue<Vec<u8>>,
    full: ArrayQueue<Report>,
}

#[derive(Default)]
pub struct Inbox {
    /// The lanes take memory only once a port is routed.
    lanes: OnceLock<[Queues; Lane::ALL.len()]>,
    thread: OnceLock<Thread>,
    /// The held frames that the router's thread has dropped.
    pub lost: Counter,
}

impl Inbox {
    pub(crate) fn open(&self) {
        self.lanes.get_or_init(|| {
            Lane::ALL.map(|lane| {
                let (buffers, _) = lane.limits();
                let free = ArrayQueue::new(buffers);
                while free.push(Vec::with_capacity(lane.room())).is_ok() {}
                Queues { free, full: ArrayQueue::new(buffers) }
            })
        });
    }

    /// Makes the calling thread the one that [`Self::wake`] unparks.
    pub fn attend(&self) {
        self.thread.get_or_init(std::thread::current);
    }

    pub fn wake(&self) {
        if let Some(thread) = self.thread.get() {
            thread.unpark();
        }
    }

    /// Passes a frame on, and returns whether its lane had room.
    pub(crate) fn put(&self, lane: Lane, from: PortId, topic: Topic, frame: &[u8]) -> bool {
        let Some(queues) = self.lanes.get().map(|lanes| &lanes[lane as usize]) else {
            return false;
        };
        let Some(mut bytes) = queues.free.pop() else { return false };
        bytes.clear();
        bytes.extend_from_slice(&frame[..frame.len().min(lane.room())]);
        assert!(queues.full.push(Report { from, topic, bytes }).is_ok(), "each buffer has a place");
        self.wake();
        true
    }

    pub fn take(&self, lane: Lane) -> Option<Report> {
        self.lanes.get()?[lane as usize].full.pop()
    }

    /// Gives back the buffer of a report that was taken from `lane`.
    pub fn give_back(&self, lane: Lane, bytes: Vec<u8>) {
        if let Some(lanes) = self.lanes.get() {
            lanes[lane as usize].free.force_push(bytes);
        }
    }
}
