//! Failpoints: deliberate faults, by which tests see what a bug on one thread, a device's reset or
//! very slow work does to the process.
//!
//! `CONCISE_PANIC` names a failpoint that fails, and `CONCISE_HOLD` one that waits. Only a debug
//! build obeys those variables.

use std::path::Path;
use std::sync::LazyLock;
use std::time::Duration;

static PANIC: LazyLock<Option<String>> = LazyLock::new(|| std::env::var("CONCISE_PANIC").ok());
static HOLD: LazyLock<Option<String>> = LazyLock::new(|| std::env::var("CONCISE_HOLD").ok());

/// Whether `CONCISE_PANIC` names this failpoint. A release build always returns false.
pub fn is_set(name: &str) -> bool {
    cfg!(debug_assertions) && PANIC.as_deref() == Some(name)
}

/// Panics if the failpoint of this name is set.
pub fn pass(name: &str) {
    assert!(!is_set(name), "CONCISE_PANIC={name} asked for this panic");
}

/// If `CONCISE_HOLD` names this failpoint, waits while the working folder has a file of that name.
pub fn hold(name: &str) {
    if cfg!(debug_assertions) && HOLD.as_deref() == Some(name) && Path::new(name).exists() {
        log::warn!("held at the failpoint {name}");
        while Path::new(name).exists() {
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}

/// Returns `timeout`, or a fifth of it if `CONCISE_HOLD` is set, so that a test soon outlasts it.
pub fn shorten(timeout: Duration) -> Duration {
    if cfg!(debug_assertions) && HOLD.is_some() { timeout / 5 } else { timeout }
}
