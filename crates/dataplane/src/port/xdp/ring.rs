//! One of the four rings that an AF_XDP socket shares with the kernel.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use rustix::net::xdp::XdpRingOffset;

use crate::port::linux::SharedMemory;

/// The buffers for sending, and the fewest for receiving. A ring has an entry for each buffer of its
/// direction, so it never overflows.
pub const SLOTS: u32 = 1024;

const NEEDS_WAKEUP: u32 = 1;

/// A ring whose entries have `WORDS` words. The first is a buffer's offset. In the rings of frames,
/// which have four, the third is the frame's length.
pub struct Ring<const WORDS: usize> {
    memory: SharedMemory,
    layout: XdpRingOffset,
    /// A power of two.
    slots: u32,
}

impl<const WORDS: usize> Ring<WORDS> {
    pub fn map(socket: &OwnedFd, page: u64, layout: XdpRingOffset, slots: u32) -> io::Result<Self> {
        let len = layout.desc as usize + 4 * WORDS * slots as usize;
        Ok(Ring { memory: SharedMemory::of_socket(socket, page, len)?, layout, slots })
    }

    #[inline(always)]
    fn words<const N: usize>(&self, offset: u64) -> &[AtomicU32; N] {
        self.memory.words(offset as usize).expect("the kernel's offsets lie within the ring")
    }

    #[inline(always)]
    fn entry(&self, slot: u32) -> &[AtomicU32; WORDS] {
        self.words(self.layout.desc + 4 * WORDS as u64 * u64::from(slot & (self.slots - 1)))
    }

    /// Whether the driver has stopped looking at the ring until it gets a system call. The flag
    /// guards no other data.
    #[inline]
    pub fn needs_wakeup(&self) -> bool {
        self.layout.flags.is_some_and(|at| self.words::<1>(at)[0].load(Relaxed) & NEEDS_WAKEUP != 0)
    }

    /// The number of entries that are produced and not yet consumed.
    #[inline]
    pub fn waiting(&self) -> usize {
        let ([producer], [consumer]) =
            (self.words(self.layout.producer), self.words(self.layout.consumer));
        // Pairs with the kernel's releasing store, which follows its writes to the entries.
        producer.load(Acquire).wrapping_sub(consumer.load(Relaxed)) as usize
    }

    /// Appends entries to a ring that this end produces.
    #[inline]
    pub fn produce(&self, entries: impl Iterator<Item = [u32; WORDS]>) {
        let [producer] = self.words(self.layout.producer);
        let end = entries.fold(producer.load(Relaxed), |slot, entry| {
            self.entry(slot).iter().zip(entry).for_each(|(word, value)| word.store(value, Relaxed));
            slot.wrapping_add(1)
        });
        // Pairs with the kernel's acquiring load, after which it reads the entries and their
        // buffers.
        producer.store(end, Release);
    }

    /// Takes `count` of the [`waiting`](Self::waiting) entries from a ring that this end consumes.
    #[inline]
    pub fn consume(&self, count: usize, mut take: impl FnMut([u32; WORDS])) {
        let [consumer] = self.words(self.layout.consumer);
        let first = consumer.load(Relaxed);
        for step in 0..count as u32 {
            take(self.entry(first.wrapping_add(step)).each_ref().map(|word| word.load(Relaxed)));
        }
        // Pairs with the kernel's acquiring load, after which it may write these entries again.
        consumer.store(first.wrapping_add(count as u32), Release);
    }
}
