//! Tests of the checks on fake hosts, which are folders of /sys and /proc files. `vm/run --check`
//! runs the checks on a real kernel.

use dataplane::port::Requirements;
use rustix::thread::CapabilitySet;

use super::finding::Grade;
use super::host::Host;
use super::machine::drivers_folder;

const NIC: &str = "0000:03:00.0";

struct FakeHost(tempfile::TempDir);

impl FakeHost {
    /// Makes a host on which every check passes for root.
    fn new() -> FakeHost {
        let host = FakeHost(tempfile::tempdir().unwrap());
        host.write("proc/cpuinfo", &"processor : 0\nflags : sse4_2 avx2\n".repeat(4));
        host.write("sys/kernel/mm/hugepages/hugepages-2048kB/free_hugepages", "64\n");
        host.write(&format!(".{}/librte_mempool_ring.so.23", drivers_folder()), "");
        host.write("sys/devices/system/node/node1/cpu3", "");
        host.write(&format!("sys/bus/pci/devices/{NIC}/numa_node"), "1\n");
        host.write(&format!("sys/bus/pci/devices/{NIC}/local_cpulist"), "2-3\n");
        host.plug(NIC, "vfio-pci");
        host
    }

    fn write(&self, path: &str, text: &str) {
        let path = self.0.path().join(path);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, text).unwrap();
    }

    fn plug(&self, address: &str, driver: &str) {
        self.write(&format!("sys/kernel/iommu_groups/7/devices/{address}"), "");
        self.write(&format!("sys/bus/pci/devices/{address}/class"), "0x020000\n");
        for (link, target) in
            [("driver", driver), ("iommu_group", "../../../../kernel/iommu_groups/7")]
        {
            let link = self.0.path().join(format!("sys/bus/pci/devices/{address}/{link}"));
            let _ = std::fs::remove_file(&link);
            std::os::unix::fs::symlink(target, link).unwrap();
        }
    }

    fn complaints(&self, capabilities: CapabilitySet, lcore: usize) -> Vec<String> {
        let host = Host { root: self.0.path().into(), capabilities, memlock: Some(8 << 20) };
        let requirements = Requirements {
            pci: vec![NIC],
            megabytes: 64,
            huge: true,
            lcores: &[lcore],
            ..Requirements::default()
        };
        let findings =
            host.examine(&requirements).into_iter().filter(|finding| finding.grade != Grade::Ok);
        findings.map(|finding| format!("{}: {finding}", finding.grade.word())).collect()
    }
}

#[track_caller]
fn assert_one(complaints: &[String], words: &[&str]) {
    let says_all = |complaint: &String| words.iter().all(|word| complaint.contains(word));
    assert!(complaints.len() == 1 && says_all(&complaints[0]), "{complaints:#?}");
}

#[test]
fn each_fault_is_named_alone_with_its_fix() {
    let root = CapabilitySet::all();
    assert_eq!(FakeHost::new().complaints(root, 3), [""; 0]);
    assert_one(&FakeHost::new().complaints(root, 0), &["advice", "NUMA node 1", "--lcores 3"]);
    assert_one(
        &FakeHost::new().complaints(root - CapabilitySet::IPC_LOCK, 3),
        &["problem", "8 MB", "prlimit"],
    );

    let after = |fault: fn(&FakeHost), capabilities| {
        let host = FakeHost::new();
        fault(&host);
        host.complaints(capabilities, 3)
    };
    assert_one(
        &after(
            |host| host.write("sys/kernel/mm/hugepages/hugepages-2048kB/free_hugepages", "1"),
            root,
        ),
        &["problem", "2 MB", "echo 128 |"],
    );
    assert_one(
        &after(|host| host.write(&format!("sys/bus/pci/devices/{NIC}/vendor"), "0x1af4"), root),
        &["problem", "net_virtio", "librte-net-virtio"],
    );
    assert_one(
        &after(|host| host.plug("0000:03:00.1", "ixgbe"), root),
        &["shares", "vfio-pci 0000:03:00.1"],
    );
    assert_one(
        &after(|host| host.plug(NIC, "ixgbe"), root),
        &["problem", "ixgbe", "--bind vfio-pci"],
    );
    assert_one(
        &after(|host| host.plug(NIC, "igb_uio"), root - CapabilitySet::SYS_ADMIN),
        &["only root"],
    );
    assert_one(
        &after(|host| host.write("proc/cpuinfo", "flags : sse2"), root),
        &["problem", "SSE4.2"],
    );
}

#[test]
fn each_kind_of_nic_gets_its_own_advice() {
    let complaints =
        |[vendor, device]: [&str; 2], driver: &str, fault: fn(&FakeHost), capabilities| {
            let host = FakeHost::new();
            host.write(&format!("sys/bus/pci/devices/{NIC}/vendor"), vendor);
            host.write(&format!("sys/bus/pci/devices/{NIC}/device"), device);
            host.write(&format!(".{}/librte_net_{driver}.so.23", drivers_folder()), "");
            fault(&host);
            host.complaints(capabilities, 3).join("\n")
        };
    let (root, e810, x710) = (CapabilitySet::all(), ["0x8086", "0x159b"], ["0x8086", "0x1572"]);
    let no_iommu = |host: &FakeHost| host.write("sys/kernel/iommu_groups/7/name", "vfio-noiommu\n");
    for (found, words) in [
        (complaints(e810, "i40e", |_| (), root), "librte-net-ice"),
        (complaints(e810, "ice", |_| (), root), "DDP firmware"),
        (complaints(["0x8086", "0x1889"], "iavf", |_| (), root), "trust on spoofchk off"),
        (
            complaints(["0x15b3", "0x1017"], "mlx5", |host| host.plug(NIC, "mlx5_core"), root),
            "SSH included",
        ),
        (
            complaints(x710, "i40e", |host| host.plug(NIC, "uio_pci_generic"), root),
            "--bind vfio-pci",
        ),
        (complaints(x710, "i40e", no_iommu, root), "no IOMMU is on"),
        (complaints(x710, "i40e", no_iommu, root - CapabilitySet::SYS_RAWIO), "CAP_SYS_RAWIO"),
    ] {
        assert!(found.contains(words), "{words}: {found}");
    }
    assert_eq!(
        complaints(e810, "ice", |host| host.write("lib/firmware/intel/ice/ddp/ice.pkg", ""), root),
        ""
    );
}
