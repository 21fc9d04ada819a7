//! DPDK's own tables, keyed by MAC address, which `concise bench` compares with Othello.

use std::ptr::NonNull;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use dpdk_sys as sys;

use crate::eal::Eal;
use crate::logging::last_failure;

/// `rte_hash`, a cuckoo table.
pub struct Cuckoo {
    raw: NonNull<sys::rte_hash>,
    pub bytes: usize,
    _eal: Arc<Eal>,
}

/// `rte_efd`, which implements the structure that the Othello paper calls SetSep.
pub struct Efd {
    raw: NonNull<sys::rte_efd_table>,
    _eal: Arc<Eal>,
}

// SAFETY: an `rte_hash` is not tied to the thread that created it.
unsafe impl Send for Cuckoo {}
// SAFETY: only `new` writes the `rte_hash`, and lookups only read it.
unsafe impl Sync for Cuckoo {}
// SAFETY: only `new` writes the `rte_efd`, and lookups only read it.
unsafe impl Sync for Efd {}

impl Cuckoo {
    pub fn new<'a>(
        eal: &Arc<Eal>,
        len: usize,
        entries: impl Iterator<Item = (&'a [u8; 6], u8)>,
    ) -> Result<Self> {
        // SAFETY: `eal` proves that the EAL is running.
        let (before, raw, after) = unsafe {
            (sys::peer_heap_bytes(), sys::peer_hash_create(len as u32), sys::peer_heap_bytes())
        };
        let raw = NonNull::new(raw).ok_or_else(last_failure).context("cannot make an rte_hash")?;
        let table = Cuckoo { raw, bytes: after - before, _eal: eal.clone() };
        for (name, value) in entries {
            // SAFETY: `name` has the table's key length of 6 bytes, and DPDK stores the data
            // without dereferencing it.
            let code = unsafe {
                sys::rte_hash_add_key_data(
                    raw.as_ptr(),
                    name.as_ptr().cast(),
                    usize::from(value) as _,
                )
            };
            ensure!(code == 0, "the rte_hash is full");
        }
        Ok(table)
    }

    /// Looks up 1 to 64 names. For an unknown name, the entry of `values` is left unchanged.
    #[inline]
    pub fn look_up(&self, names: &[[u8; 6]], values: &mut [usize]) {
        assert!((1..=values.len().min(64)).contains(&names.len()));
        // SAFETY: the assertion keeps `names` within DPDK's bulk limit, and `values` has room for
        // every name.
        unsafe {
            sys::peer_hash_look_up(
                self.raw.as_ptr(),
                names.as_ptr().cast(),
                names.len() as u32,
                values.as_mut_ptr().cast(),
            )
        }
    }
}

impl Drop for Cuckoo {
    fn drop(&mut self) {
        // SAFETY: `self` owns the table, and `_eal` keeps the EAL running.
        unsafe { sys::rte_hash_free(self.raw.as_ptr()) }
    }
}

impl Efd {
    pub fn new<'a>(
        eal: &Arc<Eal>,
        len: usize,
        entries: impl Iterator<Item = (&'a [u8; 6], u8)>,
    ) -> Result<Self> {
        // SAFETY: `eal` proves that the EAL is running.
        let raw =
            NonNull::new(unsafe { sys::peer_efd_create(len as u32) }).ok_or_else(last_failure);
        let table = Efd { raw: raw.context("cannot make an rte_efd")?, _eal: eal.clone() };
        for (name, value) in entries {
            // SAFETY: `name` has the table's key length of 6 bytes.
            let added = unsafe { sys::peer_efd_add(table.raw.as_ptr(), name.as_ptr(), value) };
            ensure!(added, "the rte_efd is full");
        }
        Ok(table)
    }

    /// Looks up at most 32 names.
    #[inline]
    pub fn look_up(&self, names: &[[u8; 6]], values: &mut [u8]) {
        assert!(names.len() <= values.len().min(32));
        // SAFETY: the assertion keeps `names` within DPDK's burst limit, and `values` has room for
        // every name.
        unsafe {
            sys::peer_efd_look_up(
                self.raw.as_ptr(),
                names.as_ptr().cast(),
                names.len() as u32,
                values.as_mut_ptr(),
            )
        }
    }
}

impl Drop for Efd {
    fn drop(&mut self) {
        // SAFETY: `self` owns the table, and `_eal` keeps the EAL running.
        unsafe { sys::rte_efd_free(self.raw.as_ptr()) }
    }
}
