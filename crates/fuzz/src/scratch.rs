//! A file in memory, for the parsers that take a path.

use std::fs::File;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::path::Path;

use rustix::fs::{MemfdFlags, memfd_create};

pub fn with_file(contents: &[u8], read: impl FnOnce(&Path)) {
    let mut file = File::from(memfd_create("input", MemfdFlags::CLOEXEC).unwrap());
    file.write_all(contents).unwrap();
    read(format!("/proc/self/fd/{}", file.as_raw_fd()).as_ref());
}
