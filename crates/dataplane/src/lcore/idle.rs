//! Sleeping while no frames arrive.
//!
//! If every receive queue of an lcore has a descriptor, the lcore sleeps until one is signalled or
//! another thread wakes it. Otherwise it sleeps for short periods, which grow as it stays idle.

use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, fence};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;
use pipeline::Counters;
use rustix::event::{EventfdFlags, Timespec, epoll, eventfd};

/// A busy lcore reads the clock once in this many rounds, because a reading costs as much as a
/// frame.
const ROUNDS_PER_READING: u32 = 32;

/// How often an lcore that is never idle flushes its transmit queues.
const FLUSH_PERIOD: Duration = Duration::from_millis(20);

/// An lcore polls without sleeping for this long, because shorter gaps are normal in traffic.
const SPIN_PERIOD: Duration = Duration::from_micros(500);

/// The longest sleep of an lcore that cannot be woken, and so the longest that a frame waits.
const MAX_SLEEP: Duration = Duration::from_millis(2);

/// The longest sleep of an lcore that can be woken. It then releases a FIB that has been replaced,
/// and asks a guest that has just connected for notifications.
const MAX_WAIT: Timespec = Timespec { tv_sec: 0, tv_nsec: 50_000_000 };

/// How other threads wake an lcore for which they have queued work.
pub struct Waker {
    event: OwnedFd,
    /// Whether the lcore will sleep if its next round finds no work.
    is_armed: AtomicBool,
}

impl Waker {
    pub fn new() -> Result<Waker> {
        let event = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        Ok(Waker { event, is_armed: AtomicBool::new(false) })
    }

    /// Makes sure that the lcore sees the work that the caller has just queued. This makes a system
    /// call only if the lcore is asleep or about to be.
    #[inline]
    pub fn wake(&self) {
        // Pairs with the fence in `Idle::end_idle_round`: either the lcore's last round sees the
        // work, or this load sees the flag.
        fence(SeqCst);
        if self.is_armed.load(Relaxed) && self.is_armed.swap(false, Relaxed) {
            // Only a full counter makes this fail, and the counter has 64 bits.
            let _ = rustix::io::write(&self.event, &1u64.to_ne_bytes());
        }
    }
}

pub struct Idle {
    may_sleep: bool,
    /// The descriptors of the receive queues and the waker, if every queue has one.
    epoll: Option<OwnedFd>,
    waker: Arc<Waker>,
    /// Whether the queues' notifications are on, and whether a whole round has passed since they
    /// were last switched on.
    notifications: bool,
    has_rechecked: bool,
    counters: Arc<Counters>,
    /// How many busy rounds have ended since the clock was read.
    untimed_rounds: u32,
    /// When the clock was last read.
    round_ended: Instant,
    /// When the last round that had work ended.
    work_ended: Instant,
    /// When a busy round last asked for a flush.
    flushed: Instant,
}

impl Idle {
    /// `descriptors` has an entry for each receive queue of the lcore.
    pub fn new<'a>(
        may_sleep: bool,
        waker: Arc<Waker>,
        descriptors: impl Iterator<Item = Option<Vec<BorrowedFd<'a>>>>,
        counters: Arc<Counters>,
    ) -> Result<Idle> {
        let watch = |descriptors: Vec<Vec<BorrowedFd>>| {
            let epoll = epoll::create(epoll::CreateFlags::CLOEXEC)?;
            // The events are edge-triggered, so a descriptor that stays readable, as that of a
            // removed TAP device does, cannot keep the lcore awake.
            let flags = epoll::EventFlags::IN | epoll::EventFlags::ET;
            for descriptor in descriptors.into_iter().flatten().chain([waker.event.as_fd()]) {
                epoll::add(&epoll, descriptor, epoll::EventData::new_u64(0), flags)?;
            }
            anyhow::Ok(epoll)
        };
        let descriptors: Option<Vec<_>> = descriptors.collect();
        let (epoll, now) =
            (descriptors.filter(|_| may_sleep).map(watch).transpose()?, Instant::now());
        Ok(Idle {
            may_sleep,
            epoll,
            waker,
            notifications: false,
            has_rechecked: false,
            counters,
            untimed_rounds: 0,
            round_ended: now,
            work_ended: now,
            flushed: now,
        })
    }

    /// Ends a round that had work. `notify` switches the notifications of all the lcore's queues on
    /// or off. Returns whether it is time to flush the transmit queues.
    #[inline]
    pub fn end_busy_round(&mut self, notify: impl FnOnce(bool)) -> bool {
        if self.notifications {
            (self.notifications, self.has_rechecked) = (false, false);
            self.waker.is_armed.store(false, Relaxed);
            notify(false);
        }
        self.untimed_rounds += 1;
        if self.untimed_rounds < ROUNDS_PER_READING {
            return false;
        }
        self.read_clock();
        let is_due = self.round_ended - self.flushed > FLUSH_PERIOD;
        if is_due {
            self.flushed = self.round_ended;
        }
        is_due
    }

    /// Reads the clock, and counts the time since the last reading as busy if it brought work.
    fn read_clock(&mut self) {
        let before = std::mem::replace(&mut self.round_ended, Instant::now());
        if std::mem::take(&mut self.untimed_rounds) > 0 {
            self.work_ended = self.round_ended;
            self.counters.busy_nanoseconds.add((self.round_ended - before).as_nanos() as usize);
        }
    }

    /// Ends a round that had no work, and sleeps if the lcore has been idle for long enough. An
    /// lcore that `holds_frames` sleeps only briefly, because nothing signals that they can go on.
    pub fn end_idle_round(&mut self, holds_frames: bool, notify: impl FnOnce(bool)) {
        self.read_clock();
        let idle_time = self.round_ended - self.work_ended;
        if !self.may_sleep || idle_time <= SPIN_PERIOD {
            return;
        }
        match self.epoll.as_ref().filter(|_| !holds_frames) {
            None => sleep(MAX_SLEEP.min(idle_time / 64)),
            // Work that arrived before the notifications were on gave no signal, so one more round
            // must find nothing before the lcore sleeps.
            Some(_) if !self.has_rechecked => {
                (self.notifications, self.has_rechecked) = (true, true);
                self.waker.is_armed.store(true, Relaxed);
                notify(true);
                // Pairs with the fence in `Waker::wake`.
                fence(SeqCst);
            }
            Some(epoll) => {
                // After an interruption, as after an event, the next round finds out what is new.
                let _ = epoll::wait(epoll, &mut [MaybeUninit::uninit(); 16], Some(&MAX_WAIT));
                self.has_rechecked = false;
            }
        }
        self.round_ended = Instant::now();
    }
}

impl Drop for Idle {
    /// Counts the last busy rounds.
    fn drop(&mut self) {
        self.read_clock();
    }
}
