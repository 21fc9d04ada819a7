//! The `concise` binary.

fn main() -> std::process::ExitCode {
    return_large_blocks();
    concise::main()
}

/// Fixes the size from which glibc returns a freed block to the kernel. By default glibc raises
/// that size to as much as 32 MB during a load of routes, which permanently doubles a controller's
/// memory.
#[allow(unsafe_code)]
fn return_large_blocks() {
    #[cfg(target_env = "gnu")]
    // SAFETY: `mallopt` only sets a parameter of the allocator, and no other thread runs yet.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 1 << 20);
    }
}
