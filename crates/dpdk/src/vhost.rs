//! The calls that only a device of DPDK's vhost driver has.

use std::os::fd::BorrowedFd;

use anyhow::{Context, Result};
use dpdk_sys as sys;
use frame::Frame;

use crate::device::{Device, RxQueue, TxQueue};
use crate::logging::check;
use crate::mbuf::Mbuf;

impl Device {
    /// Prepares a vhost device before it starts. It then leaves its guest's checksums unfinished,
    /// and can wake a thread that sleeps.
    pub fn for_guests(mut self) -> Result<Device> {
        self.is_vhost = true;
        // Before DPDK 24.11.5, a thread of this driver keeps reading memory that the EAL's cleanup
        // frees. Leaking a reference keeps the EAL alive, so the cleanup never runs.
        std::mem::forget(self.pool.eal().clone());
        self.watch_guests().map(|()| self)
    }

    /// Follows the offloads of each guest that connects. Call this again once the device has
    /// started, for a guest that connected before that.
    pub fn watch_guests(&self) -> Result<()> {
        // SAFETY: `self.id` is a valid port. The shim refuses one that another driver has.
        check(unsafe { sys::shim_vhost_watch(self.id) })
            .context("cannot follow the guest's offloads")
    }

    /// How many pairs of queues the guest of a vhost device has.
    #[inline]
    pub fn guest_queues(&self) -> usize {
        // SAFETY: `self.id` is a valid port, and the call only reads an atomic.
        unsafe { sys::shim_vhost_queue_pairs(self.id) as usize }
    }

    /// Whether this is a vhost device whose guest accepts large TCP frames.
    pub fn guest_takes_tso(&self) -> bool {
        // SAFETY: `self.id` is a valid port, and the call only reads an atomic.
        self.is_vhost && unsafe { sys::shim_vhost_takes_tso(self.id) }
    }
}

impl RxQueue {
    /// The descriptor that a guest signals while notifications are on.
    pub fn notification_fd(&self) -> Option<BorrowedFd<'_>> {
        // SAFETY: the queue is valid. The driver keeps the descriptor open until the device stops,
        // which `self.device` prevents.
        unsafe {
            let fd = sys::rte_eth_dev_rx_intr_ctl_q_get_fd(self.device.id, self.id);
            (fd >= 0).then(|| BorrowedFd::borrow_raw(fd))
        }
    }

    pub fn set_notifications(&mut self, on: bool) {
        assert!(self.device.is_vhost);
        // SAFETY: the queue is valid, and belongs to a device that the shim watches.
        unsafe { sys::shim_vhost_notify(self.device.id, self.id, on) }
    }
}

impl TxQueue {
    /// Sends a large TCP frame whole to a guest that takes it, or gives the frame back.
    pub fn transmit_large(&mut self, frame: Mbuf) -> Result<(), Mbuf> {
        assert!(self.device.is_vhost && frame.tso().is_some());
        let (port, pool) = (self.device.id, self.device.pool.raw());
        // SAFETY: the queue and the pool are valid, and the mbuf has the offload fields of a large
        // frame. If the call takes the mbuf over, it is forgotten here.
        match unsafe { sys::shim_vhost_send_large(port, self.id, frame.raw(), pool) } {
            true => {
                std::mem::forget(frame);
                Ok(())
            }
            false => Err(frame),
        }
    }
}
