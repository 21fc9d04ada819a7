//! The payload of a delta message.

use anyhow::Result;
use bytes::{Buf, BufMut};
use model::action::Action;
use model::codec::{put_text, take_text};
use model::layout::{Delta, Layout};
use model::table::Preamble;

/// The cells that a delta message changes, and the actions that it defines and frees.
pub struct Change {
    /// The new actions with their ids. They are defined before the cells change.
    pub defined: Vec<(u32, Action)>,
    pub cells: Delta,
    /// The ids of the actions that go out of use. They are freed after the cells have changed.
    pub freed: Vec<u32>,
    /// What else holds after the change.
    pub preamble: Preamble,
}

impl Change {
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.preamble.put(&mut out);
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
        let preamble = Preamble::take(&mut bytes)?;
        let defined = (0..bytes.try_get_u32_le()?)
            .map(|_| Ok((bytes.try_get_u32_le()?, Action::decode(take_text(&mut bytes)?)?)));
        let defined = defined.collect::<Result<_>>()?;
        let freed = (0..bytes.try_get_u32_le()?)
            .map(|_| bytes.try_get_u32_le())
            .collect::<Result<_, _>>()?;
        Ok(Change { defined, cells: Delta::from_bytes(layout, bytes)?, freed, preamble })
    }
}
