//! Sorting a burst of mbufs by their outputs.
//!
//! One vector comparison finds all the frames of an output. Appending each frame to its output's
//! list would take twice as long, because each append must wait for the length that the last wrote.

use frame::{BURST, Frame};

use crate::mbuf::Mbuf;

/// A burst whose frames are being handed out. Any that are left when this is dropped are leaked.
pub struct Dealer<'a> {
    /// The vector has forgotten its frames, which are still in its spare capacity.
    frames: &'a mut Vec<Mbuf>,
    outputs: &'a [u8; BURST],
    /// A bit for each frame that has not been handed out.
    left: u64,
}

impl<'a> Dealer<'a> {
    /// Takes at most one burst of `frames`, each of which has its output in `outputs`.
    #[inline(always)]
    pub fn new(frames: &'a mut Vec<Mbuf>, outputs: &'a [u8; BURST]) -> Dealer<'a> {
        assert!(frames.len() <= BURST);
        let left = u64::MAX.unbounded_shr((BURST - frames.len()) as u32);
        // SAFETY: a length of zero is always valid.
        unsafe { frames.set_len(0) };
        Dealer { frames, outputs, left }
    }

    /// Moves all the frames of the next output to `hand`, in their order. Returns that output, and
    /// the bytes in those frames. `hand` must be empty, with the capacity for a burst.
    #[inline(always)]
    pub fn deal(&mut self, hand: &mut Vec<Mbuf>) -> Option<(u8, usize)> {
        let output = *self.outputs.get(self.left.trailing_zeros() as usize)?;
        let mut own = positions(self.outputs, output) & self.left;
        self.left &= !own;
        assert!(hand.is_empty() && hand.capacity() >= BURST);
        let from = self.frames.as_ptr();
        let to = hand.as_mut_ptr();
        let mut count = 0;
        let mut bytes = 0;
        // SAFETY: each bit of `own` stands for a frame that is still in `frames`, and is moved only
        // this once. `hand` has room for all, and gets the length of those that were written.
        unsafe {
            while own != 0 {
                let frame = from.add(own.trailing_zeros() as usize).read();
                bytes += frame.len();
                to.add(count).write(frame);
                count += 1;
                own &= own - 1;
            }
            hand.set_len(count);
        }
        Some((output, bytes))
    }
}

/// A bit for each of `bytes` that equals `wanted`.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn positions(bytes: &[u8; 64], wanted: u8) -> u64 {
    use std::arch::x86_64::{_mm_cmpeq_epi8, _mm_loadu_si128, _mm_movemask_epi8, _mm_set1_epi8};
    bytes.as_chunks::<16>().0.iter().rev().fold(0, |all, part| {
        // SAFETY: every x86-64 CPU has SSE2, and the load reads the 16 bytes of `part`.
        let found = unsafe {
            let part = _mm_loadu_si128(part.as_ptr().cast());
            _mm_movemask_epi8(_mm_cmpeq_epi8(part, _mm_set1_epi8(wanted as i8)))
        };
        all << 16 | u64::from(found as u16)
    })
}

#[cfg(not(target_arch = "x86_64"))]
#[inline(always)]
fn positions(bytes: &[u8; 64], wanted: u8) -> u64 {
    bytes.iter().rev().fold(0, |all, &byte| all << 1 | u64::from(byte == wanted))
}
