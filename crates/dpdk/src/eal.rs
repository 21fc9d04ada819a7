use std::ffi::{CString, c_int};
use std::marker::PhantomData;
use std::sync::Arc;

use anyhow::{Context, Result};
use rustix::thread::{sched_getaffinity, sched_setaffinity};

use crate::hugepages::free_huge_megabytes;
use crate::logging::last_failure;
use crate::options::{EalOptions, LCORES, LOG};

/// DPDK's environment. Pools and devices hold it, so it is the last to go.
pub struct Eal {
    /// The CPUs of the lcores that the user's own EAL options named, if any did.
    pub cpus: Option<Vec<usize>>,
}

impl Eal {
    /// Starts DPDK, which works once in a process.
    pub fn start(needs: &EalOptions) -> Result<Arc<Eal>> {
        let (arguments, memory) = needs.arguments(free_huge_megabytes("/".as_ref()));
        log::debug!("EAL options: {}", arguments[1..].join(" "));
        crate::logging::capture(needs.gave(LOG));

        // The EAL may keep pointers into its arguments, so they are never freed.
        let arguments = arguments.into_iter().map(|text| Ok(CString::new(text)?.into_raw()));
        let mut arguments = arguments.collect::<Result<Vec<_>>>()?;
        let count = arguments.len() as c_int;
        arguments.push(std::ptr::null_mut());

        // The EAL pins its caller, and every thread started later would inherit that one CPU.
        let allowed = sched_getaffinity(None)?;
        // SAFETY: the arguments are `count` C strings and a null, and outlive the process.
        let init = || unsafe { dpdk_sys::rte_eal_init(count, arguments.leak().as_mut_ptr()) };
        let parsed = if needs.gave(&["-h", "--help"]) { init() } else { hushed(init)? };
        if parsed < 0 {
            return Err(last_failure()).context("DPDK did not start");
        }
        let eal = Eal { cpus: needs.gave(LCORES).then(lcore_cpus) };
        sched_setaffinity(None, &allowed)?;
        log::info!("{memory}");
        Ok(Arc::new(eal))
    }

    pub fn has_hugepages(&self) -> bool {
        // SAFETY: the EAL is running.
        unsafe { dpdk_sys::rte_eal_has_hugepages() != 0 }
    }

    /// Makes the calling thread an lcore, with its own cache of mbufs.
    pub fn register(&self) -> Result<Registration<'_>> {
        // SAFETY: the EAL is running.
        if unsafe { dpdk_sys::rte_thread_register() } < 0 {
            return Err(last_failure()).context("DPDK has no room for another lcore");
        }
        Ok(Registration(PhantomData))
    }
}

impl Drop for Eal {
    fn drop(&mut self) {
        // SAFETY: whatever uses DPDK holds or borrows `self`, and so is gone.
        unsafe { dpdk_sys::rte_eal_cleanup() };
    }
}

/// Ends a thread's time as an lcore when it is dropped, on that thread.
pub struct Registration<'a>(PhantomData<*const &'a Eal>);

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        // SAFETY: this is the thread that registered.
        unsafe { dpdk_sys::rte_thread_unregister() }
    }
}

/// Runs `work` without a stdout, to which the EAL prints pages of help after one wrong option.
fn hushed<T>(work: impl FnOnce() -> T) -> Result<T> {
    let stdout = rustix::io::fcntl_dupfd_cloexec(std::io::stdout(), 3)?;
    rustix::stdio::dup2_stdout(std::fs::File::create("/dev/null")?)?;
    let result = work();
    // SAFETY: a null stream means all of them.
    unsafe { libc::fflush(std::ptr::null_mut()) };
    rustix::stdio::dup2_stdout(stdout)?;
    Ok(result)
}

fn lcore_cpus() -> Vec<usize> {
    // SAFETY: the EAL is running; an id of -1 asks for the first.
    let next = |&lcore: &u32| Some(unsafe { dpdk_sys::rte_get_next_lcore(lcore, 0, 0) });
    std::iter::successors(next(&u32::MAX), next)
        .take_while(|&lcore| lcore < dpdk_sys::SHIM_MAX_LCORE)
        // SAFETY: the lcore exists.
        .filter_map(|lcore| unsafe { dpdk_sys::shim_lcore_cpu(lcore) }.try_into().ok())
        .collect()
}
