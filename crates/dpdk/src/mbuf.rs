//! Mbufs, which are DPDK's frame buffers, and their pools. Rust reads an mbuf's fields in place, so
//! that a burst needs only one call into C.

use std::ffi::CString;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicU16, AtomicU32};

use anyhow::{Context, Result};
use dpdk_sys as sys;
use frame::{Frame, Tso};

use crate::eal::Eal;

/// The most bytes that one mbuf holds.
pub const MAX_FRAME: usize = u16::MAX as usize;

const HEADROOM: usize = sys::SHIM_HEADROOM as usize;

/// A pool of mbufs of one size.
pub struct Pool {
    raw: NonNull<sys::rte_mempool>,
    room: usize,
    eal: Arc<Eal>,
}

// SAFETY: a mempool is not tied to the thread that created it.
unsafe impl Send for Pool {}
// SAFETY: a mempool lets any number of threads allocate and free mbufs at once.
unsafe impl Sync for Pool {}

impl Pool {
    /// The size of each lcore's own cache of mbufs. A small pool has smaller caches.
    pub const CACHE: usize = 256;

    /// Returns a slight overestimate of the bytes that `count` mbufs take, if each has room for a
    /// frame of `room` bytes.
    pub fn bytes(count: usize, room: usize) -> usize {
        let each = room + HEADROOM + 384;
        // An mbuf that fits a page does not cross into the next.
        count * if each < 4096 { 4096 / (4096 / each) } else { each }
    }

    /// Creates a pool of `count` mbufs, each with room for a frame of `room` bytes. Set `exposed`
    /// if a device or another process must reach the mbufs.
    ///
    /// Without hugepages the EAL's memory is in small pages, whose TLB misses can halve the
    /// forwarding rate. In that case a pool that is not exposed is put outside the EAL's memory, in
    /// transparent huge pages.
    pub fn new(
        eal: &Arc<Eal>,
        name: &str,
        count: usize,
        room: usize,
        exposed: bool,
    ) -> Result<Arc<Pool>> {
        let (name, cache) = (CString::new(name)?, Self::CACHE.min(count / 8) as u32);
        let size = (room + HEADROOM).min(MAX_FRAME) as u16;
        // The socket id -1 allows any NUMA node, and prefers this thread's node.
        // SAFETY: `eal` proves that the EAL is running, and DPDK copies the name.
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

    pub fn eal(&self) -> &Arc<Eal> {
        &self.eal
    }

    /// The size of the largest frame that one of these mbufs holds.
    pub fn room(&self) -> usize {
        self.room
    }

    /// The number of mbufs that are allocated from the pool.
    pub fn in_use(&self) -> usize {
        // SAFETY: the mempool is valid until `self` is dropped.
        unsafe { sys::rte_mempool_in_use_count(self.raw()) as usize }
    }

    /// Appends `count` empty mbufs to `frames` and returns true. If the pool has too few, appends
    /// none and returns false. `frames` must have spare capacity for `count` mbufs.
    pub fn allocate(&self, frames: &mut Vec<Mbuf>, count: usize) -> bool {
        let spare = frames.spare_capacity_mut()[..count].as_mut_ptr();
        // SAFETY: `spare` has room for `count` pointers, and a successful call writes all of them.
        unsafe {
            let done = sys::shim_allocate(self.raw(), spare.cast(), count as u32) == 0;
            frames.set_len(frames.len() + if done { count } else { 0 });
            done
        }
    }

    /// Appends one empty mbuf to `frames` and returns it, or returns `None` if the pool is empty.
    pub fn push<'a>(&self, frames: &'a mut Vec<Mbuf>) -> Option<&'a mut Mbuf> {
        self.allocate(frames, 1).then(|| frames.last_mut())?
    }

    /// Takes one empty mbuf, if the pool has one.
    pub fn take(&self) -> Option<Mbuf> {
        let mut raw = std::ptr::null_mut();
        // SAFETY: the pool is alive, and `raw` has room for the one pointer that a success writes.
        let is_taken = unsafe { sys::shim_allocate(self.raw(), &mut raw, 1) } == 0;
        NonNull::new(raw).filter(|_| is_taken).map(Mbuf)
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        if self.in_use() == 0 {
            // SAFETY: no mbuf is in use. A device that could allocate one would keep `self` alive.
            unsafe { sys::rte_mempool_free(self.raw()) }
        } else {
            // An `Mbuf` does not borrow its pool, so the memory must outlive every remaining mbuf.
            // The pool and the EAL are therefore leaked.
            std::mem::forget(self.eal.clone());
        }
    }
}

