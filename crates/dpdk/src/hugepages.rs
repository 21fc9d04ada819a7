//! Counting the host's free hugepages.

use std::fs::{self, DirEntry};
use std::path::Path;

/// Returns the megabytes of free hugepages, of all sizes. `root` is the folder that holds `sys`.
pub fn free_huge_megabytes(root: &Path) -> usize {
    let free = |size: DirEntry| {
        let name = size.file_name().into_string().ok()?;
        let kilobytes: usize = name.strip_prefix("hugepages-")?.strip_suffix("kB")?.parse().ok()?;
        let pages = fs::read_to_string(size.path().join("free_hugepages")).ok()?;
        Some(pages.trim().parse::<usize>().ok()? * kilobytes / 1024)
    };
    let sizes = fs::read_dir(root.join("sys/kernel/mm/hugepages"));
    sizes.into_iter().flatten().flatten().filter_map(free).sum()
}
