//! Sends a frame for a tunnel port to each endpoint that gets the floods of its VNI.

use frame::Frame;
use model::port::{PortId, PortSet};

use super::encapsulate;
use super::ports::Tunnel;
use super::remote::Remote;
use super::wrap::{check_size, wrap};
use crate::arrival::Arrival;
use crate::fib::contents::Fib;
use crate::verdict::DropReason;
use crate::vlan::members::Vlan;

/// Each of the tunnel ports among `ports`, with each of its endpoints for `vni`.
pub fn endpoints(fib: &Fib, ports: PortSet, vni: u32) -> impl Iterator<Item = (&Tunnel, &Remote)> {
    let tunnels = fib.switch.tunnels.iter().filter(move |tunnel| ports.contains(tunnel.port));
    tunnels.flat_map(move |tunnel| tunnel.vteps(vni).iter().map(move |remote| (tunnel, remote)))
}

/// Has the sender told if a frame is too big for any endpoint. The others still get the frame.
pub fn admit(
    fib: &Fib,
    from: (PortId, Option<Arrival>),
    (frame, vlan): (&impl Frame, &Vlan),
    ports: PortSet,
) {
    for (_, remote) in endpoints(fib, ports, vlan.vni) {
        if encapsulate::admit(fib, from, (frame, vlan), remote) == Err(DropReason::TooBig) {
            return;
        }
    }
}

/// The frame for one endpoint, and the port of the underlay. `copy` copies `frame`.
pub fn copy_for<F: Frame>(
    fib: &Fib,
    (tunnel, remote): (&Tunnel, &Remote),
    (frame, vlan): (&F, &Vlan),
    copy: impl FnOnce() -> Option<F>,
) -> Result<(F, PortId), DropReason> {
    let way = remote.way.as_ref().ok_or(DropReason::NoNeighbor)?;
    let link = fib.switch.tunnels.link(way.port);
    if fib.down().contains(way.port) {
        return Err(DropReason::LinkDown);
    }
    check_size(frame, vlan, remote.address, link).or(Err(DropReason::TooBig))?;
    let mac = way.neighbor.mac().ok_or(DropReason::NoNeighbor)?;
    let mut copy = copy().ok_or(DropReason::TxFull)?;
    let to = (remote.address, link, mac.into());
    wrap(&fib.switch, tunnel, to, &mut copy, vlan).ok_or(DropReason::TooBig)?;
    Ok((copy, way.port))
}
