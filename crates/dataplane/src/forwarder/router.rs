//! The router's thread, which gives the `router` crate its clock and its way to the lcores.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use agent::{Injection, SendError};
use router::{Output, Router};

use super::handle::ForwarderHandle;

/// How long the frames of one run may wait for room in the queue to the lcore.
const PATIENCE: Duration = Duration::from_millis(100);

pub struct RouterThread<'a> {
    handle: &'a ForwarderHandle,
    router: Router,
}

impl<'a> RouterThread<'a> {
    /// Also takes the first step, so that the static neighbours are known before any frame comes.
    pub fn new(handle: &'a ForwarderHandle) -> Self {
        let router = Router::new(handle.switch().clone(), Instant::now());
        let mut thread = RouterThread { handle, router };
        thread.step(Duration::ZERO);
        thread
    }

    /// Runs until `stop` is set and the thread is unparked. Then deals with the last reports.
    pub fn run(mut self, stop: &AtomicBool) {
        self.handle.switch().inbox.attend();
        // The unpark that follows the store orders it, so the load is relaxed.
        while !stop.load(Relaxed) {
            self.step(PATIENCE);
            match self.router.next_run() {
                Some(due) => thread::park_timeout(due.saturating_duration_since(Instant::now())),
                None => thread::park(),
            }
        }
        self.step(Duration::ZERO);
    }

    fn step(&mut self, patience: Duration) {
        let switch = self.handle.switch().clone();
        let start = Instant::now();
        for output in self.router.run(switch.clone(), start) {
            let (injection, frame) = match output {
                Output::Send(port, frame) => (Injection::To(port.into()), frame),
                Output::Replay(port, frame) => (Injection::From(port), frame),
            };
            let mut sent = self.handle.inject(&frame, injection);
            while sent == Err(SendError::Full) && start.elapsed() < patience {
                thread::sleep(Duration::from_micros(200));
                sent = self.handle.inject(&frame, injection);
            }
            if let (Err(_), Injection::From(_)) = (sent, injection) {
                switch.inbox.lost.add(1);
            }
        }
    }
}
