//! The far ends of a forwarder's tunnel port, which the generator stands in for.

use std::collections::HashSet;
use std::net::IpAddr;

use anyhow::{Context, Result};
use frame::vxlan::{self, Headers};
use frame::{HashSeed, Mac, Outer, big_endian, tag};
use indexmap::IndexSet;
use model::action::Action;
use model::name::{Field, Match};
use model::port::PortName;
use model::tunnel::{Endpoint, Overlay};

pub struct Tunnel {
    pub name: PortName,
    /// The forwarder's end.
    pub endpoint: Endpoint,
    pub overlay: Overlay,
    /// The address from which frames are sent through the tunnel, if they are.
    pub source: Option<IpAddr>,
    /// The MAC of the forwarder's routed port.
    pub mac: Mac,
    /// Every far end that a route names.
    pub far_ends: HashSet<IpAddr>,
    /// The far ends that a frame may be sent to. `None` stands for any.
    choices: IndexSet<Option<Vec<IpAddr>>>,
    /// For each frame, its VNI or 0 if that is not known, and the index of its choice.
    frames: Vec<(u32, u32)>,
}

/// The MAC of all the far ends.
pub const OWN_MAC: Mac = Mac([2, 0, 0, 0, 0xff, 3]);

impl Tunnel {
    pub fn new(
        name: PortName,
        endpoint: Endpoint,
        overlay: Overlay,
        source: Option<IpAddr>,
    ) -> Self {
        Tunnel {
            name,
            endpoint,
            overlay,
            source,
            mac: Mac::generated(0),
            far_ends: HashSet::new(),
            choices: IndexSet::new(),
            frames: Vec::new(),
        }
    }

    /// The far ends to which `action` may send a frame, or `None` if a routes file does not say.
    fn choice(&self, action: &Action) -> Option<Vec<IpAddr>> {
        let hops = action.hops().filter(|hop| hop.port == self.name);
        let ends = Vec::from_iter(hops.filter_map(|hop| hop.to));
        let floods = *action.bare() == Action::Flood || action.ports().contains(&&self.name);
        (action.pool().is_none() && (!ends.is_empty() || !floods)).then_some(ends)
    }

    /// Whether the copies of a frame that go into the tunnel cannot be counted.
    pub fn hides_copies_of(&self, action: &Action) -> bool {
        self.choice(action).is_none()
    }

    fn vni(&self, fields: &Match, name: &[u8]) -> Option<u32> {
        let number = |field| fields.value(name, field).map(big_endian);
        let vnis = &self.overlay.vnis;
        let joined = match number(Field::Vlan) {
            Some(vlan) => vnis.get(&(vlan as u16)),
            None => vnis.values().next(),
        };
        number(Field::Vni).map(|vni| vni as u32).or(joined.copied()).filter(|&vni| vni != 0)
    }

    /// Notes what may become of the next `frame`, and puts it into the tunnel if it is sent there.
    pub fn push<'a>(
        &mut self,
        (fields, name): (&Match, &[u8]),
        actions: impl Iterator<Item = &'a Action>,
        frame: &mut Vec<u8>,
    ) -> Result<()> {
        let choice: Option<Vec<_>> = actions.map(|action| self.choice(action)).collect();
        let choice = choice.map(|ends| ends.concat());
        self.far_ends.extend(choice.iter().flatten());
        let vni = self.vni(fields, name);
        self.frames.push((vni.unwrap_or(0), self.choices.insert_full(choice).0 as u32));

        let Some(src) = self.source else { return Ok(()) };
        let vni = vni.with_context(|| {
            format!("the name {} has no VNI; match on vni, or give --vni", fields.print(name))
        })?;
        if fields.value(name, Field::Vni).is_none() && tag::id(frame).is_some() {
            tag::remove(frame);
        }
        let dst = self.endpoint.address;
        let outer = Outer { dst_mac: self.mac.into(), src_mac: OWN_MAC, vlan: 0, src, dst };
        vxlan::encapsulate(frame, &outer, self.endpoint.udp_port, vni, HashSeed::default());
        Ok(())
    }

    /// Whether frame `number` may have come back with these headers.
    pub fn expects(&self, number: usize, headers: &Headers) -> bool {
        let (vni, choice) = self.frames[number];
        (headers.src, headers.udp_port) == (self.endpoint.address, self.endpoint.udp_port)
            && (vni == 0 || vni == headers.vni)
            && self.choices[choice as usize].as_ref().is_none_or(|ends| ends.contains(&headers.dst))
    }
}
