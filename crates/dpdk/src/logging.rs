//! Capturing DPDK's log, and turning DPDK's failures into errors.
//!
//! Most of DPDK's messages are noise, so they go to our log at the debug level. DPDK's error
//! messages are the only account of why a call failed, so the latest ones are kept.

use std::collections::VecDeque;
use std::ffi::{CStr, c_char, c_int};
use std::io::Write;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, PoisonError};

use log::Level;

const MAX_KEPT_ERRORS: usize = 3;

/// DPDK's levels `RTE_LOG_CRIT` and `RTE_LOG_ERR`. A lower number is graver.
const CRITICAL: c_int = 3;
const ERROR: c_int = 4;

static ERRORS: Mutex<VecDeque<String>> = Mutex::new(VecDeque::new());
/// Whether DPDK's messages are logged at the info level. The flag guards no other data.
static SHOWN: AtomicBool = AtomicBool::new(false);

/// Whether the EAL is starting. This flag too guards no other data.
static IS_STARTING: AtomicBool = AtomicBool::new(false);

/// Runs `start`, in which DPDK may end the process. Since release 25.11 it does so at a wrong option.
pub fn reporting_exit<T>(start: impl FnOnce() -> T) -> T {
    extern "C" fn report() {
        if IS_STARTING.load(Relaxed) {
            let _ =
                writeln!(std::io::stderr(), "error: DPDK did not start: {}", failure(libc::EINVAL));
            // SAFETY: `_exit` may be called at any time, also from a handler of `exit`.
            unsafe { libc::_exit(1) }
        }
    }
    // SAFETY: `report` is a static function that takes no argument.
    unsafe { libc::atexit(report) };
    IS_STARTING.store(true, Relaxed);
    let started = start();
    IS_STARTING.store(false, Relaxed);
    started
}

/// Redirects DPDK's log to ours. If `shown` is set, because the user asked for DPDK's log, the
/// messages have the info level.
pub fn capture(shown: bool) {
    SHOWN.store(shown, Relaxed);
    // SAFETY: `sink` is a static function, and any thread may call it.
    unsafe { dpdk_sys::shim_log_to(Some(sink)) }
}

/// Logs one message from DPDK, and keeps the message if it is an error.
///
/// # Safety
/// `text` must point to `len` readable bytes.
unsafe extern "C" fn sink(level: c_int, text: *const c_char, len: usize) {
    // SAFETY: the caller, which is stdio, promises that `text` points to `len` readable bytes.
    let text = String::from_utf8_lossy(unsafe { std::slice::from_raw_parts(text.cast(), len) });
    let text = text.trim();
    let ours = match level {
        // DPDK logs at this level before it aborts.
        CRITICAL => Level::Error,
        _ if SHOWN.load(Relaxed) => Level::Info,
        _ => Level::Debug,
    };
    log::log!(ours, "DPDK: {text}");
    if level <= ERROR {
        let mut errors = ERRORS.lock().unwrap_or_else(PoisonError::into_inner);
        if errors.len() == MAX_KEPT_ERRORS {
            errors.pop_front();
        }
        errors.push_back(text.into());
    }
}

/// Takes the errors logged since the last call.
pub fn take_errors() -> Vec<String> {
    ERRORS.lock().unwrap_or_else(PoisonError::into_inner).drain(..).collect()
}

/// Returns the error for a call that failed with `errno`. The error quotes DPDK's own error
/// messages if there are any.
pub fn failure(errno: c_int) -> anyhow::Error {
    let errors = take_errors();
    if errors.is_empty() {
        // SAFETY: `rte_strerror` returns a C string that is valid until this thread calls it again.
        let text = unsafe { CStr::from_ptr(dpdk_sys::rte_strerror(errno)) };
        anyhow::anyhow!("{}", text.to_string_lossy())
    } else {
        anyhow::anyhow!("DPDK says: {}", errors.join("; "))
    }
}

/// Returns the error for a call that left its cause in `rte_errno`.
pub fn last_failure() -> anyhow::Error {
    // SAFETY: `shim_errno` only reads a thread-local variable.
    failure(unsafe { dpdk_sys::shim_errno() })
}

/// Turns a return code of 0 or a negative errno into a result. An error includes what DPDK logged
/// about the failure.
pub fn check(code: c_int) -> anyhow::Result<()> {
    if code < 0 { Err(failure(-code)) } else { Ok(()) }
}
