//! Warns when the kernel also acts on the packets of a routed `iface:` port, all of which it sees.
//! A host that was a router or an IPVS director before is usually set up like that.

use std::collections::BTreeSet;
use std::net::{IpAddr, UdpSocket};
use std::time::{Duration, Instant};

use agent::Management;
use model::address::IpNet;

use super::handle::ForwarderHandle;
use crate::port::Kind;

const PERIOD: Duration = Duration::from_secs(5);

pub struct KernelWatch {
    due: Instant,
    /// The warnings that held at the last look, and have been logged.
    warnings: BTreeSet<String>,
}

impl KernelWatch {
    pub fn new() -> KernelWatch {
        KernelWatch { due: Instant::now(), warnings: BTreeSet::new() }
    }

    pub fn poll(&mut self, handle: &ForwarderHandle, management: &Management) {
        if Instant::now() < self.due {
            return;
        }
        self.due = Instant::now() + PERIOD;
        let warnings = look(handle, management);
        warnings.difference(&self.warnings).for_each(|warning| log::warn!("{warning}"));
        self.warnings = warnings;
    }
}

fn look(handle: &ForwarderHandle, management: &Management) -> BTreeSet<String> {
    let mut warnings = BTreeSet::new();
    let mut addresses = BTreeSet::new();
    let slots = handle.ports().slots.clone();
    for slot in slots.iter().filter(|slot| slot.info.settings.addressing.is_routed()) {
        let Some(Kind::Iface(interface)) = &slot.kind else { continue };
        let own = &slot.info.settings.addressing.addresses;
        addresses.extend(own.iter().map(IpNet::addr));
        let settings = BTreeSet::from_iter(own.iter().map(|address| match address {
            IpNet::V4(_) => format!("net/ipv4/conf/{interface}/forwarding"),
            IpNet::V6(_) => "net/ipv6/conf/all/forwarding".into(),
        }));
        for setting in settings {
            if std::fs::read(format!("/proc/sys/{setting}")).is_ok_and(|value| value != b"0\n") {
                warnings.insert(format!(
                    "the kernel also forwards the packets of {interface}, so they may be doubled \
                     or loop; run `sysctl {setting}=0`"
                ));
            }
        }
    }
    if !addresses.is_empty() {
        addresses.extend(management.service_addresses());
    }
    warnings.extend(addresses.into_iter().filter(|&address| has_address(address)).map(|address| {
        format!("the kernel also has the address {address}, and may refuse its connections; remove it there")
    }));
    warnings
}

/// The kernel speaks to an address of its own from that address. Nothing is sent.
fn has_address(address: IpAddr) -> bool {
    let any = if address.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" };
    let source = UdpSocket::bind(any).and_then(|socket| {
        socket.connect((address, 9))?;
        socket.local_addr()
    });
    source.is_ok_and(|source| source.ip() == address)
}
