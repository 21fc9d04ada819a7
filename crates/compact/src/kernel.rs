//! The pilots and the cells, and the passes in which a batch of names reads them.
//!
//! A name's cell depends on its pilot. Within a pass no read depends on another, so the cache
//! misses of a whole batch overlap, first for the pilots and then for the cells. The passes are so
//! short that a prefetch gains nothing, even in a table that is far larger than the cache.

#![allow(unsafe_code)]

use std::array::from_fn;
use std::sync::atomic::Ordering::Release;
use std::sync::atomic::compiler_fence;

use othello::parts::atomic::AtomicU32;
use othello::parts::atomic::Ordering::Relaxed;
use othello::parts::{Cells, GROUP, GROUPS, Hash, Hashed, Kernel, Results, View};
use othello::{Answer, CellBits, Prefetch, with_bits};

use crate::shape::{Shape, mix, scale};

type Group = [u32; GROUP];

/// The reads of a batch are not checked, so the fields are private: `shape` is the size of the
/// others.
pub struct Arrays {
    shape: Shape,
    pilots: Cells,
    cells: Cells,
}

impl Arrays {
    pub fn new(
        shape: Shape,
        pilots: &[u8],
        bits: CellBits,
        fill: impl FnOnce(&mut [u8]),
    ) -> Arrays {
        assert!(shape.buckets > 0 && shape.cells > 0);
        let byte = CellBits::new(8).expect("a byte is a width");
        let pilots =
            Cells::new(shape.buckets as usize, byte, |bytes| bytes.copy_from_slice(pilots));
        Arrays { shape, pilots, cells: Cells::new(shape.cells as usize, bits, fill) }
    }

    #[inline(always)]
    pub fn shape(&self) -> Shape {
        self.shape
    }

    #[inline(always)]
    pub fn pilots(&self) -> &Cells {
        &self.pilots
    }

    #[inline(always)]
    pub fn cells(&self) -> &Cells {
        &self.cells
    }

    pub fn bytes(&self) -> usize {
        self.shape.buckets as usize + self.cells.bits().bytes(self.shape.cells as usize)
    }

    /// The contents of one name's cell.
    #[inline(always)]
    pub fn cell_of(&self, hash: Hash) -> u32 {
        // SAFETY: a name's bucket is below `shape.buckets`, which is the number of pilots.
        let pilot = unsafe { self.pilots.view::<8>().get(self.shape.bucket(hash) as usize) };
        self.cells.get(self.shape.cell(hash, pilot as u8) as usize)
    }

    /// Reads the pilots of the names that have the hashes `hashed`, and starts loading their cells.
    pub fn prefetch(&self, hashed: &[Hashed]) {
        let Shape { buckets, cells } = self.shape;
        let mut room = Results::<Group, GROUPS>::new();
        let pilots = room.of(hashed.len(), |at| hashed[at].a.map(|hash| scale(hash, buckets)));
        // SAFETY: `scale` gives indexes below the number of pilots.
        unsafe { read(self.pilots.view::<8>(), pilots) };
        with_bits!(self.cells.bits(), BITS => {
            let view = self.cells.view::<BITS>();
            for (pilots, hashed) in pilots.iter().zip(hashed) {
                for (&pilot, &hash) in pilots.iter().zip(&hashed.b) {
                    view.prefetch(Prefetch::L1, scale(mix(hash, pilot), cells) as usize);
                }
            }
        })
    }

    /// Answers the names that have the hashes `hashed`, and does not check for the writer.
    #[inline]
    pub fn look_up(
        &self,
        kernel: Kernel,
        hashed: &[Hashed],
        bound: &AtomicU32,
        answers: &mut [Answer],
    ) {
        with_bits!(self.cells.bits(), BITS => match kernel {
            // SAFETY: the CPU has AVX2.
            #[cfg(target_arch = "x86_64")]
            Kernel::X86(cpu) if cpu.has_avx2() => unsafe { self.passes_avx2::<BITS>(hashed, bound, answers) },
            _ => self.passes::<BITS>(|hashes, len| hashes.map(|hash| scale(hash, len)), hashed, bound, answers),
        })
    }

    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx2,bmi2")]
    fn passes_avx2<const BITS: u32>(
        &self,
        hashed: &[Hashed],
        bound: &AtomicU32,
        answers: &mut [Answer],
    ) {
        let scale =
            |hashes, len| bytemuck::cast(othello::parts::scale_avx2(bytemuck::cast(hashes), len));
        self.passes::<BITS>(scale, hashed, bound, answers);
    }

    /// `scale` does for a group what [`scale`] does for one hash.
    #[inline(always)]
    fn passes<const BITS: u32>(
        &self,
        scale: impl Fn(Group, u32) -> Group,
        hashed: &[Hashed],
        bound: &AtomicU32,
        answers: &mut [Answer],
    ) {
        let (Shape { buckets, cells }, mut room) = (self.shape, Results::<Group, GROUPS>::new());
        // Each name's word is in turn its bucket, its pilot, its cell's index and that cell's
        // contents.
        let words = room.of(hashed.len(), |at| scale(hashed[at].a, buckets));
        // SAFETY: `scale` gives indexes below the number of pilots.
        unsafe { read(self.pilots.view::<8>(), words) };
        for (words, hashed) in words.iter_mut().zip(hashed) {
            *words = scale(from_fn(|name| mix(hashed.b[name], words[name])), cells);
        }
        // SAFETY: `scale` gives indexes below the number of cells.
        unsafe { read(self.cells.view::<BITS>(), words) };

        let (bound, mask) = (bound.load(Relaxed), u32::MAX >> (32 - BITS));
        let answer = |words: &Group, Hashed { a, b }: &Hashed| -> [Answer; GROUP] {
            from_fn(|name| {
                Answer::new(
                    (words[name] ^ Hash { a: a[name], b: b[name] }.fingerprint()) & mask,
                    bound,
                )
            })
        };
        let (whole, rest) = answers.as_chunks_mut();
        for ((group, words), hashed) in whole.iter_mut().zip(&*words).zip(hashed) {
            *group = answer(words, hashed);
        }
        if !rest.is_empty() {
            let last = answer(&words[whole.len()], &hashed[whole.len()]);
            rest.iter_mut().zip(last).for_each(|(to, answer)| *to = answer);
        }
    }
}

/// Replaces each index with what `array` holds there.
///
/// # Safety
/// Every index is within `array`.
#[inline(always)]
unsafe fn read<const BITS: u32>(array: View<BITS>, groups: &mut [Group]) {
    for group in groups {
        for word in group {
            // SAFETY: the caller promises that the index is within the array.
            *word = unsafe { array.get(*word as usize) };
            // This emits nothing, but keeps the compiler from gathering the results in a vector.
            compiler_fence(Release);
        }
    }
}
