//! The payload of a delta message.

use anyhow::Result;
use bytes::{Buf, BufMut};
use model::action::Action;
use model::codec::{put_text, take_text};
use model::layout::{Delta, Layout};
use model::policy::Policy;
use model::table::{MulticastRoutes, put_flags, take_flags};

/// The cells that a delta message changes, and the actions that it defines and frees.
pub struct Change {
    /// The new actions with their ids. They are defined before the cells change.
    pub defined: Vec<(u32, Action)>,
    pub cells: Delta,
    /// The ids of the actions that go out of use. They are freed after the cells have changed.
    pub freed: Vec<u32>,
    /// Whether the table has multicast or broadcast routes after the change.
    pub multicast_routes: MulticastRoutes,
    /// The action, after the change, for every frame that has no route.
    pub miss: Option<Action>,
    /// The new policy, if it changes.
    pub policy: Option<Policy>,
}

impl Change {
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::new();
        put_flags(&mut out, self.multicast_routes, self.miss.as_ref(), self.policy.as_ref());
        out.put_u32_le(self.defined.len() as u32);
        for (id, action) in &self.defined {
            out.put_u32_le(*id);
            put_text(&mut out, &action.to_string());
        }
        out.put_u32_le(self.freed.len() as u32);
        self.freed.iter().for_each(|&id| out.put_u32_le(id));
        out.put_slice(&self.cells.to_bytes());
        out
    }

    pub fn from_bytes(layout: Layout, mut bytes: &[u8]) -> Result<Change> {
        let (multicast_routes, miss, policy) = take_flags(&mut bytes)?;
        let defined = (0..bytes.try_get_u32_le()?)
            .map(|_| Ok((bytes.try_get_u32_le()?, Action::decode(take_text(&mut bytes)?)?)));
        let defined = defined.collect::<Result<_>>()?;
        let freed = (0..bytes.try_get_u32_le()?)
            .map(|_| bytes.try_get_u32_le())
            .collect::<Result<_, _>>()?;
        Ok(Change {
            defined,
            cells: Delta::from_bytes(layout, bytes)?,
            freed,
            multicast_routes,
            miss,
            policy,
        })
    }
}
