//! Runs all the checks of a host.

use dataplane::port::Requirements;

use super::finding::{Finding, Grade};
use super::host::Host;

impl Host {
    pub fn examine(&self, requirements: &Requirements) -> Vec<Finding> {
        let mut findings =
            vec![self.cpu(), self.hugepages(requirements), self.drivers(requirements)];
        findings.extend(self.transparent_hugepages());
        findings.extend(self.kernel_ports(requirements));
        findings.extend([self.iommu(), self.memlock(requirements)]);
        match requirements.pci[..] {
            [] => findings.extend(self.nics()),
            _ => findings.extend(
                requirements.pci.iter().flat_map(|address| self.nic(address, requirements)),
            ),
        }
        findings
    }

    /// Returns `error`, preceded by the problems that the checks find for this run.
    pub fn explain(&self, requirements: &Requirements, error: anyhow::Error) -> anyhow::Error {
        let problems =
            self.examine(requirements).into_iter().filter(|found| found.grade == Grade::Problem);
        let lines: String = problems.map(|problem| format!("{problem}\n")).collect();
        if lines.is_empty() { error } else { anyhow::anyhow!("{lines}({error:#})") }
    }
}
