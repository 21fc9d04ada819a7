//! Which CPUs the lcores run on.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::str::FromStr;

use anyhow::{Context, Error, Result, bail};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// `--lcores`: CPUs and ranges of them, such as `1,4-7`. A CPU named twice gets two lcores.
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
                .context("write CPUs like 1,4-7")?;
            cpus.extend(first..=last);
        }
        Ok(CpuList(cpus))
    }
}

pub struct Cpus {
    pub lcores: Vec<usize>,
    allowed: Vec<usize>,
    /// Names that tell other instances which CPUs are taken, and vanish with the process.
    _claims: Vec<UnixDatagram>,
}

fn claim(cpu: usize) -> Option<UnixDatagram> {
    UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(format!("concise/cpu/{cpu}")).ok()?)
        .ok()
}

impl Cpus {
    /// Those `asked` for, or else the last one that no other instance polls on.
    pub fn choose(asked: Option<&CpuList>) -> Result<Cpus> {
        let set = sched_getaffinity(None)?;
        let allowed: Vec<_> = (0..CpuSet::MAX_CPU).filter(|&cpu| set.is_set(cpu)).collect();
        let (lcores, claims) = if let Some(CpuList(cpus)) = asked {
            // An isolated CPU is outside the default set, but can be had for the asking.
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

    /// Keeps the calling thread, and those it starts, off the lcores' CPUs if there is another.
    pub fn keep_off(&self) -> Result<()> {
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
