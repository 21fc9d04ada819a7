//! The step that takes the outer headers off the frames which a tunnel port accepts.
//!
//! Any other frame stays as it is. The routed port then drops it, and gives the reason.

use frame::vxlan::Headers;
use frame::{Frame, HEADER, MacWord};
use model::port::PortSet;

use super::arrival::Arrival;
use crate::counters::{Counters, Sizes, Volume};
use crate::fib::contents::Fib;
use crate::input::Input;

#[inline(never)]
pub fn run<F: Frame>(fib: &Fib, input: &mut Input<F>, sizes: Sizes, counters: &Counters) {
    let Input { port: from, ref mut frames, parked, ref mut arrivals, .. } = *input;
    let tunnels = &fib.switch.tunnels;
    let is_underlay = !tunnels.ports.is_empty()
        && fib.switch.routed().contains(from)
        && fib.rules(from).config.receives();
    let direct = Arrival::direct(from);
    if !is_underlay {
        if !arrivals.list.is_empty() {
            arrivals.list.resize(frames.len(), direct);
            arrivals.recount(from);
        }
        return;
    }
    let port = &fib.switch.ports[from.index()];
    let mac = MacWord::from(port.mac);
    let vlan = port.settings.routed_vlan().unwrap_or(0);
    let tag = tunnels.link(from).tag;
    let decapsulate = |frame: &mut F| {
        let is_for_port = mac.is_destination_of(frame.bytes())
            && frame.len() == frame.bytes().len()
            && (frame.len() <= port.mtu + HEADER || frame.mtu_needed() <= port.mtu);
        let headers = Headers::of(frame).filter(|_| is_for_port)?;
        let tunnel = tunnels.at(headers.dst, headers.udp_port)?;
        let is_in_vlan = headers.vlan == tag || headers.vlan == vlan;
        if !is_in_vlan || !tunnel.accepts(&headers) {
            return None;
        }
        headers.remove_from(frame)?;
        Some(Arrival { port: tunnel.port, vni: headers.vni, endpoint: headers.src })
    };

    let new = &mut frames[parked..];
    let mut ports = PortSet::EMPTY;
    arrivals.list.resize(parked, direct);
    arrivals.list.extend(new.iter_mut().map(|frame| {
        let arrival = decapsulate(frame).unwrap_or(direct);
        ports = ports | arrival.port.into();
        arrival
    }));
    for tunnel in (ports & tunnels.ports).iter() {
        let volume = if ports == tunnel.into() {
            Volume::of(new, sizes)
        } else {
            let all = new.iter().zip(&arrivals.list[parked..]);
            all.filter(|(_, arrival)| arrival.port == tunnel).map(|(frame, _)| frame).collect()
        };
        counters.ports[tunnel.index()].count_received(volume);
    }
    arrivals.ports = ports;
    if parked > 0 || ports == from.into() {
        arrivals.recount(from);
    }
}
