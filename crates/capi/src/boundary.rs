//! What crossing from C takes: pointers that may be null, and errors and panics that may not pass.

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

/// Runs `work`, and turns its outcome into a status.
#[inline(always)]
pub fn guarded(work: impl FnOnce() -> Result<()>) -> c_int {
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
    // A thread that is ending has no place for it.
    let _ = MESSAGE.try_with(|last| last.replace(message));
    status
}

pub fn last_message() -> *const c_char {
    MESSAGE.try_with(|last| last.borrow().as_ptr()).unwrap_or(c"".as_ptr())
}

#[inline(always)]
pub fn given<T>(pointer: Option<T>, what: &str) -> Result<T> {
    pointer.with_context(|| format!("{what} is NULL"))
}

/// # Safety
/// `pointer` is null, or a C string that lasts for `'a`.
pub unsafe fn bytes<'a>(pointer: *const c_char) -> Option<&'a [u8]> {
    // SAFETY: the caller's.
    (!pointer.is_null()).then(|| unsafe { CStr::from_ptr(pointer) }.to_bytes())
}

/// # Safety
/// As for [`bytes`].
pub unsafe fn text<'a>(pointer: *const c_char) -> Result<Option<&'a str>> {
    // SAFETY: the caller's.
    unsafe { bytes(pointer) }.map(str::from_utf8).transpose().context("a text is not UTF-8")
}

/// # Safety
/// `pointer` is null, or leads to `len` items that nothing writes for `'a`.
#[inline(always)]
pub unsafe fn items<'a, T>(pointer: *const T, len: usize, what: &str) -> Result<&'a [T]> {
    ensure!(len == 0 || !pointer.is_null(), "{what} is NULL");
    // SAFETY: the caller's.
    Ok(if len == 0 { &[] } else { unsafe { std::slice::from_raw_parts(pointer, len) } })
}

/// # Safety
/// `pointer` is null, or leads to `len` items that nothing else uses for `'a`.
#[inline(always)]
pub unsafe fn items_mut<'a, T>(pointer: *mut T, len: usize, what: &str) -> Result<&'a mut [T]> {
    ensure!(len == 0 || !pointer.is_null(), "{what} is NULL");
    // SAFETY: the caller's.
    Ok(if len == 0 { &mut [] } else { unsafe { std::slice::from_raw_parts_mut(pointer, len) } })
}

/// Runs `start` on a thread with every signal blocked. The threads that it starts then leave the host
/// program's signals alone, and Rust's runtime leaves nothing on the caller's.
pub fn apart<T: Send + 'static>(start: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    let thread = std::thread::Builder::new().spawn(|| {
        // SAFETY: zero is a value of a set, which outlives the calls.
        unsafe {
            let mut all = std::mem::zeroed();
            libc::sigfillset(&mut all);
            libc::pthread_sigmask(libc::SIG_SETMASK, &all, std::ptr::null_mut());
        }
        start()
    });
    thread?.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

pub unsafe fn free<T>(pointer: *mut T) {
    guarded(|| {
        // SAFETY: it came from `Box::into_raw`, and the caller has done with it.
        drop((!pointer.is_null()).then(|| unsafe { Box::from_raw(pointer) }));
        Ok(())
    });
}

pub unsafe fn path(pointer: *const c_char) -> Option<PathBuf> {
    // SAFETY: the caller's.
    unsafe { bytes(pointer) }.map(|bytes| OsStr::from_bytes(bytes).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_comes_back_as_a_status_and_a_message() {
        assert_eq!(guarded(|| panic!("index {}\0", 3)), CONCISE_BUG);
        // SAFETY: the message lasts until the next failure.
        assert_eq!(unsafe { text(last_message()) }.unwrap(), Some(r"a bug in Concise: index 3\0"));
    }
}
