//! Ethernet devices that DPDK drives.

use std::collections::BTreeSet;
use std::ffi::CString;
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result};
use dpdk_sys as sys;
use frame::BURST;
use frame::Mac;

use crate::logging::check;
use crate::mbuf::{Mbuf, Pool};

/// How many queues to set up, and whether to spread frames over them by RSS.
#[derive(Clone, Copy)]
pub struct Queues {
    pub rx: u16,
    pub tx: u16,
    pub rss: bool,
}

/// The ports that have a [`Device`]. A second one would close the port under the first one's
/// queues.
static OPEN: Mutex<BTreeSet<u16>> = Mutex::new(BTreeSet::new());

/// An Ethernet device. It is closed once it and all its queues are dropped, and it keeps its pool
/// alive until then.
pub struct Device {
    pub(crate) id: u16,
    pub(crate) pool: Arc<Pool>,
    /// Whether the device was prepared by [`Device::for_guests`].
    pub(crate) is_vhost: bool,
    /// Serializes the reads of link state and statistics, because DPDK's control calls on one port
    /// are not thread-safe.
    control_lock: Mutex<()>,
}

impl Device {
    /// The most devices that this build of DPDK supports.
    pub const MAX_COUNT: usize = sys::RTE_MAX_ETHPORTS as usize;

    /// The number of descriptors in each queue.
    pub const RING: usize = 1024;

    /// Opens the device that `arguments` gives: its name, followed by any options. The device is
    /// probed unless the EAL has already probed it.
    pub fn open(arguments: &str, pool: &Arc<Pool>) -> Result<Device> {
        crate::logging::take_errors();
        let name = CString::new(arguments.split(',').next().unwrap_or_default())?;
        let arguments = CString::new(arguments)?;
        let (mut id, mut open) = (0, OPEN.lock().expect("no holder panics"));
        // SAFETY: the pool keeps the EAL running, and the strings are only read.
        unsafe {
            if sys::shim_port_find(name.as_ptr(), arguments.as_ptr(), &mut id) != 0 {
                check(sys::rte_dev_probe(arguments.as_ptr()))?;
                check(sys::shim_port_find(name.as_ptr(), arguments.as_ptr(), &mut id))?;
            }
            anyhow::ensure!(
                !open.contains(&id) && !sys::shim_port_is_bonded(id),
                "its device already belongs to another port"
            );
            check(sys::shim_events_watch(id))?;
        }
        open.insert(id);
        Ok(Device { id, pool: pool.clone(), is_vhost: false, control_lock: Mutex::new(()) })
    }

    fn info(&self) -> Result<sys::shim_port_info> {
        let mut info = sys::shim_port_info::default();
        // SAFETY: `self.id` is a valid port until `self` is dropped.
        check(unsafe { sys::shim_port_info(self.id, &mut info) })?;
        Ok(info)
    }

    /// Returns the most queues that the device offers, and whether it supports RSS.
    pub fn max_queues(&self) -> Result<Queues> {
        let info = self.info()?;
        Ok(Queues { rx: info.max_rx_queues, tx: info.max_tx_queues, rss: info.rss })
    }

    pub fn mac(&self) -> Result<Mac> {
        Ok(Mac(self.info()?.mac))
    }

    pub fn mtu(&self) -> Result<usize> {
        Ok(self.info()?.mtu.into())
    }

