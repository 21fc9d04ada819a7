use anyhow::Result;
use othello::{Builder, CellBits};

use super::Routes;
use crate::table::{Groups, Image, Legend};

impl Routes {
    /// The table of the first column.
    pub fn build(&self, builder: Builder, bits: CellBits) -> Result<Image> {
        self.check_room(0, bits)?;
        let entries = self.iter().filter_map(|route| Some((route.name, route.action(0)? as u32)));
        let groups = entries
            .clone()
            .fold(Groups::default(), |groups, (name, _)| groups.or(Groups::of(&self.fields, name)));
        let actions = self.actions.iter().cloned().map(Some).collect();
        let legend = Legend { fields: self.fields.clone(), groups, miss: None, actions };
        Ok(Image { legend, table: builder.cell_bits(bits).build(entries)? })
    }
}
