//! The oracle's account of tunnel ports.

use std::net::IpAddr;

use frame::Frame;
use model::action::Hop;
use model::port::VlanMode;

use super::{FOREIGN, HELD, Journey, Reason};
use crate::packet::Outer;
use crate::setup::{LOCAL, NEIGHBOR, Port, vni_for};

/// The tag of a routed port's frames.
pub fn underlay_tag(port: &Port) -> Option<u16> {
    if let VlanMode::Trunk { vlans, .. } = &port.vlans { vlans.first().copied() } else { None }
}

impl Journey<'_> {
    pub(super) fn is_tunnel(&self, index: usize) -> bool {
        self.setup.ports[index].tunnel.is_some() && !self.setup.ports[index].is_removed
    }

    /// Whether a hop has `to` on a port that is no tunnel, or only `via` on one that is.
    pub(super) fn is_misplaced(&self, hop: &Hop) -> bool {
        let tunnel = self.find(&hop.port).and_then(|index| self.setup.ports[index].tunnel.as_ref());
        !hop.is_plain() && tunnel.is_some() != hop.to.is_some()
    }

    fn joins(&self, index: usize, vlan: u16) -> bool {
        vlan != FOREIGN && self.is_tunnel(index) && self.carries(index, Some(vlan))
    }

    pub(super) fn vni_of(&self, vlan: u16) -> u32 {
        let is_joined = (0..self.setup.ports.len()).any(|index| self.joins(index, vlan));
        if is_joined { vni_for(vlan) } else { 0 }
    }

    pub(super) fn vni(&self) -> u32 {
        let of_vlan = self.vlan.map_or(0, |vlan| self.vni_of(vlan));
        self.outer.map_or(of_vlan, |outer| outer.vni)
    }

    pub(super) fn decapsulate(&mut self) -> Result<(), Reason> {
        let Some(outer) = self.packet.outer else { return Ok(()) };
        let port = &self.setup.ports[self.from];
        if self.packet.to_frame().mtu_needed() > port.mtu {
            return Err("too_big");
        }
        if !port.config.receives() {
            return Err("action");
        }
        if outer.vni == 0 {
            return Err("tunnel");
        }
        self.outer = self.packet.outer.take();
        self.from = outer.tunnel;
        self.outcome.tunnelled[0] += self.packet.to_frame().segments().len() as u64;
        Ok(())
    }

    pub(super) fn vlan_of_arrival(&self) -> Result<u16, Reason> {
        let vlan = (self.vni() - vni_for(0)) as u16;
        match self.packet.vlan() {
            _ if !self.joins(self.from, vlan) => Ok(FOREIGN),
            given if given == 0 || given == vlan => Ok(vlan),
            _ => Err("vlan"),
        }
    }

    /// The endpoint 10.N.0.H is on the link of port N - 1.
    pub(super) fn underlay_for(&self, endpoint: IpAddr) -> Result<usize, Reason> {
        let IpAddr::V4(endpoint) = endpoint else { panic!("the underlay has only IPv4") };
        let index = usize::from(endpoint.octets()[1] - 1);
        if index >= self.setup.ports.len() || !self.is_routed(index) {
            return Err("no_neighbor");
        }
        if self.is_open(index) { Ok(index) } else { Err("link_down") }
    }

    pub(super) fn check_fits_tunnel(&self, underlay: usize) -> Result<(), Reason> {
        let tag = self.packet.tag.filter(|_| self.vlan == Some(FOREIGN)).map_or(0, |_| 4);
        let fits = 50 + tag + self.packet.mtu_needed() <= self.setup.ports[underlay].mtu;
        if fits { Ok(()) } else { Err("too_big") }
    }

    fn wrap(&mut self, tunnel: usize, endpoint: IpAddr) -> Result<(), Reason> {
        let underlay = self.underlay_for(endpoint)?;
        self.check_fits_tunnel(underlay)?;
        let IpAddr::V4(dst) = endpoint else { panic!("the underlay has only IPv4") };
        if dst.octets()[3] != 2 {
            return Err("no_neighbor");
        }
        let port = &self.setup.ports[underlay];
        let macs = [NEIGHBOR, port.mac];
        let outer =
            Outer { macs, tag: underlay_tag(port), src: LOCAL, dst, tunnel, vni: self.vni() };
        let frames = outer.around(self.frame(self.vlan == Some(FOREIGN))).segments();
        self.outcome.tunnelled[1] += frames.len() as u64;
        self.outcome.sent.entry(underlay).or_default().extend(frames);
        Ok(())
    }

    pub(super) fn send_to_endpoint(&mut self, tunnel: usize, to: IpAddr) -> Result<(), Reason> {
        match self.wrap(tunnel, to) {
            Err("no_neighbor") if self.unresolved() == HELD => {
                self.outcome.tunnelled[1] += 1;
                Err(HELD)
            }
            result => result,
        }
    }

    /// If no copy leaves and there is no other output, the last endpoint gives the reason.
    pub(super) fn flood_tunnels(&mut self, tunnels: &[usize], are_all: bool) {
        let mut results = vec![Err("no_neighbor")];
        for &index in tunnels {
            for &vtep in self.setup.ports[index].tunnel.iter().flat_map(|tunnel| &tunnel.vteps) {
                results.push(self.wrap(index, vtep.into()));
            }
        }
        if let Some(&Err(reason)) = results.last().filter(|_| are_all && !results.contains(&Ok(())))
        {
            let frames = self.packet.to_frame().segments().len() as u64;
            *self.outcome.drops.entry(reason).or_default() += frames;
        }
    }
}
