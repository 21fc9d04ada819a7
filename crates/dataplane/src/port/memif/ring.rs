//! The rings of a memif connection, and the copying of frames through them.
//!
//! A ring has two counters, and a descriptor for each buffer. The client always advances `head`,
//! and the server `tail`. Towards the server, the slots from `tail` to `head` hold frames. Towards
//! the client, they are the empty buffers that the client offers.

use std::fs::File;
use std::io::Write;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU16, AtomicU32};

use dpdk::{BURST, Mbuf, Pool};
use frame::Frame;

use crate::port::linux::SharedMemory;

pub const MAX_LOG2_SLOTS: u8 = 14;

/// The offsets of a ring's fields. The first four bytes are `COOKIE`.
const COOKIE: u32 = 0x03e3_1f20;
const FLAGS: usize = 4;
const HEAD: usize = 6;
const TAIL: usize = 64;
const DESCRIPTORS: usize = 128;
const DESCRIPTOR_BYTES: usize = 16;

/// The flag of a ring whose receiver polls, and that of a descriptor whose frame goes on in the
/// next.
const NO_INTERRUPTS: u16 = 1;
const NEXT: u32 = 1;

#[derive(Default)]
pub struct Connection {
    pub regions: Vec<SharedMemory>,
    pub rx: Vec<Ring>,
    pub tx: Vec<Ring>,
    /// The size of each buffer if this end is the client, which owns the buffers.
    pub own_buffer_size: Option<u32>,
}

pub struct Ring {
    region: usize,
    offset: usize,
    slots: u16,
    /// The eventfd that wakes the ring's receiver.
    pub interrupt: File,
    /// The next slot to read or write. One lcore uses the ring, so the accesses are relaxed.
    cursor: AtomicU16,
}

/// A ring with its memory. A peer that spoils the memory makes these methods return `None`.
struct View<'a> {
    ring: &'a Ring,
    memory: &'a SharedMemory,
    regions: &'a [SharedMemory],
    /// The counter that this end advances, and the one that the peer does.
    own: &'a AtomicU16,
    peers: &'a AtomicU16,
}

impl Ring {
    pub fn new(region: u16, offset: u32, log2_slots: u8, interrupt: File) -> Ring {
        Ring {
            region: region.into(),
            offset: offset as usize,
            slots: 1 << log2_slots,
            interrupt,
            cursor: AtomicU16::new(0),
        }
    }

    /// The bytes of a ring's counters and descriptors.
    pub fn bytes(log2_slots: u8) -> usize {
        DESCRIPTORS + (DESCRIPTOR_BYTES << log2_slots)
    }
}

