//! Frames in DPDK's buffers. Their fields are read in place, so that C is entered once a burst.

use std::ffi::CString;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicU16, AtomicU32};

use anyhow::{Context, Result};
use dpdk_sys as sys;
use model::frame::Frame;

use crate::eal::Eal;

/// The most frames received or sent at once. Lookups overlap their cache misses within a burst, so
/// a backlog is cleared faster in long ones; without a backlog bursts are short anyway.
pub const BURST: usize = 128;

/// The most that one mbuf holds.
pub const MAX_FRAME: usize = u16::MAX as usize;

const HEADROOM: usize = sys::SHIM_HEADROOM as usize;

/// A pool of mbufs of one size.
pub struct Pool {
    raw: NonNull<sys::rte_mempool>,
    room: usize,
    eal: Arc<Eal>,
}

// SAFETY: a mempool is made for many threads.
unsafe impl Send for Pool {}
// SAFETY: as above.
unsafe impl Sync for Pool {}

impl Pool {
    /// The mbufs that an lcore keeps to itself, at most.
    pub const CACHE: usize = 256;

    /// The memory that such a pool takes, a little over.
    pub fn bytes(count: usize, room: usize) -> usize {
        let each = room + HEADROOM + 384;
        // An mbuf that fits a page does not cross into the next.
        count * if each < 4096 { 4096 / (4096 / each) } else { each }
    }

    /// `count` mbufs, each with room for a frame of `room` bytes. They are `exposed` if a device or
    /// another process must reach them.
    ///
    /// Without hugepages the EAL's memory is in small pages, whose TLB misses can halve the rate. So
    /// mbufs that are not exposed are then kept outside it, in transparent huge pages.
    pub fn new(
        eal: &Arc<Eal>,
        name: &str,
        count: usize,
        room: usize,
        exposed: bool,
    ) -> Result<Arc<Pool>> {
        let (name, cache) = (CString::new(name)?, Self::CACHE.min(count / 8) as u32);
        let size = (room + HEADROOM).min(MAX_FRAME) as u16;
        // SAFETY: the EAL is running, and the name is copied. -1 is any NUMA node, this one first.
        let raw = unsafe {
            match exposed || eal.has_hugepages() {
                true => sys::rte_pktmbuf_pool_create(
                    name.as_ptr(),
                    count.try_into()?,
                    cache,
                    0,
                    size,
                    -1,
                ),
                false => sys::shim_private_pool(name.as_ptr(), count.try_into()?, cache, size),
            }
        };
        let raw = NonNull::new(raw).ok_or_else(crate::logging::last_failure);
        let raw = raw.with_context(|| format!("no memory for {count} mbufs of {size} bytes"))?;
        Ok(Arc::new(Pool { raw, room: room.min(MAX_FRAME), eal: eal.clone() }))
    }

    pub(super) fn raw(&self) -> *mut sys::rte_mempool {
        self.raw.as_ptr()
    }

    /// The largest frame that these mbufs hold.
    pub fn room(&self) -> usize {
        self.room
    }

    /// The mbufs that are out of the pool.
    pub fn in_use(&self) -> usize {
        // SAFETY: the pool is alive.
        unsafe { sys::rte_mempool_in_use_count(self.raw()) as usize }
    }

    /// Appends `count` empty mbufs to `frames`, or none if the pool is short of them.
    pub fn allocate(&self, frames: &mut Vec<Mbuf>, count: usize) -> bool {
        let spare = frames.spare_capacity_mut()[..count].as_mut_ptr();
        // SAFETY: there is room for `count` pointers, and on success all are written.
        unsafe {
            let done = sys::shim_allocate(self.raw(), spare.cast(), count as u32) == 0;
            frames.set_len(frames.len() + if done { count } else { 0 });
            done
        }
    }

    /// Appends one empty mbuf to `frames`, if there is one.
    pub fn push<'a>(&self, frames: &'a mut Vec<Mbuf>) -> Option<&'a mut Mbuf> {
        self.allocate(frames, 1).then(|| frames.last_mut())?
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        if self.in_use() == 0 {
            // SAFETY: no mbuf is out, and devices that could take one hold the pool.
            unsafe { sys::rte_mempool_free(self.raw()) }
        } else {
            // An `Mbuf` does not borrow its pool, so the memory must outlast any that is left.
            std::mem::forget(self.eal.clone());
        }
    }
}

