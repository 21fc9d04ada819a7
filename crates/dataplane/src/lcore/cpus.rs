//! Choosing the CPUs that the lcores run on, and pinning threads to CPUs.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::str::FromStr;

use anyhow::{Context, Error, Result, bail};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// The value of `--lcores`: CPUs and ranges of CPUs, such as `1,4-7`. A CPU that is listed twice
/// gets two lcores.
#[derive(Clone, Debug, PartialEq)]
pub struct CpuList(Vec<usize>);

impl FromStr for CpuList {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut cpus = Vec::new();
        for part in text.split(',') {
            let (first, last) = part.split_once('-').unwrap_or((part, part));
            let [first, last] = [first, last]
                .map(|cpu| cpu.trim().parse::<usize>().ok().filter(|&cpu| cpu < CpuSet::MAX_CPU));
            let (first, last) = first
                .zip(last)
                .filter(|(first, last)| first <= last)
                .context("write a list of CPUs and ranges, such as 1,4-7")?;
            cpus.extend(first..=last);
        }
        Ok(CpuList(cpus))
    }
}

pub struct Cpus {
    /// The CPU of each lcore.
    pub lcores: Vec<usize>,
    /// The CPUs in the affinity mask that the process started with.
    allowed: Vec<usize>,
    /// Abstract sockets whose names tell other instances which CPUs are taken. The kernel removes
    /// the names when the process ends.
    _claims: Vec<UnixDatagram>,
}

fn claim(cpu: usize) -> Option<UnixDatagram> {
    UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(format!("concise/cpu/{cpu}")).ok()?)
        .ok()
}

impl Cpus {
    /// Chooses the CPUs in `asked`. Without a list, chooses the highest allowed CPU that no other
    /// instance polls on, or a CPU picked by process id if all are taken.
    pub fn choose(asked: Option<&CpuList>) -> Result<Cpus> {
        let set = sched_getaffinity(None)?;
        let allowed: Vec<_> = (0..CpuSet::MAX_CPU).filter(|&cpu| set.is_set(cpu)).collect();
        let (lcores, claims) = if let Some(CpuList(cpus)) = asked {
            // An isolated CPU is outside the default mask, yet a thread can be pinned to it. So
            // each CPU is tested by pinning.
            let missing = cpus.iter().find(|&&cpu| pin(&[cpu]).is_err());
            sched_setaffinity(None, &set)?;
            if let Some(cpu) = missing {
                bail!("--lcores: there is no CPU {cpu} for this process; it runs on {allowed:?}");
            }
            (cpus.clone(), cpus.iter().filter_map(|&cpu| claim(cpu)).collect())
        } else {
            let free = allowed.iter().rev().find_map(|&cpu| Some((vec![cpu], vec![claim(cpu)?])));
            free.unwrap_or_else(|| {
                (vec![allowed[std::process::id() as usize % allowed.len()]], Vec::new())
            })
        };
        Ok(Cpus { lcores, allowed, _claims: claims })
    }

    /// Moves the calling thread, and the threads that it starts later, off the lcores' CPUs if the
    /// process has another CPU.
    pub fn leave_lcore_cpus(&self) -> Result<()> {
        let spare: Vec<_> =
            self.allowed.iter().copied().filter(|cpu| !self.lcores.contains(cpu)).collect();
        pin(if spare.is_empty() { &self.allowed } else { &spare })
    }
}

/// Confines the calling thread to `cpus`.
pub fn pin(cpus: &[usize]) -> Result<()> {
    let mut set = CpuSet::new();
    cpus.iter().for_each(|&cpu| set.set(cpu));
    Ok(sched_setaffinity(None, &set)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_hold_cpus_and_ranges() {
        assert_eq!("1,4-6,1".parse::<CpuList>().unwrap(), CpuList(vec![1, 4, 5, 6, 1]));
        for text in ["", "a", "3-1", "1,", "0-99999"] {
            assert!(text.parse::<CpuList>().is_err(), "{text}");
        }
    }
}
