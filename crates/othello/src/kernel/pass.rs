//! What the kernels share: the parts of a table that they read, and the means to write a pass.

use std::hint::black_box;
use std::mem::MaybeUninit;

use crate::answer::Answer;
use crate::atomic::AtomicU32;
use crate::atomic::Ordering::Relaxed;
use crate::cells::{Cells, View};
use crate::hash::{Hash, Hasher};
use crate::prefetch::Prefetch;
use crate::stash::Stash;

/// The most names that one call of a kernel looks up. One check for the writer covers them.
pub const BATCH: usize = 256;

/// The number of names in a group, which is the unit of a pass of vector code.
pub const GROUP: usize = 8;
pub const GROUPS: usize = BATCH / GROUP;

/// The two halves of the hashes of a group of names.
#[derive(Clone, Copy, Default)]
#[repr(align(32))]
pub struct Hashed {
    pub a: [u32; GROUP],
    pub b: [u32; GROUP],
}

/// The parts of a table that a kernel reads.
pub(crate) struct Contents<'a> {
    pub hasher: &'a Hasher,
    /// The cells in each array. `cells` holds twice as many.
    pub half: u32,
    pub cells: &'a Cells,
    pub bound: &'a AtomicU32,
    pub stash: &'a Stash,
    pub prefetch: Prefetch,
}

impl Contents<'_> {
    /// The arrays A and B, for a loop that knows the width of their cells.
    #[inline(always)]
    pub fn arrays<const BITS: u32>(&self) -> (View<'_, BITS>, View<'_, BITS>) {
        let cells = self.cells.view();
        (cells, cells.skip(self.half as usize))
    }

    /// Corrects the answers of the names that are in the stash. `a` holds that half of each name's
    /// hash, and one vector comparison of it nearly always shows that there is no such name.
    #[inline(always)]
    pub fn apply_stash(&self, a: &[u32], hash: impl Fn(usize) -> Hash, answers: &mut [Answer]) {
        for (_, entry) in self.stash.entries() {
            if a.iter().fold(false, |found, &a| found | (a == entry.hash.a)) {
                for at in (0..answers.len()).filter(|&at| hash(at) == entry.hash) {
                    answers[at] = Answer::new(entry.value, self.bound.load(Relaxed));
                }
            }
        }
    }
}

/// Room on the stack for the results of one pass. It costs nothing to create.
pub struct Results<T, const N: usize>([MaybeUninit<T>; N]);

impl<T: Copy, const N: usize> Results<T, N> {
    #[allow(clippy::new_without_default, reason = "its slots have no value yet")]
    #[inline(always)]
    pub fn new() -> Self {
        Results([MaybeUninit::uninit(); N])
    }

    /// Runs a pass, which gives the result of `step` for each position below `len`.
    #[inline(always)]
    pub fn of(&mut self, len: usize, mut step: impl FnMut(usize) -> T) -> &mut [T] {
        let slots = &mut self.0[..len];
        for (at, slot) in slots.iter_mut().enumerate() {
            slot.write(step(at));
        }
        // Without `black_box` the compiler merges the passes, and then moves single values between
        // vector and scalar registers.
        // SAFETY: the loop has initialized the first `len` slots.
        unsafe { std::slice::from_raw_parts_mut(black_box(slots.as_mut_ptr()).cast(), len) }
    }
}
