use anyhow::{Result, ensure};
use bytes::{Buf, BufMut};
use othello::Delta;

use crate::action::Action;
use crate::codec::{put_text, take_text};
use crate::table::Groups;

/// What a delta message says: the cells that change, and the actions that come and go with them.
pub struct Change {
    /// Before the cells change.
    pub defined: Vec<(u32, Action)>,
    pub cells: Delta,
    /// After they have.
    pub freed: Vec<u32>,
    pub groups: Groups,
}

impl Change {
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = vec![self.groups.to_byte()];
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

    pub fn from_bytes(mut bytes: &[u8]) -> Result<Change> {
        let groups = bytes.try_get_u8()?;
        ensure!(groups < 4, "it has flags that this release does not know");
        let defined = (0..bytes.try_get_u32_le()?)
            .map(|_| Ok((bytes.try_get_u32_le()?, take_text(&mut bytes)?.parse()?)));
        let defined = defined.collect::<Result<_>>()?;
        let freed = (0..bytes.try_get_u32_le()?)
            .map(|_| bytes.try_get_u32_le())
            .collect::<Result<_, _>>()?;
        Ok(Change {
            defined,
            cells: Delta::from_bytes(bytes)?,
            freed,
            groups: Groups::from_byte(groups),
        })
    }
}
