//! Zeroed memory in huge pages, for arrays that are read at random. In such an array a TLB miss
//! costs as much as the read.

use std::alloc::{Layout, handle_alloc_error};
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut, Range};

use bytemuck::Pod;
use memmap2::MmapMut;

const HUGE_PAGE: usize = 2 << 20;

/// Maps `len` zeroed bytes, and returns the mapping and their range within it. The kernel is asked
/// for as many huge pages as the bytes fill completely. The remainder stays in small pages, so the
/// memory in use is not rounded up to a huge page.
pub fn map(len: usize) -> (MmapMut, Range<usize>) {
    let slack = if len >= HUGE_PAGE { HUGE_PAGE } else { 1 };
    let Ok(map) = MmapMut::map_anon(len + slack) else {
        handle_alloc_error(Layout::array::<u8>(len).expect("arrays have 32-bit indexes"))
    };
    let start = map.as_ptr().align_offset(slack);
    #[cfg(target_os = "linux")]
    if len >= HUGE_PAGE {
        // A kernel without transparent huge pages refuses, and the array then uses small pages.
        let _ = map.advise_range(memmap2::Advice::HugePage, start, len - len % HUGE_PAGE);
    }
    (map, start..start + len)
}

/// An array of a fixed length, in memory from [`map`].
pub struct Pages<T> {
    map: MmapMut,
    bytes: Range<usize>,
    item: PhantomData<T>,
}

impl<T: Pod> Pages<T> {
    pub fn zeroed(len: usize) -> Self {
        let (map, bytes) = map(len * size_of::<T>());
        Pages { map, bytes, item: PhantomData }
    }
}

impl<T: Pod> Deref for Pages<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        bytemuck::cast_slice(&self.map[self.bytes.clone()])
    }
}

impl<T: Pod> DerefMut for Pages<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        bytemuck::cast_slice_mut(&mut self.map[self.bytes.clone()])
    }
}
