//! Helpers for the boundary with C. They check pointers that may be null, and turn errors and
//! panics into statuses.

use std::cell::RefCell;
use std::ffi::{CStr, CString, OsStr, c_char, c_int};
use std::os::unix::ffi::OsStrExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, ensure};

use crate::types::{CONCISE_BUG, CONCISE_FAILED, CONCISE_INVALID, CONCISE_OK};

thread_local! {
    static MESSAGE: RefCell<CString> = RefCell::default();
}

/// Marks an error that is not the caller's fault.
#[derive(Debug, thiserror::Error)]
#[error("{0:#}")]
pub struct Failed(pub anyhow::Error);

/// Runs `work`, and turns its result or its panic into a status. A failure also sets the thread's
/// error message.
#[inline(always)]
pub fn with_status(work: impl FnOnce() -> Result<()>) -> c_int {
    match catch_unwind(AssertUnwindSafe(work)) {
        Ok(Ok(())) => CONCISE_OK,
        Ok(Err(error)) => {
            fail(if error.is::<Failed>() { CONCISE_FAILED } else { CONCISE_INVALID }, &error)
        }
        Err(panic) => {
            let text = panic
                .downcast_ref::<String>()
                .map(String::as_str)
                .or(panic.downcast_ref().copied());
            fail(CONCISE_BUG, &anyhow!("a bug in Concise: {}", text.unwrap_or("a panic")))
        }
    }
}

#[cold]
fn fail(status: c_int, error: &anyhow::Error) -> c_int {
    let message = CString::new(format!("{error:#}").replace('\0', "\\0")).unwrap_or_default();
    // A thread that is exiting has lost its thread-local storage, so its message is discarded.
    let _ = MESSAGE.try_with(|last| last.replace(message));
    status
}

pub fn last_message() -> *const c_char {
    MESSAGE.try_with(|last| last.borrow().as_ptr()).unwrap_or(c"".as_ptr())
}

/// Unwraps a converted pointer. If the pointer was null, the error names the argument `what`.
#[inline(always)]
pub fn non_null<T>(pointer: Option<T>, what: &str) -> Result<T> {
    pointer.with_context(|| format!("{what} is NULL"))
}

/// Borrows the bytes of a C string, or returns `None` for a null pointer.
///
/// # Safety
/// `pointer` must be null, or point to a NUL-terminated string that stays unchanged for `'a`.
pub unsafe fn bytes<'a>(pointer: *const c_char) -> Option<&'a [u8]> {
    // SAFETY: `pointer` is not null, so the caller promises that it points to a NUL-terminated
    // string that lasts for `'a`.
    (!pointer.is_null()).then(|| unsafe { CStr::from_ptr(pointer) }.to_bytes())
}

/// Borrows a C string as UTF-8, or returns `None` for a null pointer.
///
/// # Safety
/// `pointer` must be null, or point to a NUL-terminated string that stays unchanged for `'a`.
pub unsafe fn text<'a>(pointer: *const c_char) -> Result<Option<&'a str>> {
    // SAFETY: the caller promises that `pointer` is null or a C string that lasts for `'a`.
    unsafe { bytes(pointer) }.map(str::from_utf8).transpose().context("a string is not UTF-8")
}

/// Borrows a C array. A null pointer is an error unless `len` is 0.
///
/// # Safety
/// `pointer` must be null, or point to `len` items that nothing writes during `'a`.
#[inline(always)]
pub unsafe fn items<'a, T>(pointer: *const T, len: usize, what: &str) -> Result<&'a [T]> {
    ensure!(len == 0 || !pointer.is_null(), "{what} is NULL");
    // SAFETY: `pointer` is not null, so the caller promises that it points to `len` items that
    // nothing writes during `'a`.
    Ok(if len == 0 { &[] } else { unsafe { std::slice::from_raw_parts(pointer, len) } })
}

/// Borrows a C array for writing. A null pointer is an error unless `len` is 0.
///
/// # Safety
/// `pointer` must be null, or point to `len` writable items that nothing else uses during `'a`.
#[inline(always)]
pub unsafe fn items_mut<'a, T>(pointer: *mut T, len: usize, what: &str) -> Result<&'a mut [T]> {
    ensure!(len == 0 || !pointer.is_null(), "{what} is NULL");
    // SAFETY: `pointer` is not null, so the caller promises that it points to `len` writable items
    // that nothing else uses during `'a`.
    Ok(if len == 0 { &mut [] } else { unsafe { std::slice::from_raw_parts_mut(pointer, len) } })
}

/// Runs `start` on a temporary thread that blocks every signal. The threads that `start` spawns
/// inherit that mask, so they never receive the host program's signals. The temporary thread also
/// keeps Rust's runtime from leaving any state on the caller's thread.
pub fn with_signals_blocked<T: Send + 'static>(
    start: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let thread = std::thread::Builder::new().spawn(|| {
        // SAFETY: all zeros is a valid `sigset_t`, and `all` outlives both calls.
        unsafe {
            let mut all = std::mem::zeroed();
            libc::sigfillset(&mut all);
            libc::pthread_sigmask(libc::SIG_SETMASK, &all, std::ptr::null_mut());
        }
        start()
    });
    thread?.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Drops the box behind `pointer`, unless the pointer is null.
///
/// # Safety
/// `pointer` must be null or come from `Box::into_raw`, and must not be used again.
pub unsafe fn free<T>(pointer: *mut T) {
    with_status(|| {
        // SAFETY: the caller promises that a non-null `pointer` came from `Box::into_raw` and is
        // not used again.
        drop((!pointer.is_null()).then(|| unsafe { Box::from_raw(pointer) }));
        Ok(())
    });
}

/// Copies a C string into a path, or returns `None` for a null pointer.
///
/// # Safety
/// `pointer` must be null, or point to a NUL-terminated string.
pub unsafe fn path(pointer: *const c_char) -> Option<PathBuf> {
    // SAFETY: the caller promises that `pointer` is null or a C string, which is copied at once.
    unsafe { bytes(pointer) }.map(|bytes| OsStr::from_bytes(bytes).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_comes_back_as_a_status_and_a_message() {
        assert_eq!(with_status(|| panic!("index {}\0", 3)), CONCISE_BUG);
        // SAFETY: the message is a C string that lasts until this thread's next failure.
        assert_eq!(unsafe { text(last_message()) }.unwrap(), Some(r"a bug in Concise: index 3\0"));
    }
}
