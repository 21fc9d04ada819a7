//! The flags that describe ports, and the opening of those ports. When opening fails, the doctor's
//! checks explain why.

use anyhow::{Context, Result, ensure};
use dataplane::port::{Options, Plan, PortSpec, Ports};

use super::flags::plain;
use crate::doctor::{Grade, Host};

/// The port flags that `forward`, `traffic` and `doctor` share.
#[derive(clap::Args)]
#[group(skip)]
pub struct PortFlags {
    /// A port, given as its name and its SPEC. SPEC is pci:ADDRESS, iface:NAME, xdp:NAME, tap:NAME,
    /// vhost:PATH, memif:PATH, pcap:in=FILE,out=FILE, null, vdev:ARGS or vxlan:ADDRESS. May be
    /// repeated
    #[arg(long = "port", value_name = "NAME=SPEC", value_parser = plain::<PortSpec>)]
    ports: Vec<PortSpec>,

    /// The number of receive queues on each port that supports several [default: one for each lcore
    /// if the device has RSS, otherwise 1]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=128))]
    queues: Option<u16>,

    /// The MTU of every port [default: the interface's own MTU for iface:, xdp: and tap:, 65535
    /// for pcap:, and otherwise 1500]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(68..))]
    mtu: Option<u16>,

    /// The number of frame buffers [default: enough for the queues]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1024..))]
    mbufs: Option<u32>,

    /// Options for DPDK's EAL, which override the options that concise chooses
    #[arg(last = true, value_name = "EAL OPTIONS")]
    eal: Vec<String>,
}

impl PortFlags {
    pub fn options(&self) -> Options {
        let PortFlags { ref ports, queues, mtu, mbufs, ref eal } = *self;
        Options { ports: ports.clone(), queues, mtu, mbufs, eal: eal.clone() }
    }
}

/// Checks everything that can be checked before DPDK starts, including the drivers of PCI devices.
pub fn plan(options: &Options) -> Result<Plan<'_>> {
    let plan = Plan::new(options)?;
    for PortSpec { name, kind, .. } in &options.ports {
        let check = |address| {
            let binding = Host::this().binding(address);
            ensure!(binding.grade != Grade::Problem, "{binding}");
            Ok(())
        };
        kind.pci_address().map_or(Ok(()), check).with_context(|| format!("port {name}"))?;
    }
    Ok(plan)
}

/// Starts DPDK and opens the ports. If that fails, the error begins with what the host lacks.
pub fn open(plan: &Plan, cpus: &mut Vec<usize>) -> Result<Ports> {
    let opened = plan.open(cpus);
    opened.map_err(|error| Host::this().explain(&Plan::requirements(plan.options, cpus), error))
}