/// One reference to a frame, which is freed with the last. Being owned, one that a driver did not take
/// can neither leak nor be freed twice.
#[repr(transparent)]
pub struct Mbuf(NonNull<sys::rte_mbuf>);

// SAFETY: an mbuf may be freed on any thread, and what its references share is atomic or read-only.
unsafe impl Send for Mbuf {}

impl Mbuf {
    #[inline(always)]
    fn field<T>(&self, offset: u32) -> *mut T {
        self.0.as_ptr().wrapping_byte_add(offset as usize).cast()
    }

    #[inline(always)]
    fn data(&self) -> *mut [u8] {
        // SAFETY: the offsets are the compiler's, and the types are those of `rte_mbuf`.
        unsafe {
            let buffer = *self.field::<*mut u8>(sys::SHIM_MBUF_BUF_ADDR);
            let start = buffer.add((*self.field::<u16>(sys::SHIM_MBUF_DATA_OFF)).into());
            std::ptr::slice_from_raw_parts_mut(
                start,
                (*self.field::<u16>(sys::SHIM_MBUF_DATA_LEN)).into(),
            )
        }
    }

    #[inline(always)]
    fn references(&self) -> &AtomicU16 {
        // SAFETY: DPDK too treats the count as atomic while the mbuf is shared.
        unsafe { AtomicU16::from_ptr(self.field(sys::SHIM_MBUF_REFCNT)) }
    }

    /// A word that is ours to use, and that all references to the frame share.
    #[inline(always)]
    pub fn tag(&self) -> &AtomicU32 {
        // SAFETY: drivers write this field only while they receive the frame.
        unsafe { AtomicU32::from_ptr(self.field(sys::SHIM_MBUF_USER_TAG)) }
    }

    /// Another reference to the same frame.
    #[inline]
    pub fn share(&self) -> Mbuf {
        self.references().fetch_add(1, Relaxed);
        Mbuf(self.0)
    }

    #[inline]
    fn is_shared(&self) -> bool {
        // Pairs with the release by which DPDK drops a reference.
        self.references().load(Acquire) > 1
    }

    /// Makes a fresh mbuf a frame of `len` bytes, and returns as many of them as it holds.
    #[inline]
    pub fn resize(&mut self, len: usize) -> &mut [u8] {
        assert!(!self.is_shared());
        // SAFETY: the mbuf is ours alone, and the data stays within its buffer, which the pool zeroed.
        unsafe {
            let buffer = usize::from(*self.field::<u16>(sys::SHIM_MBUF_BUF_LEN));
            let held = len.min(buffer);
            *self.field(sys::SHIM_MBUF_DATA_OFF) = HEADROOM.min(buffer - held) as u16;
            *self.field(sys::SHIM_MBUF_DATA_LEN) = held as u16;
            *self.field(sys::SHIM_MBUF_PKT_LEN) = len as u32;
            &mut *self.data()
        }
    }

    /// Makes a fresh mbuf a copy of `frame`, or of as much as it holds.
    pub fn fill(&mut self, frame: &[u8]) {
        let held = self.resize(frame.len());
        held.copy_from_slice(&frame[..held.len()]);
    }
}

impl Frame for Mbuf {
    #[inline(always)]
    fn len(&self) -> usize {
        // SAFETY: as in `data`.
        unsafe { *self.field::<u32>(sys::SHIM_MBUF_PKT_LEN) as usize }
    }

    #[inline(always)]
    fn bytes(&self) -> &[u8] {
        // SAFETY: the data lives as long as this reference, and is not written while it is shared.
        unsafe { &*self.data() }
    }

    #[inline]
    fn bytes_mut(&mut self) -> Option<&mut [u8]> {
        // SAFETY: this is the only reference.
        (!self.is_shared()).then(|| unsafe { &mut *self.data() })
    }
}

impl Drop for Mbuf {
    fn drop(&mut self) {
        // SAFETY: this gives up the one reference that `self` owns.
        unsafe { sys::rte_pktmbuf_free_bulk(&mut self.0.as_ptr(), 1) }
    }
}

/// Empties `frames` with one call.
#[inline]
pub fn free(frames: &mut Vec<Mbuf>) {
    if !frames.is_empty() {
        // SAFETY: an `Mbuf` is a pointer, and the vector forgets them all.
        unsafe {
            sys::rte_pktmbuf_free_bulk(frames.as_mut_ptr().cast(), frames.len() as u32);
            frames.set_len(0);
        }
    }
}