/// An owned reference to a frame. The frame is freed when its last reference is dropped. Ownership
/// ensures that an mbuf which a driver did not take is neither leaked nor freed twice.
#[repr(transparent)]
pub struct Mbuf(NonNull<sys::rte_mbuf>);

// SAFETY: any thread may free an mbuf, and the fields that its references share are atomic or
// read-only.
unsafe impl Send for Mbuf {}

impl Mbuf {
    #[inline(always)]
    pub(crate) fn field<T>(&self, offset: u32) -> *mut T {
        self.0.as_ptr().wrapping_byte_add(offset as usize).cast()
    }

    #[inline(always)]
    fn data(&self) -> *mut [u8] {
        // SAFETY: `self` points to a live `rte_mbuf`. The C compiler gave the offsets, and each
        // field is read with its own type.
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
        // SAFETY: the count lives as long as `self`, and DPDK also accesses it atomically while the
        // mbuf is shared.
        unsafe { AtomicU16::from_ptr(self.field(sys::SHIM_MBUF_REFCNT)) }
    }

    /// A word that the application may use freely. All references to the frame share it.
    #[inline(always)]
    pub fn tag(&self) -> &AtomicU32 {
        // SAFETY: the field lives as long as `self`, and drivers write it only while they receive
        // the frame.
        unsafe { AtomicU32::from_ptr(self.field(sys::SHIM_MBUF_USER_TAG)) }
    }

    /// Returns another reference to the same frame.
    #[inline]
    pub fn share(&self) -> Mbuf {
        // Relaxed is enough, as in `Arc::clone`: `self` already keeps the frame alive.
        self.references().fetch_add(1, Relaxed);
        Mbuf(self.0)
    }

    #[inline]
    pub(crate) fn is_shared(&self) -> bool {
        // Pairs with the release by which DPDK drops a reference.
        self.references().load(Acquire) > 1
    }

    /// Sets the frame length of a newly allocated mbuf to `len`, and returns the frame's bytes. The
    /// slice is shorter than `len` if the frame does not fit the buffer.
    #[inline]
    pub fn resize(&mut self, len: usize) -> &mut [u8] {
        assert!(!self.is_shared());
        // SAFETY: this is the only reference to the mbuf. The data stays within the buffer, whose
        // bytes are initialized because a pool's memory starts zeroed.
        unsafe {
            let buffer = usize::from(*self.field::<u16>(sys::SHIM_MBUF_BUF_LEN));
            let held = len.min(buffer);
            *self.field(sys::SHIM_MBUF_DATA_OFF) = HEADROOM.min(buffer - held) as u16;
            *self.field(sys::SHIM_MBUF_DATA_LEN) = held as u16;
            *self.field(sys::SHIM_MBUF_PKT_LEN) = len as u32;
            &mut *self.data()
        }
    }

    /// Copies `frame` into a newly allocated mbuf, or as much of `frame` as fits.
    pub fn fill(&mut self, frame: &[u8]) {
        let held = self.resize(frame.len());
        held.copy_from_slice(&frame[..held.len()]);
    }

    /// A copy with bytes of its own. It comes from this frame's pool. Returns `None` if that is
    /// empty, or if one buffer cannot hold the frame.
    pub fn duplicate(&self) -> Option<Mbuf> {
        // SAFETY: the mbuf is live, and so is its pool. The result is a new mbuf, or null.
        let mut copy = Mbuf(NonNull::new(unsafe { sys::shim_allocate_like(self.raw()) })?);
        copy.fill(self.bytes());
        (copy.bytes().len() == self.len()).then_some(copy)
    }

