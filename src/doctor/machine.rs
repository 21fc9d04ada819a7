//! The checks of the CPU, the memory, DPDK's drivers and the permission to open kernel interfaces.

use dataplane::port::linux::Interface;
use dataplane::port::{Requirements, sharing_warnings};
use model::text::count;
use rustix::thread::CapabilitySet;

use super::finding::Grade::{Advice, Ok, Problem};
use super::finding::{Finding, Grade};
use super::host::Host;

/// The file that reserves 2 MB hugepages. `vm.nr_hugepages` would reserve pages of the default
/// size, which may be 1 GB.
const RESERVE: &str = "/sys/kernel/mm/hugepages/hugepages-2048kB/nr_hugepages";

/// Returns the folder in which the EAL looks for its drivers.
pub(super) fn drivers_folder() -> &'static str {
    dpdk_sys::RTE_EAL_PMD_PATH.to_str().unwrap_or_default()
}

/// Returns the command that gives this binary the file `capabilities`.
fn grant(capabilities: &str) -> String {
    let binary = std::env::current_exe().unwrap_or("concise".into());
    format!("sudo setcap {capabilities}=ep {}", binary.display())
}

impl Host {
    pub(super) fn cpu(&self) -> Finding {
        let info = self.read("/proc/cpuinfo");
        let has = |flag| info.split_whitespace().any(|word| word == flag);
        let cpus = info.lines().filter(|line| line.starts_with("processor")).count();
        let found = |grade: Grade, says| grade.of("cpu", format!("{}, {says}", count(cpus, "CPU")));
        match () {
            _ if !cfg!(target_arch = "x86_64") => {
                found(Advice, "not x86-64, so lookups use the slower portable code")
            }
            _ if !has("sse4_2") => {
                found(Problem, "without the SSE4.2 that DPDK needs; give a guest `-cpu host`")
            }
            _ if !has("avx2") => {
                found(Advice, "without AVX2, so lookups are slower; give a guest `-cpu host`")
            }
            _ if cpus < 2 => found(
                Advice,
                "so the lcore shares its CPU with every other thread; two CPUs are better",
            ),
            _ if has("avx512vbmi") && has("vpclmulqdq") => found(Ok, "with AVX-512"),
            _ => found(Ok, "with AVX2"),
        }
    }

    pub(super) fn hugepages(&self, requirements: &Requirements) -> Finding {
        let (free, needed) = (dpdk::free_huge_megabytes(&self.root), requirements.megabytes);
        if free >= needed {
            return Ok.of("hugepages", format!("{free} MB are free, and {needed} MB will do"));
        }
        let (grade, why) = match requirements.huge {
            true => (Problem, "this run needs"),
            false => (Advice, "this run can do without them, though a NIC cannot; it would use"),
        };
        let reserved = self.read(RESERVE).parse().unwrap_or(0);
        let pages = reserved + (needed - free).div_ceil(2).next_multiple_of(128);
        grade
            .of("hugepages", format!("{free} MB of hugepages are free, and {why} {needed} MB"))
            .fix(format!("echo {pages} | sudo tee {RESERVE}"))
    }

    pub(super) fn transparent_hugepages(&self) -> Option<Finding> {
        let path = "/sys/kernel/mm/transparent_hugepage/enabled";
        self.read(path).contains("[never]").then(|| {
            Advice
                .of("hugepages", "transparent huge pages are off, which slows a large table")
                .fix(format!("echo madvise | sudo tee {path}"))
        })
    }

    pub(super) fn drivers(&self, requirements: &Requirements) -> Finding {
        let files = self.list(drivers_folder());
        let of_nics = requirements.pci.iter().filter_map(|address| self.dpdk_driver(address));
        for driver in requirements.drivers.iter().copied().chain(of_nics).chain(["mempool_ring"]) {
            if !files.iter().any(|file| file.starts_with(&format!("librte_{driver}.so"))) {
                return Problem
                    .of("drivers", format!("DPDK's {driver} driver is not in {}", drivers_folder()))
                    .fix(format!(
                        "sudo apt install '^librte-{}[0-9]+$'",
                        driver.replace('_', "-")
                    ));
            }
        }
        let nets = files.iter().filter(|file| file.starts_with("librte_net_"));
        let mut nets: Vec<_> = nets.filter_map(|file| file.split('.').next()).collect();
        nets.dedup();
        Ok.of(
            "drivers",
            format!("{} has {}", env!("CONCISE_DPDK"), count(nets.len(), "network driver")),
        )
    }

    pub(super) fn kernel_ports(&self, requirements: &Requirements) -> Vec<Finding> {
        let mut findings = Vec::new();
        for name in &requirements.interfaces {
            findings
                .extend(sharing_warnings(name).into_iter().map(|says| Advice.of("sharing", says)));
            if Interface::named(name).is_err() {
                findings.push(
                    Problem
                        .of("interface", format!("there is no interface `{name}`"))
                        .fix("ip link"),
                );
            }
        }
        if requirements.taps && !self.path("/dev/net/tun").exists() {
            findings
                .push(Problem.of("interface", "there is no /dev/net/tun").fix("sudo modprobe tun"));
        }
        let (raw, admin) = (self.can(CapabilitySet::NET_RAW), self.can(CapabilitySet::NET_ADMIN));
        let is_barred = !raw && !requirements.interfaces.is_empty() || !admin && requirements.taps;
        findings.push(match raw && admin {
            true => Ok.of("permissions", "this user may open iface: and tap: ports"),
            false => if is_barred { Problem } else { Advice }
                .of(
                    "permissions",
                    "iface: ports need root or CAP_NET_RAW, and tap: ports need CAP_NET_ADMIN",
                )
                .fix(grant("cap_net_raw,cap_net_admin")),
        });
        findings
    }

    pub(super) fn memlock(&self, requirements: &Requirements) -> Finding {
        let limit = self.memlock.filter(|_| !self.can(CapabilitySet::IPC_LOCK));
        let Some(megabytes) =
            limit.map(|bytes| bytes >> 20).filter(|&limit| limit < requirements.megabytes as u64)
        else {
            return Ok
                .of("memlock", "the limit on locked memory is high enough for a NIC's buffers");
        };
        let uses_vfio = requirements.pci.iter().any(|address| self.driver(address) == "vfio-pci");
        let says = format!(
            "vfio-pci locks {} MB, and the limit is {megabytes} MB",
            requirements.megabytes
        );
        if uses_vfio { Problem } else { Advice }
            .of("memlock", says)
            .fix("sudo prlimit --memlock=unlimited --pid $$")
    }
}
