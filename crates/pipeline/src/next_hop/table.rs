//! The table of a switch's next hops.

use hashbrown::HashMap;
use model::action::Hop;
use model::port::PortId;

use crate::paged::Paged;
use crate::switch::Switch;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct HopId(pub(crate) u32);

#[derive(Clone, Copy, Default, PartialEq)]
pub struct NextHop {
    pub port: PortId,
    /// The destination and source MACs to write, if the frame is routed.
    pub macs: Option<[u8; 12]>,
    /// The VLAN in which a routed frame leaves, if it changes its VLAN.
    pub vlan: Option<u16>,
}

impl NextHop {
    /// Returns `None` if the switch lacks the hop's port.
    fn of(hop: &Hop, switch: &Switch) -> Option<NextHop> {
        let port = switch.find(&hop.port)?;
        let macs = hop.via.map(|dst| frame::macs(dst, switch.ports[port.index()].mac));
        Some(NextHop { port, macs, vlan: hop.vlan })
    }
}

/// The writer's side of the table. Every action that names the same hop shares one entry.
#[derive(Default)]
pub struct NextHops {
    contents: Paged<NextHop>,
    ids: HashMap<Hop, HopId>,
    /// By id, each hop and how many times it is held.
    holds: Vec<(Hop, usize)>,
    /// The ids that nothing holds.
    vacant: Vec<HopId>,
}

impl NextHops {
    /// The id of `hop`, which stays valid until it is released. Returns `None` if the switch lacks
    /// the hop's port.
    pub fn hold(&mut self, hop: &Hop, switch: &Switch) -> Option<HopId> {
        if let Some(&id) = self.ids.get(hop) {
            self.holds[id.0 as usize].1 += 1;
            return Some(id);
        }
        let contents = NextHop::of(hop, switch)?;
        let id = self.vacant.pop().unwrap_or(HopId(self.holds.len() as u32));
        match self.holds.get_mut(id.0 as usize) {
            Some(slot) => *slot = (hop.clone(), 1),
            None => self.holds.push((hop.clone(), 1)),
        }
        self.ids.insert(hop.clone(), id);
        self.contents.replace(id.0, contents);
        Some(id)
    }

    pub fn release(&mut self, id: HopId) {
        let (hop, holds) = &mut self.holds[id.0 as usize];
        *holds -= 1;
        if *holds == 0 {
            self.ids.remove(hop);
            self.vacant.push(id);
        }
    }

    /// Changes each next hop in place whose port has changed, as by a new MAC.
    pub fn refresh(&mut self, switch: &Switch) {
        for (hop, id) in &self.ids {
            if let Some(new) = NextHop::of(hop, switch)
                && self.contents.get(id.0) != Some(&new)
            {
                self.contents.replace(id.0, new);
            }
        }
    }

    pub fn contents(&self) -> Paged<NextHop> {
        self.contents.clone()
    }
}
