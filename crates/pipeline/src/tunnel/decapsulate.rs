//! The step that takes the outer headers off the frames which a tunnel port accepts.
//!
//! Any other frame stays as it is. The routed port then drops it, and gives the reason.

use frame::vxlan::Headers;
use frame::{Frame, HEADER, MacWord};
use model::address::is_routable;
use model::port::PortSet;

use super::ports::Tunnels;
use crate::arrival::Arrival;
use crate::counters::{Counters, Sizes, Volume};
use crate::fib::contents::Fib;
use crate::input::Input;

/// The routed port on which a burst has come.
struct Underlay<'a> {
    tunnels: &'a Tunnels,
    mac: MacWord,
    mtu: usize,
    /// The VLAN ids that a frame for the port may have.
    vlans: [u16; 2],
}

impl Underlay<'_> {
    /// Returns `None`, and changes nothing, unless a tunnel port accepts the frame.
    #[inline(always)]
    fn take(&self, frame: &mut impl Frame, headers: &Headers, arrival: &mut Arrival) -> Option<()> {
        let is_for_port = self.mac.is_destination_of(frame.bytes())
            && frame.len() == frame.bytes().len()
            && (frame.len() <= self.mtu + HEADER || frame.mtu_needed() <= self.mtu)
            && self.vlans.contains(&headers.vlan);
        if !is_for_port {
            return None;
        }
        let tunnel = self.tunnels.at(headers.dst, headers.udp_port)?;
        if !tunnel.accepts(headers) {
            return None;
        }
        headers.remove_from(frame)?;
        *arrival = Arrival { port: tunnel.port, vni: headers.vni, endpoint: headers.src };
        Some(())
    }

    #[inline(never)]
    fn take_unusual(&self, frame: &mut impl Frame, arrival: &mut Arrival) -> Option<()> {
        let headers = Headers::of(frame).filter(|headers| is_routable(headers.src))?;
        self.take(frame, &headers, arrival)
    }
}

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
    let underlay = Underlay {
        tunnels,
        mac: port.mac.into(),
        mtu: port.mtu,
        vlans: [tunnels.link(from).tag, port.settings.routed_vlan().unwrap_or(0)],
    };

    let new = &mut frames[parked..];
    let mut ports = PortSet::EMPTY;
    arrivals.list.truncate(parked);
    arrivals.list.resize(parked + new.len(), direct);
    for (frame, arrival) in new.iter_mut().zip(&mut arrivals.list[parked..]) {
        match Headers::of_usual(frame.bytes()) {
            Some(headers) => underlay.take(frame, &headers, arrival),
            None => underlay.take_unusual(frame, arrival),
        };
        ports = ports | arrival.port.into();
    }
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
