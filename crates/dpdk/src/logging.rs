//! DPDK's log. Most of it is noise, so it goes to ours at the debug level; but its errors are the
//! only account of why a call failed, so the latest are kept.

use std::collections::VecDeque;
use std::ffi::{CStr, c_char, c_int};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, PoisonError};

use log::Level;

const KEPT: usize = 3;

static ERRORS: Mutex<VecDeque<String>> = Mutex::new(VecDeque::new());
static SHOWN: AtomicBool = AtomicBool::new(false);

/// Takes DPDK's log over. `shown` is for a user who asked for it.
pub fn capture(shown: bool) {
    SHOWN.store(shown, Relaxed);
    // SAFETY: `sink` lives for good and may be called from any thread.
    unsafe { dpdk_sys::shim_log_to(Some(sink)) }
}

unsafe extern "C" fn sink(error: bool, text: *const c_char, len: usize) {
    // SAFETY: stdio passes a buffer of `len` bytes.
    let text = String::from_utf8_lossy(unsafe { std::slice::from_raw_parts(text.cast(), len) });
    let text = text.trim();
    log::log!(if SHOWN.load(Relaxed) { Level::Info } else { Level::Debug }, "DPDK: {text}");
    if error {
        let mut errors = ERRORS.lock().unwrap_or_else(PoisonError::into_inner);
        if errors.len() == KEPT {
            errors.pop_front();
        }
        errors.push_back(text.into());
    }
}

/// Takes the errors logged since the last call.
pub fn take_errors() -> Vec<String> {
    ERRORS.lock().unwrap_or_else(PoisonError::into_inner).drain(..).collect()
}

/// The error of a call that failed with `errno`.
pub fn failure(errno: c_int) -> anyhow::Error {
    let errors = take_errors();
    if errors.is_empty() {
        // SAFETY: the result is a C string that lasts until this thread's next call.
        let text = unsafe { CStr::from_ptr(dpdk_sys::rte_strerror(errno)) };
        anyhow::anyhow!("{}", text.to_string_lossy())
    } else {
        anyhow::anyhow!("DPDK says: {}", errors.join("; "))
    }
}

/// The error of a call that left its cause in `rte_errno`.
pub fn last_failure() -> anyhow::Error {
    // SAFETY: this only reads a thread-local.
    failure(unsafe { dpdk_sys::shim_errno() })
}

/// Turns DPDK's 0 or negative errno into a result, with what it logged about the failure.
pub fn check(code: c_int) -> anyhow::Result<()> {
    if code < 0 { Err(failure(-code)) } else { Ok(()) }
}
