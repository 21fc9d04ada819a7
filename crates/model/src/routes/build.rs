//! Building an image from a routes file.

use anyhow::Result;
use othello::Builder;

use super::contents::Routes;
use crate::layout::{Layout, Table};
use crate::table::{Image, MulticastRoutes, TableSchema, Width};

impl Routes {
    /// Builds the image of the file's first column of actions.
    pub fn build(&self, layout: Layout, builder: Builder, width: Width) -> Result<Image> {
        let bits = width.for_actions(self.actions.len());
        self.check_capacity(0, bits)?;
        let entries = self.iter().filter_map(|route| Some((route.name, route.action(0)? as u32)));
        let multicast_routes =
            entries.clone().fold(MulticastRoutes::default(), |multicast_routes, (name, _)| {
                multicast_routes.or(MulticastRoutes::of(&self.fields, name))
            });
        let actions = self.actions.iter().cloned().map(Some).collect();
        let schema = TableSchema {
            fields: self.fields.clone(),
            multicast_routes,
            actions,
            ..TableSchema::default()
        };
        Ok(Image { schema, table: Table::build(layout, builder.cell_bits(bits), entries)? })
    }
}
