//! Asking the CPU to load memory before it is needed.
#![allow(unsafe_code)]

/// The cache into which memory is loaded ahead of its use.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Prefetch {
    None,
    L1,
    /// The L2 cache keeps more misses in flight than the L1 cache does.
    L2,
}

impl Prefetch {
    pub const ALL: [Prefetch; 3] = [Prefetch::None, Prefetch::L1, Prefetch::L2];

    /// Hints that `address` is about to be read.
    #[inline(always)]
    pub fn fetch<T>(self, address: *const T) {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: a prefetch reads nothing and cannot fault.
        unsafe {
            use std::arch::x86_64::{_MM_HINT_T0, _MM_HINT_T1, _mm_prefetch};
            match self {
                Prefetch::None => {}
                Prefetch::L1 => _mm_prefetch::<_MM_HINT_T0>(address.cast()),
                Prefetch::L2 => _mm_prefetch::<_MM_HINT_T1>(address.cast()),
            }
        }
        #[cfg(not(target_arch = "x86_64"))]
        let _ = address;
    }
}

/// Hints that `address` is about to be read, and has it loaded into the L2 cache.
#[inline(always)]
pub fn prefetch<T>(address: *const T) {
    Prefetch::L2.fetch(address);
}
