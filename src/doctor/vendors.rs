//! The checks that depend on which NIC a PCI device is.

use super::finding::Finding;
use super::finding::Grade::{Advice, Problem};
use super::host::Host;

const INTEL: u32 = 0x8086;
const AMAZON: u32 = 0x1d0f;
const GOOGLE: u32 = 0x1ae0;
const MELLANOX: u32 = 0x15b3;

/// The places in which DPDK's ice driver looks for the NIC's parser firmware.
const ICE_FIRMWARE: [&str; 2] =
    ["/lib/firmware/intel/ice/ddp", "/lib/firmware/updates/intel/ice/ddp"];

/// DPDK's driver for a vendor's device, where that is known.
fn dpdk_driver(vendor: u32, device: u32) -> Option<&'static str> {
    Some(match (vendor, device) {
        (
            INTEL,
            0x1591..=0x1593 | 0x1599..=0x159b | 0x124c..=0x124f | 0x151d | 0x1888 | 0x188a..=0x189a,
        ) => "net_ice",
        (INTEL, 0x154c | 0x1889 | 0x37cd) => "net_iavf",
        (INTEL, 0x1572 | 0x1574 | 0x1580..=0x158b | 0x15ff | 0x37ce..=0x37d3) => "net_i40e",
        (INTEL, 0x15f2 | 0x15f3 | 0x125b | 0x125c) => "net_igc",
        (INTEL, 0x10ed | 0x10f8 | 0x10fb | 0x1515 | 0x1528 | 0x154d | 0x1563 | 0x1565) => {
            "net_ixgbe"
        }
        (INTEL, 0x100e | 0x10c9 | 0x10d3 | 0x1521 | 0x1533 | 0x1539) => "net_e1000",
        (MELLANOX, 0x1003 | 0x1004 | 0x1007) => "net_mlx4",
        (MELLANOX, _) => "net_mlx5",
        (AMAZON, _) => "net_ena",
        (GOOGLE, _) => "net_gve",
        (0x14e4, _) => "net_bnxt",
        (0x15ad, _) => "net_vmxnet3",
        (0x1af4, _) => "net_virtio",
        _ => return None,
    })
}

impl Host {
    pub(super) fn dpdk_driver(&self, address: &str) -> Option<&'static str> {
        let id = |file| {
            u32::from_str_radix(self.read(Host::device(address, file)).trim_start_matches("0x"), 16)
                .unwrap_or(0)
        };
        dpdk_driver(id("vendor"), id("device"))
    }

    fn is_virtual_function(&self, address: &str) -> bool {
        self.path(Host::device(address, "physfn")).exists()
            || self.dpdk_driver(address) == Some("net_iavf")
    }

    /// Whether uio_pci_generic cannot drive the device, because that needs legacy interrupts.
    pub(super) fn needs_vfio(&self, address: &str) -> bool {
        self.is_virtual_function(address)
            || matches!(self.dpdk_driver(address), Some("net_i40e" | "net_ena" | "net_gve"))
    }

    pub(super) fn quirks(&self, address: &str) -> Vec<Finding> {
        let (driver, mut findings) = (self.dpdk_driver(address), Vec::new());
        let has_firmware = |folder| {
            self.list(folder).iter().any(|file| file.starts_with("ice") && file.contains(".pkg"))
        };
        if driver == Some("net_ice") && !ICE_FIRMWARE.into_iter().any(has_firmware) {
            let says = format!("{address} needs its DDP firmware, ice.pkg, in {}", ICE_FIRMWARE[0]);
            findings.push(Problem.of("nic", says).fix(
                "sudo apt install firmware-intel-misc || sudo apt install firmware-misc-nonfree",
            ));
        }
        if self.is_virtual_function(address) {
            let says = format!(
                "{address} is a virtual function, which forwards other hosts' frames only if its host trusts it"
            );
            findings
                .push(Advice.of("nic", says).fix("sudo ip link set PF vf N trust on spoofchk off"));
        }
        if matches!(driver, Some("net_mlx4" | "net_mlx5")) {
            let interfaces = self.list(Host::device(address, "net")).join(", ");
            let says = format!(
                "{address} is shared with the kernel ({interfaces}), and a forwarder takes all its frames, SSH included"
            );
            findings.push(Advice.of("nic", says));
        }
        findings
    }
}
