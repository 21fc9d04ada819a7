//! Failpoints: deliberate faults, by which tests see what a bug on one thread, or a device's reset,
//! does to the process.
//!
//! `CONCISE_PANIC` names the failpoint. Only a debug build obeys that variable.

use std::sync::LazyLock;

/// Whether `CONCISE_PANIC` names this failpoint. A release build always returns false.
pub fn is_set(name: &str) -> bool {
    static SET: LazyLock<Option<String>> = LazyLock::new(|| std::env::var("CONCISE_PANIC").ok());
    cfg!(debug_assertions) && SET.as_deref() == Some(name)
}

/// Panics if the failpoint of this name is set.
pub fn pass(name: &str) {
    assert!(!is_set(name), "CONCISE_PANIC={name} asked for this panic");
}
