//! What stands between this host and a good run, and the command that fixes each thing.
//!
//! `concise doctor` prints all of it. A forwarder that fails to start prints the problems, since DPDK's
//! own account seldom names the cause.

mod machine;
mod nic;
#[cfg(test)]
mod tests;

use std::fmt;
use std::path::{Path, PathBuf};

use rustix::process::{Resource, getrlimit};
use rustix::thread::CapabilitySet;
use serde::Serialize;

/// What a run asks of the host.
#[derive(Default)]
pub struct Wants<'a> {
    pub pci: Vec<&'a str>,
    pub interfaces: Vec<&'a str>,
    pub taps: bool,
    /// DPDK's drivers, as in `net_vhost`.
    pub drivers: Vec<&'a str>,
    pub megabytes: usize,
    /// Whether those must be hugepages.
    pub huge: bool,
    pub lcores: &'a [usize],
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Grade {
    Ok,
    /// It would run, but could run better.
    Advice,
    Problem,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub grade: Grade,
    pub topic: &'static str,
    pub says: String,
    /// A line of shell.
    pub fix: Option<String>,
}

pub struct Host {
    /// Where /sys, /proc and /dev are.
    root: PathBuf,
    capabilities: CapabilitySet,
    /// In bytes, if there is a limit.
    memlock: Option<u64>,
}

impl Host {
    pub fn this() -> Host {
        let capabilities = rustix::thread::capabilities(None);
        Host {
            root: "/".into(),
            capabilities: capabilities.map_or(CapabilitySet::empty(), |sets| sets.effective),
            memlock: getrlimit(Resource::Memlock).current,
        }
    }

    pub fn examine(&self, wants: &Wants) -> Vec<Finding> {
        let mut findings = vec![self.cpu(), self.hugepages(wants), self.drivers(wants)];
        findings.extend(self.transparent_hugepages());
        findings.extend(self.kernel_ports(wants));
        findings.extend([self.iommu(), self.memlock(wants)]);
        match wants.pci[..] {
            [] => findings.extend(self.nics()),
            _ => findings.extend(wants.pci.iter().flat_map(|address| self.nic(address, wants))),
        }
        findings
    }

    /// `error`, after whatever would have stopped this run.
    pub fn explain(&self, wants: &Wants, error: anyhow::Error) -> anyhow::Error {
        let problems =
            self.examine(wants).into_iter().filter(|found| found.grade == Grade::Problem);
        let lines: String = problems.map(|problem| format!("{problem}\n")).collect();
        if lines.is_empty() { error } else { anyhow::anyhow!("{lines}({error:#})") }
    }

    fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        self.root.join(path.as_ref().strip_prefix("/").unwrap_or(path.as_ref()))
    }

    /// A small file's text, or nothing.
    fn read(&self, path: impl AsRef<Path>) -> String {
        std::fs::read_to_string(self.path(path)).unwrap_or_default().trim().into()
    }

    /// The names in a folder, in order.
    fn list(&self, path: impl AsRef<Path>) -> Vec<String> {
        let entries = std::fs::read_dir(self.path(path)).into_iter().flatten().flatten();
        let mut names: Vec<_> =
            entries.filter_map(|entry| entry.file_name().into_string().ok()).collect();
        names.sort();
        names
    }

    fn can(&self, capability: CapabilitySet) -> bool {
        self.capabilities.contains(capability)
    }
}

impl Grade {
    pub fn word(self) -> &'static str {
        match self {
            Grade::Ok => "ok",
            Grade::Advice => "advice",
            Grade::Problem => "problem",
        }
    }

    pub fn of(self, topic: &'static str, says: impl Into<String>) -> Finding {
        Finding { grade: self, topic, says: says.into(), fix: None }
    }
}

impl Finding {
    fn fix(self, command: impl Into<String>) -> Finding {
        Finding { fix: Some(command.into()), ..self }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.says)?;
        self.fix.iter().try_for_each(|fix| write!(f, "; run `{fix}`"))
    }
}
