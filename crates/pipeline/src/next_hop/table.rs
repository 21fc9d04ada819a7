//! The table of a switch's next hops.

use hashbrown::HashMap;
use model::action::Hop;

use super::hop::{HopId, NextHop};
use super::shortcut::Shortcut;
use crate::paged::Paged;
use crate::switch::Switch;

/// The writer's side of the table. Every action that names the same hop shares one entry.
#[derive(Default)]
pub struct NextHops {
    contents: Paged<NextHop, 64>,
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

    pub fn shortcut(&self, id: HopId) -> Shortcut {
        Shortcut::to(id, self.contents.get(id.0).expect("the id is held"))
    }

    pub fn contents(&self) -> Paged<NextHop, 64> {
        self.contents.clone()
    }
}