    #[inline(always)]
    pub(crate) fn flags(&self) -> u64 {
        // SAFETY: `self` points to a live `rte_mbuf`, which has its `u64` of flags at this offset.
        unsafe { *self.field(sys::SHIM_MBUF_OL_FLAGS) }
    }

    /// The lengths of the headers and the size of a segment, as the bit fields of one word.
    #[inline(always)]
    fn offload_lengths(&self) -> u64 {
        // SAFETY: `self` points to a live `rte_mbuf`, which has `tx_offload` at this offset.
        unsafe { *self.field(sys::SHIM_MBUF_TX_OFFLOAD) }
    }

    /// Whether an mbuf's offload fields are wide enough for `tso`.
    pub fn can_describe(tso: Tso) -> bool {
        tso.network < 1 << sys::SHIM_L3_LEN_SHIFT
            && tso.transport - tso.network < 1 << (sys::SHIM_L4_LEN_SHIFT - sys::SHIM_L3_LEN_SHIFT)
    }

    /// Marks a newly filled mbuf as a large TCP frame.
    pub fn set_tso(&mut self, tso: Tso) {
        assert!(!self.is_shared() && Self::can_describe(tso) && tso.longest() < self.bytes().len());
        let lengths = tso.network
            | (tso.transport - tso.network) << sys::SHIM_L3_LEN_SHIFT
            | (tso.payload - tso.transport) << sys::SHIM_L4_LEN_SHIFT
            | tso.segment << sys::SHIM_SEGMENT_SHIFT;
        // SAFETY: this is the only reference to the mbuf, and both fields are `u64`s.
        unsafe {
            *self.field(sys::SHIM_MBUF_OL_FLAGS) = sys::SHIM_LARGE_FRAME;
            *self.field(sys::SHIM_MBUF_TX_OFFLOAD) = lengths as u64;
        }
    }

    /// Notes that the IP header of a large TCP frame moves by `change` bytes. Returns `None`, and
    /// changes nothing, if the offload fields cannot say that.
    #[cold]
    fn move_network_header(&mut self, change: i16) -> Option<()> {
        let network = self.tso()?.network.checked_add_signed(change.into())?;
        if self.is_shared() || network >= 1 << sys::SHIM_L3_LEN_SHIFT {
            return None;
        }
        // The length of the link headers is the lowest field of this word.
        let lengths = self.offload_lengths().wrapping_add_signed(change.into());
        // SAFETY: this is the only reference to the mbuf, and the field is a `u64`.
        unsafe { *self.field(sys::SHIM_MBUF_TX_OFFLOAD) = lengths };
        Some(())
    }

    /// If the sender left the transport checksum of this received frame unfinished, returns the
    /// size of segment that it asked for, which is 0 for an ordinary frame.
    #[inline]
    pub fn unfinished(&self) -> Option<usize> {
        let is_large = self.flags() & sys::SHIM_RX_COALESCED != 0;
        let segment = || usize::from((self.offload_lengths() >> sys::SHIM_SEGMENT_SHIFT) as u16);
        (self.flags() & sys::SHIM_RX_CHECKSUM_MASK == sys::SHIM_RX_CHECKSUM_UNFINISHED)
            .then(|| if is_large { segment() } else { 0 })
    }

    /// Copies the frame, which may span a chain of mbufs, to the front of `out`. Returns the bytes
    /// that fit.
    pub fn copy_to<'a>(&self, out: &'a mut [u8]) -> &'a [u8] {
        let len = self.len().min(out.len());
        // SAFETY: the mbuf is live, and `out` has at least `len` bytes.
        let len = unsafe { sys::shim_copy(self.0.as_ptr(), out.as_mut_ptr(), len as u32) };
        &out[..len as usize]
    }

    pub(crate) fn raw(&self) -> *mut sys::rte_mbuf {
        self.0.as_ptr()
    }
}

