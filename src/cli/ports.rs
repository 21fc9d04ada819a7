//! The flags that name ports, and opening those ports with the doctor's help when that fails.

use anyhow::{Context, Result, ensure};
use dataplane::port::{Options, Plan, PortSpec, Ports};

use super::flags::plain;
use crate::doctor::{Grade, Host};

/// The settings that `forward` and `traffic` share.
#[derive(clap::Args)]
#[group(skip)]
pub struct PortFlags {
    /// A port. SPEC is pci:ADDRESS, iface:NAME, tap:NAME, vhost:PATH, memif:PATH,
    /// pcap:in=FILE,out=FILE, null or vdev:ARGS
    #[arg(long = "port", value_name = "NAME=SPEC", value_parser = plain::<PortSpec>)]
    ports: Vec<PortSpec>,

    /// Receive queues for each port that can have them [default: one for each lcore, with RSS]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=128))]
    queues: Option<u16>,

    /// The MTU of every port [default: an interface's own; 1500 for DPDK's devices; any for pcap:]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(68..))]
    mtu: Option<u16>,

    /// Frame buffers [default: enough for the queues]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1024..))]
    mbufs: Option<u32>,

    /// Options for DPDK's EAL, which win over those that concise picks
    #[arg(last = true, value_name = "EAL OPTIONS")]
    eal: Vec<String>,
}

impl PortFlags {
    pub fn options(&self) -> Options {
        let PortFlags { ref ports, queues, mtu, mbufs, ref eal } = *self;
        Options { ports: ports.clone(), queues, mtu, mbufs, eal: eal.clone() }
    }
}

/// Checks all that can be checked before DPDK starts, the drivers of PCI devices included.
pub fn plan(options: &Options) -> Result<Plan<'_>> {
    let plan = Plan::new(options)?;
    for PortSpec { name, kind } in &options.ports {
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