impl<'a> View<'a> {
    /// The words of a descriptor: its flags and its region, its length, and its offset.
    #[inline(always)]
    fn descriptor(&self, slot: u16) -> Option<&'a [AtomicU32; 3]> {
        self.memory.words(
            self.ring.offset
                + DESCRIPTORS
                + DESCRIPTOR_BYTES * usize::from(slot & (self.ring.slots - 1)),
        )
    }

    /// The flags of a slot, and the region, the length and the offset of its buffer.
    #[inline(always)]
    fn buffer(&self, slot: u16) -> Option<(u32, &'a SharedMemory, usize, usize)> {
        let [first, len, offset] = self.descriptor(slot)?.each_ref().map(|word| word.load(Relaxed));
        Some((
            first & 0xffff,
            self.regions.get(first as usize >> 16)?,
            len as usize,
            offset as usize,
        ))
    }

    /// The number of slots from `first` to `end`, unless the ring has fewer.
    #[inline(always)]
    fn span(&self, first: u16, end: u16) -> Option<usize> {
        Some(end.wrapping_sub(first)).filter(|&span| span <= self.ring.slots).map(usize::from)
    }

    /// The length of the frame at `first`, and the slot after it, if the frame ends before `end`.
    #[inline(always)]
    fn measure(&self, first: u16, end: u16) -> Option<(usize, u16)> {
        let (mut total, mut slot) = (0, first);
        while slot != end {
            let (flags, _, len, _) = self.buffer(slot)?;
            (total, slot) = (total + len, slot.wrapping_add(1));
            if flags & NEXT == 0 {
                return Some((total, slot));
            }
        }
        None
    }

    /// Copies the buffers from `slot` up to `end` into `out`, as far as they fit. Fails if the
    /// peer has shortened them since they were measured, because `out` may hold an older frame.
    #[inline(always)]
    fn read(&self, mut slot: u16, end: u16, mut out: &mut [u8]) -> Option<()> {
        while slot != end && !out.is_empty() {
            let (_, region, len, offset) = self.buffer(slot)?;
            region.read(offset, out.split_off_mut(..len.min(out.len()))?)?;
            slot = slot.wrapping_add(1);
        }
        out.is_empty().then_some(())
    }

    /// Copies a frame into the buffers from `first` on, and returns the slot after it. Changes
    /// nothing if the buffers before `end` are too few. A server's buffers have the sizes that the
    /// client offers.
    #[inline(always)]
    fn write(&self, first: u16, end: u16, own_size: Option<u32>, mut frame: &[u8]) -> Option<u16> {
        let size =
            |slot| Some(own_size.unwrap_or(self.descriptor(slot)?[1].load(Relaxed)) as usize);
        let (mut room, mut after) = (0, first);
        while room < frame.len().max(1) {
            (room, after) = (room + size(after).filter(|_| after != end)?, after.wrapping_add(1));
        }
        let mut slot = first;
        while slot != after {
            let ([first_word, len, _], (_, region, _, offset)) =
                (self.descriptor(slot)?, self.buffer(slot)?);
            let part = frame.split_off(..size(slot)?.min(frame.len()))?;
            region.write(offset, part)?;
            len.store(part.len() as u32, Relaxed);
            slot = slot.wrapping_add(1);
            first_word.store(
                first_word.load(Relaxed) & !0xffff | if slot == after { 0 } else { NEXT },
                Relaxed,
            );
        }
        Some(after)
    }
}

impl Connection {
    #[inline(always)]
    fn view<'a>(&'a self, ring: &'a Ring) -> Option<View<'a>> {
        let memory = self.regions.get(ring.region)?;
        let [own, peers] = if self.own_buffer_size.is_some() { [HEAD, TAIL] } else { [TAIL, HEAD] };
        let (own, peers) =
            (memory.half_word(ring.offset + own)?, memory.half_word(ring.offset + peers)?);
        Some(View { ring, memory, regions: &self.regions, own, peers })
    }

    /// Writes the cookie and the descriptors of a client's ring, whose buffers start at `buffers`.
    pub fn format(&self, ring: &Ring, buffers: u32) -> Option<()> {
        let (view, size) = (self.view(ring)?, self.own_buffer_size?);
        view.memory.words::<1>(ring.offset)?[0].store(COOKIE, Relaxed);
        for slot in 0..ring.slots {
            let [_, len, offset] = view.descriptor(slot)?;
            len.store(size, Relaxed);
            offset.store(buffers + u32::from(slot) * size, Relaxed);
        }
        Some(())
    }

    /// Checks that each ring lies within its region, and tells the peer that this end polls.
    pub fn prepare(&self) -> Option<()> {
        for ring in self.rx.iter().chain(&self.tx) {
            let view = self.view(ring)?;
            view.descriptor(ring.slots - 1)?;
            view.memory
                .words::<1>(ring.offset)
                .filter(|[cookie]| cookie.load(Relaxed) == COOKIE)?;
            ring.cursor.store(0, Relaxed);
            view.own.store(0, Relaxed);
        }
        self.rx.iter().try_for_each(|ring| {
            self.view(ring)?.memory.half_word(ring.offset + FLAGS)?.store(NO_INTERRUPTS, Relaxed);
            self.release(&self.view(ring)?, 0)
        })
    }

    /// Gives the buffers of a receive ring before the slot `cursor` back to the peer.
    #[inline(always)]
    fn release(&self, view: &View, cursor: u16) -> Option<()> {
        view.ring.cursor.store(cursor, Relaxed);
        let mut counter = cursor;
        if let Some(size) = self.own_buffer_size {
            counter = cursor.wrapping_add(view.ring.slots);
            let offered = view.own.load(Relaxed);
            for step in 0..counter.wrapping_sub(offered).min(view.ring.slots) {
                view.descriptor(offered.wrapping_add(step))?[1].store(size, Relaxed);
            }
        }
        // Pairs with the peer's acquiring load, after which it may write these buffers again.
        view.own.store(counter, Release);
        Some(())
    }

