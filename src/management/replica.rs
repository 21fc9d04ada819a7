//! A forwarder's table, and how snapshots and deltas reach the lcores. It has no sockets.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use othello::swap::{Publisher, Reader};
use othello::{Table, Writer};

use crate::name::{Field, Match};
use crate::protocol::{Change, Refusal};
use crate::table::{Image, Legend, Switch, View, most_actions};

pub struct Replica {
    switch: Arc<Switch>,
    /// The match that the user insists on.
    required: Option<Match>,
    legend: Legend,
    writer: Writer,
    views: Publisher<View>,
}

impl Replica {
    pub fn new(
        switch: Arc<Switch>,
        required: Option<Match>,
        Image { legend, table }: Image,
    ) -> Replica {
        let writer = Writer::new(table);
        switch.warn_of_missing_ports(legend.actions.iter().flatten());
        let views = Publisher::new(View::new(&legend, writer.table().clone(), &switch));
        Replica { switch, required, legend, writer, views }
    }

    pub fn reader(&self) -> Reader<View> {
        self.views.reader()
    }

    pub fn switch(&self) -> &Arc<Switch> {
        &self.switch
    }

    pub fn table(&self) -> &Table {
        self.writer.table()
    }

    pub fn image(&self) -> Vec<u8> {
        self.legend.image(self.table())
    }

    pub fn describe(&self) -> String {
        self.legend.describe(self.table())
    }

    /// Frees the tables that the lcores have left.
    pub fn collect(&mut self) {
        self.views.collect();
    }

    /// Swaps a whole new table in.
    pub fn install(&mut self, image: &[u8]) -> Result<(), Refusal> {
        let image = Image::from_bytes(image).context("the snapshot is no usable image");
        let Image { legend, table } =
            image.map_err(|error| Refusal::new(Refusal::MALFORMED, error))?;
        if let Some(required) =
            self.required.as_ref().filter(|&required| *required != legend.fields)
        {
            let reason = format!(
                "the table matches {}, but the forwarder runs with --match {required}",
                legend.fields
            );
            return Err(Refusal::new(Refusal::UNSUITABLE, reason));
        }
        // Without ports, a program only looks names up.
        if legend.fields.fields() == [Field::Text] && !self.switch.ports.is_empty() {
            let reason = "the table matches `text`, which frames do not have";
            return Err(Refusal::new(Refusal::UNSUITABLE, reason));
        }
        self.switch.warn_of_missing_ports(legend.actions.iter().flatten());
        (self.legend, self.writer) = (legend, Writer::new(table));
        self.publish();
        Ok(())
    }

    /// Applies a [`Change`], or changes nothing.
    ///
    /// The lcores learn of new actions before any cell names them, and of their end after none does.
    pub fn apply(&mut self, change: &[u8]) -> Result<(), Refusal> {
        let malformed = |error: anyhow::Error| {
            Refusal::new(Refusal::MALFORMED, error.context("a delta is damaged"))
        };
        let change = Change::from_bytes(change).map_err(malformed)?;
        self.writer.check(&change.cells).map_err(|error| match error {
            othello::Error::OutOfStep { .. } => Refusal::new(Refusal::OUT_OF_STEP, error),
            _ => malformed(error.into()),
        })?;
        self.check_actions(&change).map_err(malformed)?;

        let groups = self.legend.groups.or(change.groups);
        if !change.defined.is_empty() || groups != self.legend.groups {
            self.switch.warn_of_missing_ports(change.defined.iter().map(|(_, action)| action));
            change
                .defined
                .into_iter()
                .for_each(|(id, action)| self.legend.define(id, Some(action)));
            self.legend.groups = groups;
            self.publish();
        }
        crate::stop::rehearse_panic("management");
        self.writer.apply(&change.cells).expect("it was checked");
        if !change.freed.is_empty() || groups != change.groups || self.legend.miss != change.miss {
            change.freed.into_iter().for_each(|id| self.legend.define(id, None));
            (self.legend.groups, self.legend.miss) = (change.groups, change.miss);
            self.publish();
        }
        Ok(())
    }

    fn check_actions(&self, change: &Change) -> Result<()> {
        // Ids are given out from the bottom, so a small message cannot call for a long list.
        let reach = self.legend.actions.len() + change.defined.len();
        let limit = reach.min(most_actions(self.table().cell_bits())) as u32;
        for &id in change.defined.iter().map(|(id, _)| id).chain(&change.freed) {
            ensure!(id < limit, "there can be no action {id}");
        }
        for (id, _) in &change.defined {
            ensure!(
                self.legend.actions.get(*id as usize).is_none_or(Option::is_none),
                "action {id} is already in use"
            );
        }
        Ok(())
    }

    fn publish(&mut self) {
        self.views.publish(View::new(&self.legend, self.writer.table().clone(), &self.switch));
    }
}
