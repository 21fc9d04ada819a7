//! Turning the return value of a system call into a `Result`.

/// Turns the -1 of a failed system call into the error in `errno`.
pub fn check(result: libc::c_int) -> std::io::Result<libc::c_int> {
    if result < 0 { Err(std::io::Error::last_os_error()) } else { Ok(result) }
}
