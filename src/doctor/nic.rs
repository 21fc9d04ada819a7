//! The checks of PCI network devices: their kernel drivers, IOMMU groups, permissions and NUMA
//! nodes.

use std::path::PathBuf;

use dataplane::port::Requirements;
use rustix::fs::{Access, access};
use rustix::thread::CapabilitySet;

use super::finding::Finding;
use super::finding::Grade::{Advice, Ok, Problem};
use super::host::Host;

const DEVICES: &str = "/sys/bus/pci/devices";
const GROUPS: &str = "/sys/kernel/iommu_groups";
const NO_IOMMU: &str = "/sys/module/vfio/parameters/enable_unsafe_noiommu_mode";

/// The kernel drivers that hand a device to DPDK, or share the device with DPDK.
const USABLE: &[&str] =
    &["vfio-pci", "uio_pci_generic", "igb_uio", "mlx4_core", "mlx5_core", "mana"];

/// The kernel drivers that other devices in a NIC's IOMMU group may be bound to. The empty name
/// stands for no driver.
const HARMLESS: &[&str] = &["", "vfio-pci", "pci-stub", "pcieport"];

impl Host {
    pub(super) fn device(address: &str, file: &str) -> PathBuf {
        [DEVICES, address, file].iter().collect()
    }

    /// Returns the file name that a device's symbolic link points to, or an empty string if there
    /// is no such link.
    fn link(&self, address: &str, link: &str) -> String {
        let target = self.path(Host::device(address, link)).read_link().unwrap_or_default();
        target.file_name().unwrap_or_default().to_string_lossy().into()
    }

    pub(super) fn driver(&self, address: &str) -> String {
        self.link(address, "driver")
    }

    /// Whether an IOMMU is on. VFIO without one makes groups too, and names them.
    fn has_iommu(&self) -> bool {
        let is_real =
            |group: &String| self.read(format!("{GROUPS}/{group}/name")) != "vfio-noiommu";
        self.list(GROUPS).iter().any(is_real)
    }

    fn bind(&self, address: &str) -> String {
        let (driver, then) = match (self.has_iommu(), self.needs_vfio(address)) {
            (true, _) => ("vfio-pci", String::new()),
            (false, true) => ("vfio-pci", format!(" && echo 1 | sudo tee {NO_IOMMU}")),
            (false, false) => ("uio_pci_generic", String::new()),
        };
        format!("sudo modprobe {driver}{then} && sudo dpdk-devbind.py --bind {driver} {address}")
    }

    pub(super) fn iommu(&self) -> Finding {
        if self.has_iommu() {
            return Ok.of("iommu", "the IOMMU is on, so NICs can use vfio-pci");
        }
        let says = "no IOMMU is on, so a NIC needs root, and uio_pci_generic or VFIO's no-IOMMU mode; if the machine has \
                    one, turn it on in the firmware, run this command and reboot";
        Advice.of("iommu", says).fix(
            "echo 'GRUB_CMDLINE_LINUX=\"$GRUB_CMDLINE_LINUX intel_iommu=on iommu=pt\"' \
             | sudo tee /etc/default/grub.d/iommu.cfg && sudo update-grub",
        )
    }

    /// Lists all network devices, for a user who has named no PCI port.
    pub(super) fn nics(&self) -> Vec<Finding> {
        let is_nic =
            |address: &String| self.read(Host::device(address, "class")).starts_with("0x02");
        let describe = |address: String| match &*self.driver(&address) {
            "" => Ok.of("nic", format!("{address} has no driver")),
            driver => Ok.of("nic", format!("{address} is bound to {driver}")),
        };
        self.list(DEVICES).into_iter().filter(is_nic).map(describe).collect()
    }

    /// Checks that a device exists, and is bound to a driver that lets DPDK use it.
    pub fn binding(&self, address: &str) -> Finding {
        let driver = self.driver(address);
        if !self.path(Host::device(address, "")).exists() {
            Problem
                .of("nic", format!("there is no PCI device {address}"))
                .fix("dpdk-devbind.py --status")
        } else if USABLE.contains(&&*driver) {
            Ok.of("nic", format!("{address} is bound to {driver}"))
        } else {
            let driver = if driver.is_empty() { "no driver" } else { &driver };
            Problem
                .of("nic", format!("{address} is bound to {driver}, not to DPDK"))
                .fix(self.bind(address))
        }
    }

    pub(super) fn nic(&self, address: &str, requirements: &Requirements) -> Vec<Finding> {
        let mut findings = vec![self.binding(address)];
        match &*self.driver(address) {
            "vfio-pci"
                if !self.has_iommu()
                    && !self.can(CapabilitySet::SYS_RAWIO | CapabilitySet::SYS_ADMIN) =>
            {
                let says = format!(
                    "{address} is on vfio-pci without an IOMMU, which needs CAP_SYS_RAWIO and CAP_SYS_ADMIN"
                );
                findings.push(Problem.of("permissions", says).fix("sudo -s"));
            }
            "uio_pci_generic" if self.needs_vfio(address) => {
                let says = format!(
                    "{address} is on uio_pci_generic, which lacks the interrupts that this NIC needs"
                );
                findings.push(Advice.of("nic", says).fix(self.bind(address)));
            }
            "vfio-pci" => findings.extend(self.vfio_group(address)),
            "uio_pci_generic" | "igb_uio" if !self.can(CapabilitySet::SYS_ADMIN) => {
                let says =
                    format!("{address} is on uio, whose physical addresses only root may learn");
                findings.push(Problem.of("permissions", says).fix("sudo -s"));
            }
            _ => {}
        }
        findings.extend(self.quirks(address));
        findings.extend(self.numa(address, requirements));
        findings
    }

    fn vfio_group(&self, address: &str) -> Vec<Finding> {
        let group = self.link(address, "iommu_group");
        let is_in_the_way = |other: &String| !HARMLESS.contains(&&*self.driver(other));
        let others = self
            .list(Host::device(address, "iommu_group/devices"))
            .into_iter()
            .filter(is_in_the_way);
        let mut findings = Vec::from_iter(others.map(|other| {
            let says =
                format!("{other} shares an IOMMU group with {address}, and the kernel holds it");
            Problem.of("iommu", says).fix(self.bind(&other))
        }));
        let file = format!("/dev/vfio/{}{group}", if self.has_iommu() { "" } else { "noiommu-" });
        if access(self.path(&file), Access::READ_OK | Access::WRITE_OK)
            == Err(rustix::io::Errno::ACCESS)
        {
            let says = format!("this user may not open {file}, for {address}");
            findings.push(Problem.of("permissions", says).fix(format!("sudo chown $USER {file}")));
        }
        findings
    }

    fn numa(&self, address: &str, requirements: &Requirements) -> Option<Finding> {
        let node: usize = self.read(Host::device(address, "numa_node")).parse().ok()?;
        let is_far = |cpu: &&usize| {
            !self.path(format!("/sys/devices/system/node/node{node}/cpu{cpu}")).exists()
        };
        let (far, near) = (
            requirements.lcores.iter().find(is_far)?,
            self.read(Host::device(address, "local_cpulist")),
        );
        let last = near.rsplit([',', '-']).next().unwrap_or_default();
        let says =
            format!("{address} is on NUMA node {node}, with CPUs {near}, but CPU {far} polls it");
        Some(Advice.of("numa", says).fix(format!("concise forward --lcores {last} …")))
    }
}
