//! What a forwarder's lcores share with each other and with its other threads.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use agent::Injection;
use anyhow::Result;
use crossbeam::queue::ArrayQueue;
use dpdk::{Mbuf, Pool};
use model::port::PortSet;
use pipeline::{Counters, Queues};

use super::idle::Waker;

/// How many frames may wait in the packet-out queue.
const PACKET_OUT_CAPACITY: usize = 256;

pub struct Context {
    pub queues: Arc<Queues>,
    /// Frames from the controller and from the router's thread. The first lcore takes them.
    pub packet_outs: ArrayQueue<(Mbuf, Injection)>,
    /// The counters and the waker of each lcore.
    pub counters: Vec<Arc<Counters>>,
    pub wakers: Vec<Arc<Waker>>,
    /// The pool for the segments of large TCP frames.
    pub segment_pool: Option<Arc<Pool>>,
    /// The bits of the ports that take large frames whole. It guards no other data, so its load
    /// and its store are relaxed.
    tso_ports: AtomicU64,
}

impl Context {
    pub fn new(lcores: usize, segment_pool: Option<Arc<Pool>>) -> Result<Context> {
        Ok(Context {
            queues: Arc::default(),
            packet_outs: ArrayQueue::new(PACKET_OUT_CAPACITY),
            counters: (0..lcores).map(|_| Arc::default()).collect(),
            wakers: (0..lcores).map(|_| Waker::new().map(Arc::new)).collect::<Result<_>>()?,
            segment_pool,
            tso_ports: AtomicU64::new(0),
        })
    }

    /// The ports that take a large TCP frame whole.
    #[inline]
    pub fn tso_ports(&self) -> PortSet {
        PortSet::from_bits(self.tso_ports.load(Relaxed))
    }

    pub fn set_tso_ports(&self, ports: PortSet) {
        self.tso_ports.store(ports.to_bits(), Relaxed);
    }
}