    /// Appends at most one burst from the receive ring `queue` to `frames`.
    #[inline]
    pub fn receive(&self, queue: usize, pool: &Pool, frames: &mut Vec<Mbuf>) -> Option<()> {
        let view = self.view(self.rx.get(queue)?)?;
        // Pairs with the peer's releasing store, which follows its writes to the buffers.
        let (mut slot, end, start) =
            (view.ring.cursor.load(Relaxed), view.peers.load(Acquire), frames.len());
        let count = view.span(slot, end)?.min(BURST);
        if count == 0 || !pool.allocate(frames, count) {
            return None;
        }
        let mut filled = start;
        while let (Some(frame), Some((len, after))) =
            (frames.get_mut(filled), view.measure(slot, end))
        {
            // The classifier drops a frame that is longer than its mbuf as too big.
            filled += usize::from(
                view.read(slot, after, frame.resize(len.min(u32::MAX as usize))).is_some(),
            );
            slot = after;
        }
        frames.truncate(filled);
        self.release(&view, slot)
    }

    /// Copies frames from the front of `frames` to the transmit ring `queue`, and returns how many.
    #[inline]
    pub fn transmit(&self, queue: usize, frames: &[Mbuf]) -> Option<usize> {
        let view = self.view(self.tx.get(queue)?)?;
        // Pairs with the peer's releasing store, which follows its reads of the buffers.
        let (mut slot, peers) = (view.ring.cursor.load(Relaxed), view.peers.load(Acquire));
        let end =
            peers.wrapping_add(if self.own_buffer_size.is_some() { view.ring.slots } else { 0 });
        view.span(slot, end)?;
        let write = |frame: &&Mbuf| {
            view.write(slot, end, self.own_buffer_size, frame.bytes())
                .map(|after| slot = after)
                .is_some()
        };
        let sent = frames.iter().take_while(write).count();
        view.ring.cursor.store(slot, Relaxed);
        // Pairs with the peer's acquiring load, after which it reads these buffers.
        view.own.store(slot, Release);
        if sent > 0
            && view.memory.half_word(view.ring.offset + FLAGS)?.load(Relaxed) & NO_INTERRUPTS == 0
        {
            // This fails only if the peer has not yet read very many earlier signals.
            let _ = (&view.ring.interrupt).write(&1u64.to_ne_bytes());
        }
        Some(sent)
    }
}

#[cfg(feature = "fuzz")]
impl Connection {
    /// Uses each ring as `receive` and `transmit` do, but without DPDK's buffers.
    pub fn copy_frames(&self) {
        for view in self.rx.iter().chain(&self.tx).filter_map(|ring| self.view(ring)) {
            let (mut slot, end, mut frame) = (0, view.peers.load(Acquire), [0; 100]);
            for _ in 0..view.span(slot, end).unwrap_or(0).min(BURST) {
                let Some((_, after)) = view.measure(slot, end) else { break };
                view.read(slot, after, &mut frame);
                view.write(slot, end, self.own_buffer_size, &frame);
                slot = after;
            }
            self.release(&view, slot);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_that_shrinks_or_a_counter_beyond_the_ring_gives_no_frame() {
        let regions = vec![SharedMemory::new(4096).unwrap()];
        let connection =
            Connection { regions, own_buffer_size: Some(128), ..Connection::default() };
        let ring = Ring::new(0, 0, 2, File::open("/dev/null").unwrap());
        connection.format(&ring, 1024).unwrap();
        let view = connection.view(&ring).unwrap();
        assert_eq!(
            (view.measure(0, 1), view.read(0, 1, &mut [0; 128])),
            (Some((128, 1)), Some(()))
        );
        view.descriptor(0).unwrap()[1].store(14, Relaxed);
        assert_eq!(view.read(0, 1, &mut [0; 128]), None);
        assert_eq!([view.span(65_535, 3), view.span(1, 0)], [Some(4), None]);
    }
}