    /// Starts the device with the first of `choices` that it accepts.
    pub fn start(
        self,
        choices: &[Queues],
        mtu: Option<u16>,
    ) -> Result<(Arc<Device>, Vec<RxQueue>, Vec<TxQueue>)> {
        let mut accepted = Err(anyhow::anyhow!("no set of queues was given"));
        for &Queues { rx, tx, rss } in choices {
            let (descriptors, mtu) = (Self::RING as u16, mtu.unwrap_or(0));
            let config = sys::shim_port_config {
                rx_queues: rx,
                tx_queues: tx,
                descriptors,
                mtu,
                rss,
                vhost: self.is_vhost,
            };
            // SAFETY: `self.id` is a valid port, and it is not started, because only this method
            // starts it.
            accepted =
                check(unsafe { sys::shim_port_configure(self.id, &config) }).map(|()| config);
            if accepted.is_ok() {
                break;
            }
        }
        let config = accepted.context("the device refuses its queues or its MTU")?;
        // SAFETY: the device is configured, and `self` keeps the pool alive until it is closed.
        check(unsafe { sys::shim_port_start(self.id, &config, self.pool.raw()) })
            .context("the device did not start")?;

        let device = Arc::new(self);
        let rx = (0..config.rx_queues).map(|id| RxQueue { device: device.clone(), id }).collect();
        let tx = (0..config.tx_queues).map(|id| TxQueue { device: device.clone(), id }).collect();
        Ok((device, rx, tx))
    }

    pub fn set_promiscuous(&self) -> Result<()> {
        // SAFETY: `self.id` is a valid port until `self` is dropped.
        check(unsafe { sys::shim_port_promiscuous(self.id) })
    }

    pub fn link_up(&self) -> bool {
        let _guard = self.control_lock.lock();
        // SAFETY: `self.id` is a valid port until `self` is dropped.
        unsafe { sys::shim_port_link_up(self.id) }
    }

    /// Why the device must be closed and opened again, if it must.
    pub fn failure(&self) -> Option<&'static str> {
        // SAFETY: `self.id` is a valid port, and the call only reads an atomic.
        match unsafe { sys::shim_events_last(self.id) } {
            sys::SHIM_EVENT_RESET => Some("its device asks to be reset"),
            sys::SHIM_EVENT_REMOVED => Some("its device was removed"),
            _ => None,
        }
    }

    /// Returns how many frames the device lost before they were received.
    pub fn missed(&self) -> u64 {
        let _guard = self.control_lock.lock();
        // SAFETY: `self.id` is a valid port until `self` is dropped.
        unsafe { sys::shim_port_missed(self.id) }
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        let mut open = OPEN.lock().expect("no holder panics");
        open.remove(&self.id);
        // SAFETY: this is the port's only `Device`, and every queue holds an `Arc` of it.
        if let Err(error) = check(unsafe { sys::shim_port_close(self.id) }) {
            log::warn!("a device did not close: {error}");
        }
    }
}

/// A receive queue. DPDK's queues are not thread-safe, so each has exactly one `RxQueue`, which is
/// used through `&mut`.
pub struct RxQueue {
    pub(crate) device: Arc<Device>,
    pub(crate) id: u16,
}

impl RxQueue {
    /// Appends at most one burst to `frames`, which must have spare capacity for a burst.
    #[inline]
    pub fn receive(&mut self, frames: &mut Vec<Mbuf>) {
        let spare = frames.spare_capacity_mut()[..BURST].as_mut_ptr();
        // SAFETY: `spare` has room for a burst, and the driver writes `count` mbufs there and gives
        // up their ownership.
        unsafe {
            let count = sys::shim_receive(self.device.id, self.id, spare.cast(), BURST as u16);
            frames.set_len(frames.len() + usize::from(count));
        }
    }
}

/// A transmit queue. DPDK's queues are not thread-safe, so each has exactly one `TxQueue`, which is
/// used through `&mut`.
pub struct TxQueue {
    pub(crate) device: Arc<Device>,
    pub(crate) id: u16,
}

impl TxQueue {
    /// Sends from the front of `frames`, and leaves the frames that the device has no room for.
    #[inline]
    pub fn transmit(&mut self, frames: &mut Vec<Mbuf>) {
        let (first, count) = (frames.as_mut_ptr(), frames.len().min(u16::MAX.into()));
        // SAFETY: the driver takes ownership of the first `sent` mbufs, and the vector forgets
        // exactly those mbufs.
        unsafe {
            let sent = usize::from(sys::shim_transmit(
                self.device.id,
                self.id,
                first.cast(),
                count as u16,
            ));
            let left = frames.len() - sent;
            if left > 0 {
                first.copy_from(first.add(sent), left);
            }
            frames.set_len(left);
        }
    }
}
