//! How a long-running command ends: any thread may ask, and the main one waits for the first.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use crossbeam::channel::{self, Receiver, Sender};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

/// How long after a panic the process may take to end in good order.
const GRACE: Duration = Duration::from_secs(3);

static URGENT: AtomicBool = AtomicBool::new(false);
static PANICKED: AtomicBool = AtomicBool::new(false);

/// Whether a signal, a time limit or a failure has asked for the end, so that nothing should wait for a peer.
pub fn is_urgent() -> bool {
    URGENT.load(Relaxed)
}

/// Whether a thread that has been joined had panicked.
pub fn has_panicked() -> bool {
    PANICKED.load(Relaxed)
}

/// A flag that SIGINT and SIGTERM set, for a command with one loop.
pub fn flag_on_signals() -> Result<Arc<AtomicBool>> {
    let flag = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        // A second signal ends a command that is stuck.
        signal_hook::flag::register_conditional_shutdown(signal, 1, flag.clone())?;
        signal_hook::flag::register(signal, flag.clone())?;
    }
    Ok(flag)
}

/// Tells systemd, if that started this process, that it is up.
pub fn report_ready() {
    if let Err(error) = sd_notify::notify(&[sd_notify::NotifyState::Ready]) {
        log::warn!("cannot notify systemd: {error}");
    }
}

#[derive(Clone)]
pub struct Shutdown {
    sender: Sender<Result<()>>,
    receiver: Receiver<Result<()>>,
}

impl Shutdown {
    /// One that leaves signals and panics alone, for threads within another's program.
    pub fn without_signals() -> Shutdown {
        let (sender, receiver) = channel::unbounded();
        Shutdown { sender, receiver }
    }

    /// Asks at SIGINT or SIGTERM, and with a failure when any thread panics, so that the process is
    /// never left half alive. SIGHUP no longer ends it, and is returned for whoever has a use for it.
    pub fn on_signals() -> Result<(Shutdown, Signals)> {
        let shutdown = Shutdown::without_signals();

        let (mut signals, on_signal) = (Signals::new([SIGINT, SIGTERM])?, shutdown.clone());
        thread::Builder::new().name("signals".into()).spawn(move || {
            for _ in signals.forever() {
                URGENT.store(true, Relaxed);
                on_signal.request(Ok(()));
            }
        })?;
        let (report, on_panic) = (std::panic::take_hook(), shutdown.clone());
        std::panic::set_hook(Box::new(move |panic| {
            report(panic);
            if PANICKED.swap(true, Relaxed) {
                return;
            }
            let name = thread::current().name().unwrap_or("?").to_owned();
            on_panic.request(Err(anyhow!("thread {name} panicked, which is a bug in Concise")));
            // What it left half done may keep the others from ever ending.
            let abandon = || signal_hook::low_level::exit(1);
            let watchdog = thread::Builder::new().spawn(move || {
                thread::sleep(GRACE);
                abandon()
            });
            if watchdog.is_err() {
                abandon();
            }
        }));
        Ok((shutdown, Signals::new([SIGHUP])?))
    }

    pub fn request(&self, outcome: Result<()>) {
        self.sender.send(outcome).expect("we hold a receiver");
    }

    /// Waits for the outcome, or for `limit`, calling `tick` every `period` meanwhile.
    pub fn wait(
        &self,
        limit: Option<Duration>,
        period: Duration,
        mut tick: impl FnMut(),
    ) -> Result<()> {
        let start = Instant::now();
        loop {
            let left = limit.map_or(period, |limit| limit.saturating_sub(start.elapsed()));
            match self.receiver.recv_timeout(left.min(period)) {
                Ok(Ok(())) => return Ok(()),
                Err(_) if !left.is_zero() => tick(),
                late => {
                    URGENT.store(true, Relaxed);
                    return late.unwrap_or(Ok(()));
                }
            }
        }
    }

    /// Waits until `ready`, and returns false if the end is asked for first.
    pub fn wait_until(&self, ready: impl Fn() -> bool) -> Result<bool> {
        while !ready() {
            if let Ok(outcome) = self.receiver.recv_timeout(Duration::from_millis(1)) {
                return outcome.map(|()| false);
            }
        }
        Ok(true)
    }

    /// The first failure among what was asked since.
    pub fn late_failure(&self) -> Result<()> {
        self.receiver.try_iter().collect()
    }
}
