//! The `concise` binary.

fn main() -> std::process::ExitCode {
    return_large_blocks();
    concise::main()
}

/// Left to itself, glibc learns from a load of routes to keep blocks of up to 32 MB when they are
/// freed, which doubles a controller's memory for good.
#[allow(unsafe_code)]
fn return_large_blocks() {
    #[cfg(target_env = "gnu")]
    // SAFETY: this only sets a parameter of the allocator, and no other thread runs yet.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 1 << 20);
    }
}
