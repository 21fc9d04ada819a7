//! The shutdown of a long-running command. Any thread may request it, and the main thread waits for
//! the first request.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use crossbeam::channel::{self, Receiver, Sender};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

/// How long an orderly shutdown may take after a panic, before the process exits by force.
const PANIC_EXIT_TIMEOUT: Duration = Duration::from_secs(3);

// Neither flag publishes other data, so every access is `Relaxed` and has no partner.
static URGENT: AtomicBool = AtomicBool::new(false);
static PANICKED: AtomicBool = AtomicBool::new(false);

/// Whether a signal, a time limit or a failure has requested the shutdown. From then on, no thread
/// should wait for a peer.
pub fn is_urgent() -> bool {
    URGENT.load(Relaxed)
}

/// Whether any thread has panicked. The caller is sure to see the panic of a thread that it has
/// joined, because the join orders the two accesses.
pub fn has_panicked() -> bool {
    PANICKED.load(Relaxed)
}

/// Returns a flag that SIGINT and SIGTERM set, for a command that runs a single loop.
pub fn flag_on_signals() -> Result<Arc<AtomicBool>> {
    let flag = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        // A second signal ends a command that is stuck.
        signal_hook::flag::register_conditional_shutdown(signal, 1, flag.clone())?;
        signal_hook::flag::register(signal, flag.clone())?;
    }
    Ok(flag)
}

/// Tells systemd that this process is ready, if systemd started it.
pub fn report_ready() {
    if let Err(error) = sd_notify::notify(&[sd_notify::NotifyState::Ready]) {
        log::warn!("cannot notify systemd: {error}");
    }
}

/// A handle by which any thread requests the shutdown, and the main thread waits for it.
#[derive(Clone)]
pub struct Shutdown {
    sender: Sender<Result<()>>,
    receiver: Receiver<Result<()>>,
}

impl Shutdown {
    /// Creates a handle that installs no signal handler and no panic hook, for threads that run
    /// inside another program.
    pub fn without_signals() -> Shutdown {
        let (sender, receiver) = channel::unbounded();
        Shutdown { sender, receiver }
    }

    /// Creates a handle that requests a shutdown on SIGINT or SIGTERM. A panic on any thread
    /// requests a shutdown with an error, so that the process never runs on without one of its
    /// threads.
    ///
    /// SIGHUP is caught and does not end the process. The returned `Signals` yields each SIGHUP.
    pub fn on_signals() -> Result<(Shutdown, Signals)> {
        let shutdown = Shutdown::without_signals();

        let (mut signals, on_signal) = (Signals::new([SIGINT, SIGTERM])?, shutdown.clone());
        thread::Builder::new().name("signals".into()).spawn(move || {
            for _ in signals.forever() {
                URGENT.store(true, Relaxed);
                on_signal.request(Ok(()));
            }
        })?;
        let (previous_hook, on_panic) = (std::panic::take_hook(), shutdown.clone());
        std::panic::set_hook(Box::new(move |panic| {
            previous_hook(panic);
            if PANICKED.swap(true, Relaxed) {
                return;
            }
            let name = thread::current().name().unwrap_or("?").to_owned();
            on_panic.request(Err(anyhow!("thread {name} panicked, which is a bug in Concise")));
            // Work that the panicked thread left unfinished may block the other threads forever.
            let force_exit = || signal_hook::low_level::exit(1);
            let watchdog = thread::Builder::new().spawn(move || {
                thread::sleep(PANIC_EXIT_TIMEOUT);
                force_exit()
            });
            if watchdog.is_err() {
                force_exit();
            }
        }));
        Ok((shutdown, Signals::new([SIGHUP])?))
    }

    /// Requests the shutdown. An `Err` makes the command fail with that error.
    pub fn request(&self, outcome: Result<()>) {
        self.sender.send(outcome).expect("we hold a receiver");
    }

    /// Waits for the first request, and returns its outcome.
    pub fn wait(&self) -> Result<()> {
        self.serve(None, Duration::MAX, &channel::never::<()>(), drop)
    }

    /// Waits for the first request and returns its outcome, or returns `Ok` once `limit` has
    /// passed. Meanwhile it passes each of `jobs` to `work`, and passes `None` after a `period`
    /// without one.
    pub fn serve<T>(
        &self,
        limit: Option<Duration>,
        period: Duration,
        jobs: &Receiver<T>,
        mut work: impl FnMut(Option<T>),
    ) -> Result<()> {
        let start = Instant::now();
        let outcome = loop {
            let left = limit.map_or(period, |limit| limit.saturating_sub(start.elapsed()));
            channel::select_biased! {
                recv(self.receiver) -> request => match request.expect("we hold a sender") {
                    Ok(()) => return Ok(()),
                    failure => break failure,
                },
                recv(jobs) -> job => work(job.ok()),
                default(left.min(period)) => work(None),
            }
            if left.is_zero() {
                break Ok(());
            }
        };
        URGENT.store(true, Relaxed);
        outcome
    }

    /// Waits at most `limit` for the first request, and returns its outcome.
    pub fn wait_for(&self, limit: Duration) -> Option<Result<()>> {
        self.receiver.recv_timeout(limit).ok()
    }

    /// Waits for the first request to this handle or to `other`, and returns its outcome.
    pub fn wait_either(&self, other: &Shutdown) -> Result<()> {
        let request = channel::select_biased! {
            recv(self.receiver) -> request => request,
            recv(other.receiver) -> request => request,
        };
        request.expect("we hold a sender")
    }

    /// Waits until `ready` returns true. Returns false if a shutdown is requested first.
    pub fn wait_until(&self, ready: impl Fn() -> bool) -> Result<bool> {
        while !ready() {
            if let Ok(outcome) = self.receiver.recv_timeout(Duration::from_millis(1)) {
                return outcome.map(|()| false);
            }
        }
        Ok(true)
    }

    /// Returns the first error among the requests that no wait has received.
    pub fn late_failure(&self) -> Result<()> {
        self.receiver.try_iter().collect()
    }
}
