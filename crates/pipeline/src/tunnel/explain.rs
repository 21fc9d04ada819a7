//! How `explain` takes a frame out of a tunnel, and what it says of tunnels.

use frame::offload::Offload;
use frame::vxlan::Headers;
use frame::{Checksum, Frame, UDP, big_endian};
use model::name::Field;
use model::port::PortId;

use super::decapsulate;
use crate::arrival::Arrival;
use crate::counters::{Counters, Sizes};
use crate::fib::contents::Fib;
use crate::input::Input;

/// The arrival on the tunnel port `from` of a frame that is made up to have `name`. Its VNI is that of
/// the name, or else that of its `vlan`, or else the port's first.
pub fn arrival(fib: &Fib, from: PortId, name: &[u8], vlan: Option<u16>) -> Result<Arrival, String> {
    let given = fib.fields.value(name, Field::Vni).map(|vni| big_endian(vni) as u32);
    let vnis = &fib.switch.ports[from.index()].settings.overlay.vnis;
    let joined = vlan.and_then(|vlan| vnis.get(&vlan)).or(vnis.values().next());
    let vni = given.or(joined.copied()).ok_or("the name has no VNI, and the port carries none")?;
    Ok(Arrival { vni, ..Arrival::direct(from) })
}

/// Refuses the name that was `given`, if its frame was `looked_up` under another VNI.
pub fn check_vni(fib: &Fib, from: PortId, given: &[u8], looked_up: &[u8]) -> Result<(), String> {
    let vni = |name| fib.fields.value(name, Field::Vni);
    if fib.switch.tunnels.ports.is_empty() || vni(given) == vni(looked_up) {
        return Ok(());
    }
    let port = &fib.switch.ports[from.index()].name;
    Err(format!("no frame of port {port} has that VNI; give a tunnel port"))
}

/// Takes the one captured frame of `input` out of its tunnel, if a tunnel port accepts it.
pub fn decapsulate(fib: &Fib, input: &mut Input<Vec<u8>>) {
    let frame = &mut input.frames[0];
    if has_unfinished_checksum(frame) {
        Offload::of_unfinished(frame).finish_checksum(frame);
    }
    decapsulate::run(fib, input, Sizes::Ordinary, &Counters::default());
}

/// Whether a datagram was captured before its sender's NIC had filled in its checksum.
fn has_unfinished_checksum(frame: &[u8]) -> bool {
    let Some(ip) = frame::ip_in(frame) else { return false };
    ip.transport().is_ok_and(|udp| {
        let start = Checksum::of_pseudo_header(ip.src(), ip.dst(), UDP, udp.bytes.len()).fold();
        udp.protocol == UDP && udp.bytes.get(6..8) == Some(&start.to_be_bytes())
    })
}

/// The step by which a frame has come out of a tunnel.
pub fn entry(&Arrival { vni, endpoint, .. }: &Arrival) -> (&'static str, String) {
    if endpoint.is_unspecified() {
        ("tunnel", format!("VNI {vni}"))
    } else {
        ("tunnel", format!("VNI {vni} from {endpoint}"))
    }
}

/// The step by which `frame` has gone into a tunnel.
pub fn exit(frame: &impl Frame) -> Option<(&'static str, String)> {
    let Headers { vni, dst, .. } = Headers::of(frame)?;
    Some(("tunnel", format!("VNI {vni} to {dst}")))
}
