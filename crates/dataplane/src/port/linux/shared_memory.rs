//! Memory that another process or the kernel can change at any time. Every access is checked
//! against its size, so a faulty peer can spoil frames but cannot make this process read or write
//! elsewhere.

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU16, AtomicU32};

use memmap2::{MmapOptions, MmapRaw};
use rustix::fs::{SealFlags, fcntl_add_seals, fcntl_get_seals};

pub struct SharedMemory(MmapRaw);

impl SharedMemory {
    /// Maps the first `len` bytes of `file`.
    pub fn map(file: &File, len: u64) -> io::Result<SharedMemory> {
        // An access beyond the end of the file would raise SIGBUS. A client in DPDK's zero-copy
        // mode passes files that cannot be sealed, so those are accepted too.
        let _ = fcntl_add_seals(file, SealFlags::SHRINK);
        if !fcntl_get_seals(file).is_ok_and(|seals| seals.contains(SealFlags::SHRINK)) {
            log::warn!("a memif peer's memory is not sealed, so that peer could end this process");
        }
        if len > file.metadata()?.len() {
            return Err(io::Error::other("a region is larger than its file"));
        }
        MmapOptions::new().len(len as usize).map_raw(file).map(SharedMemory)
    }

    /// Maps a part of a socket, such as a ring of AF_XDP.
    pub fn of_socket(socket: &OwnedFd, offset: u64, len: usize) -> io::Result<SharedMemory> {
        MmapOptions::new().offset(offset).len(len).map_raw(socket).map(SharedMemory)
    }

    /// Maps fresh memory, to be shared with the kernel by its [`address`](Self::address).
    pub fn new(len: usize) -> io::Result<SharedMemory> {
        MmapOptions::new().len(len).map_anon().map(|memory| SharedMemory(memory.into()))
    }

    pub fn address(&self) -> u64 {
        self.0.as_ptr() as u64
    }

    #[inline(always)]
    fn at<T>(&self, offset: usize, len: usize) -> Option<*mut T> {
        let is_inside = len <= self.0.len() && offset <= self.0.len() - len;
        (is_inside && offset.is_multiple_of(align_of::<T>()))
            .then(|| self.0.as_mut_ptr().wrapping_add(offset).cast())
    }

    #[inline(always)]
    pub fn half_word(&self, offset: usize) -> Option<&AtomicU16> {
        // SAFETY: `at` gives an aligned address within the mapping, which lives as long as `self`.
        Some(unsafe { AtomicU16::from_ptr(self.at(offset, 2)?) })
    }

    #[inline(always)]
    pub fn words<const N: usize>(&self, offset: usize) -> Option<&[AtomicU32; N]> {
        // SAFETY: `at` gives an aligned address within the mapping, which lives as long as `self`.
        // Any bits are valid in an atomic, and others may change it.
        Some(unsafe { &*self.at(offset, 4 * N)? })
    }

    #[inline(always)]
    pub fn read(&self, offset: usize, out: &mut [u8]) -> Option<()> {
        // SAFETY: `at` gives `out.len()` bytes within the mapping, and no slice ever points into
        // the mapping. If the peer writes those bytes meanwhile, `out` gets some old and some new
        // ones.
        unsafe {
            self.at::<u8>(offset, out.len())?.copy_to_nonoverlapping(out.as_mut_ptr(), out.len())
        };
        Some(())
    }

    #[inline(always)]
    pub fn write(&self, offset: usize, bytes: &[u8]) -> Option<()> {
        // SAFETY: `at` gives `bytes.len()` bytes within the mapping, and no slice ever points into
        // the mapping.
        unsafe {
            self.at::<u8>(offset, bytes.len())?
                .copy_from_nonoverlapping(bytes.as_ptr(), bytes.len())
        };
        Some(())
    }
}
