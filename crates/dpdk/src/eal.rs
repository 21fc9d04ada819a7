//! Starting and stopping DPDK's Environment Abstraction Layer (EAL), and registering lcores.

use std::ffi::{CString, c_int};
use std::marker::PhantomData;
use std::sync::Arc;

use anyhow::{Context, Result};
use rustix::thread::{sched_getaffinity, sched_setaffinity};

use crate::hugepages::free_huge_megabytes;
use crate::logging::{last_failure, reporting_exit};
use crate::options::{EalOptions, LCORES, LOG};

/// The running EAL. Pools and devices keep it alive, so it is dropped after all of them.
pub struct Eal {
    /// The CPUs of the lcores, if the user's own EAL options name them.
    pub cpus: Option<Vec<usize>>,
}

impl Eal {
    /// Starts DPDK. A process can start DPDK only once.
    pub fn start(options: &EalOptions) -> Result<Arc<Eal>> {
        let (mut arguments, memory) = options.arguments(free_huge_megabytes("/".as_ref()));
        // On Hyper-V and Azure, this driver takes over every interface without a route unless it is
        // told not to.
        if has_netvsc() && options.given.iter().all(|option| !option.contains("net_vdev_netvsc")) {
            arguments.insert(1, "--vdev=net_vdev_netvsc,ignore=1".into());
        }
        log::debug!("EAL options: {}", arguments[1..].join(" "));
        crate::logging::capture(options.user_gave(LOG));

        // The EAL may keep pointers into its arguments, so they are never freed.
        let arguments = arguments.into_iter().map(|text| Ok(CString::new(text)?.into_raw()));
        let mut arguments = arguments.collect::<Result<Vec<_>>>()?;
        let count = arguments.len() as c_int;
        arguments.push(std::ptr::null_mut());

        // The EAL pins its caller to one CPU, which every later thread would inherit. So the
        // affinity is saved here and restored afterwards.
        let allowed = sched_getaffinity(None)?;
        // SAFETY: the arguments are `count` C strings and a null pointer, and are never freed.
        let init = || unsafe { dpdk_sys::rte_eal_init(count, arguments.leak().as_mut_ptr()) };
        let parsed = if options.user_gave(&["-h", "--help"]) {
            init()
        } else {
            without_stdout(|| reporting_exit(init))?
        };
        if parsed < 0 {
            return Err(last_failure()).context("DPDK did not start");
        }
        let eal = Eal { cpus: options.user_gave(LCORES).then(lcore_cpus) };
        sched_setaffinity(None, &allowed)?;
        log::info!("{memory}");
        Ok(Arc::new(eal))
    }

    pub fn has_hugepages(&self) -> bool {
        // SAFETY: the EAL runs for as long as `self` exists.
        unsafe { dpdk_sys::rte_eal_has_hugepages() != 0 }
    }

    /// Lets the process survive the removal of a PCI device. Only the first call has an effect.
    pub fn watch_pci_devices(&self) -> Result<()> {
        // SAFETY: the EAL runs for as long as `self` exists.
        crate::logging::check(unsafe { dpdk_sys::shim_events_watch_pci() })
    }

    /// Runs the timers of the drivers whose devices this thread started. It must be the thread that
    /// started the EAL.
    pub fn run_timers(&self) {
        // SAFETY: the EAL runs for as long as `self` exists.
        unsafe { dpdk_sys::shim_events_run_timers() }
    }

    /// Makes the calling thread an lcore, with its own cache of mbufs.
    pub fn register(&self) -> Result<Registration<'_>> {
        // SAFETY: the EAL runs for as long as `self` exists.
        if unsafe { dpdk_sys::rte_thread_register() } < 0 {
            return Err(last_failure()).context("DPDK has no room for another lcore");
        }
        Ok(Registration(PhantomData))
    }
}

impl Drop for Eal {
    fn drop(&mut self) {
        // SAFETY: everything that uses DPDK holds or borrows `self`, so no user is left.
        unsafe { dpdk_sys::rte_eal_cleanup() };
    }
}

/// A thread's registration as an lcore. Dropping it unregisters the thread.
pub struct Registration<'a>(PhantomData<*const &'a Eal>);

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        // SAFETY: a `Registration` is not `Send`, so this is the thread that registered.
        unsafe { dpdk_sys::rte_thread_unregister() }
    }
}

/// Runs `work` with stdout sent to /dev/null. The EAL prints pages of help to stdout after one
/// wrong option.
fn without_stdout<T>(work: impl FnOnce() -> T) -> Result<T> {
    let stdout = rustix::io::fcntl_dupfd_cloexec(std::io::stdout(), 3)?;
    rustix::stdio::dup2_stdout(std::fs::File::create("/dev/null")?)?;
    let result = work();
    // SAFETY: `fflush` accepts a null pointer, and then flushes every stream.
    unsafe { libc::fflush(std::ptr::null_mut()) };
    rustix::stdio::dup2_stdout(stdout)?;
    Ok(result)
}

fn has_netvsc() -> bool {
    let drivers = std::fs::read_dir(dpdk_sys::RTE_EAL_PMD_PATH.to_str().unwrap_or_default());
    let mut drivers = drivers.into_iter().flatten().flatten();
    // SAFETY: `shim_is_hyperv` only asks the CPU, and needs no running EAL.
    (unsafe { dpdk_sys::shim_is_hyperv() })
        && drivers
            .any(|file| file.file_name().to_string_lossy().starts_with("librte_net_vdev_netvsc"))
}

fn lcore_cpus() -> Vec<usize> {
    // SAFETY: the caller has started the EAL. An id of `u32::MAX` asks for the first lcore.
    let next = |&lcore: &u32| Some(unsafe { dpdk_sys::rte_get_next_lcore(lcore, 0, 0) });
    std::iter::successors(next(&u32::MAX), next)
        .take_while(|&lcore| lcore < dpdk_sys::SHIM_MAX_LCORE)
        // SAFETY: DPDK returned this lcore id, and the id is below `RTE_MAX_LCORE`.
        .filter_map(|lcore| unsafe { dpdk_sys::shim_lcore_cpu(lcore) }.try_into().ok())
        .collect()
}