impl Frame for Mbuf {
    #[inline(always)]
    fn len(&self) -> usize {
        // SAFETY: `self` points to a live `rte_mbuf`, which has a `u32` length at this offset.
        unsafe { *self.field::<u32>(sys::SHIM_MBUF_PKT_LEN) as usize }
    }

    #[inline(always)]
    fn bytes(&self) -> &[u8] {
        // SAFETY: the data lives as long as this reference, and is not written while it is shared.
        unsafe { &*self.data() }
    }

    #[inline]
    fn bytes_mut(&mut self) -> Option<&mut [u8]> {
        // SAFETY: the mbuf is not shared, and `self` is borrowed mutably, so nothing else can reach
        // the data.
        (!self.is_shared()).then(|| unsafe { &mut *self.data() })
    }

    #[inline(always)]
    fn resize_header(&mut self, change: i16) -> Option<&mut [u8]> {
        if self.is_shared() {
            return None;
        }
        // The fields are all found before any is written, so that none is loaded twice.
        let offset = self.field::<u16>(sys::SHIM_MBUF_DATA_OFF);
        let held = self.field::<u16>(sys::SHIM_MBUF_DATA_LEN);
        let whole = self.field::<u32>(sys::SHIM_MBUF_PKT_LEN);
        // SAFETY: this is the only reference to the mbuf. The data keeps its end, and its start
        // stays between the buffer's start and that end, so it stays within the buffer.
        unsafe {
            let buffer = *self.field::<*mut u8>(sys::SHIM_MBUF_BUF_ADDR);
            let start = (*offset).checked_add_signed(-change)?;
            let len = (*held).checked_add_signed(change)?;
            if *whole != u32::from(*held) {
                return None;
            }
            if self.tso().is_some() {
                self.move_network_header(change)?;
            }
            *offset = start;
            *held = len;
            *whole = len.into();
            Some(std::slice::from_raw_parts_mut(buffer.add(start.into()), len.into()))
        }
    }

    fn trim(&mut self, count: usize) -> Option<()> {
        let len = self.bytes().len().checked_sub(count)?;
        if self.is_shared() || self.len() != self.bytes().len() || self.tso().is_some() {
            return None;
        }
        // SAFETY: this is the only reference to the mbuf, and its data only becomes shorter.
        unsafe {
            *self.field(sys::SHIM_MBUF_DATA_LEN) = len as u16;
            *self.field(sys::SHIM_MBUF_PKT_LEN) = len as u32;
        }
        Some(())
    }

    #[inline(always)]
    fn tso(&self) -> Option<Tso> {
        (self.flags() & sys::SHIM_LARGE_FRAME == sys::SHIM_LARGE_FRAME).then(|| {
            let bits =
                |from: u32, to: u32| (self.offload_lengths() as usize & ((1 << to) - 1)) >> from;
            let network = bits(0, sys::SHIM_L3_LEN_SHIFT);
            let transport = network + bits(sys::SHIM_L3_LEN_SHIFT, sys::SHIM_L4_LEN_SHIFT);
            let payload = transport + bits(sys::SHIM_L4_LEN_SHIFT, sys::SHIM_SEGMENT_SHIFT);
            let segment = bits(sys::SHIM_SEGMENT_SHIFT, sys::SHIM_SEGMENT_SHIFT + 16);
            Tso { network, transport, payload, segment }
        })
    }
}

impl Drop for Mbuf {
    fn drop(&mut self) {
        // SAFETY: `self` owns one reference, and is not used after this call releases it.
        unsafe { sys::rte_pktmbuf_free_bulk(&mut self.0.as_ptr(), 1) }
    }
}

/// Frees all of `frames` with one call into DPDK.
#[inline]
pub fn free(frames: &mut Vec<Mbuf>) {
    if !frames.is_empty() {
        // SAFETY: an `Mbuf` has the layout of a pointer, and the vector forgets every freed mbuf.
        unsafe {
            sys::rte_pktmbuf_free_bulk(frames.as_mut_ptr().cast(), frames.len() as u32);
            frames.set_len(0);
        }
    }
}
