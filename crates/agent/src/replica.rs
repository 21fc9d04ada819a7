//! A forwarder's copy of the table. It applies snapshots and deltas and publishes them to the
//! lcores, and it uses no sockets.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use daemon::failpoint;
use model::layout::{TableRef, Writer};
use model::name::{Field, Match};
use model::table::{Image, TableSchema, max_actions};
use othello::swap::{Publisher, Reader};
use pipeline::{Fib, Switch};

use protocol::wire::{Change, Refusal};

pub struct Replica {
    switch: Arc<Switch>,
    /// The match that `--match` requires of every snapshot, if that flag was given.
    required: Option<Match>,
    schema: TableSchema,
    writer: Writer,
    /// The format of the table's image, which takes a look at every action to find.
    format: u8,
    fibs: Publisher<Fib>,
}

impl Replica {
    pub fn new(
        switch: Arc<Switch>,
        required: Option<Match>,
        Image { schema, table }: Image,
    ) -> Replica {
        let writer = Writer::new(table);
        switch.warn_of_missing_ports(schema.all_actions());
        let fibs = Publisher::new(Fib::new(&schema, writer.share(), &switch));
        let format = schema.format(writer.table().layout());
        Replica { switch, required, schema, writer, format, fibs }
    }

    pub fn reader(&self) -> Reader<Fib> {
        self.fibs.reader()
    }

    pub fn switch(&self) -> &Arc<Switch> {
        &self.switch
    }

    /// Resolves the actions again, for a switch whose ports have changed.
    pub fn set_switch(&mut self, switch: Arc<Switch>) {
        self.switch = switch;
        self.publish();
    }

    pub fn table(&self) -> TableRef<'_> {
        self.writer.table()
    }

    pub fn image(&self) -> Vec<u8> {
        self.schema.image(self.table())
    }

    pub fn format(&self) -> u8 {
        self.format
    }

    pub fn describe(&self) -> String {
        let table = self.table();
        format!("{}; lookups use the {}", self.schema.describe(table), table.describe_kernel())
    }

    /// Frees the replaced tables that no lcore still reads.
    pub fn collect(&mut self) {
        self.fibs.collect();
    }

    /// Replaces the whole table with the one in `image`.
    pub fn install(&mut self, image: &[u8]) -> Result<(), Refusal> {
        let image = Image::from_bytes(image).context("the snapshot is not a usable image");
        let Image { schema, table } =
            image.map_err(|error| Refusal::new(Refusal::MALFORMED, error))?;
        if let Some(required) =
            self.required.as_ref().filter(|&required| *required != schema.fields)
        {
            let reason = format!(
                "the table matches {}, but the forwarder runs with --match {required}",
                schema.fields
            );
            return Err(Refusal::new(Refusal::UNSUITABLE, reason));
        }
        // A program that has no ports only looks names up, so it may use the match `text`.
        if schema.fields.fields() == [Field::Text] && !self.switch.ports.is_empty() {
            let reason = "the table matches `text`, which frames do not have";
            return Err(Refusal::new(Refusal::UNSUITABLE, reason));
        }
        self.switch.warn_of_missing_ports(schema.all_actions());
        (self.schema, self.writer) = (schema, Writer::new(table));
        self.publish();
        Ok(())
    }

    /// Applies an encoded [`Change`]. If the change is refused, the table stays as it was.
    ///
    /// A new action is published to the lcores before any cell refers to it. An old action is
    /// withdrawn only after no cell refers to it.
    pub fn apply(&mut self, change: &[u8]) -> Result<(), Refusal> {
        let malformed = |error: anyhow::Error| {
            Refusal::new(Refusal::MALFORMED, error.context("a delta is damaged"))
        };
        let change = Change::from_bytes(self.table().layout(), change).map_err(malformed)?;
        self.writer.check(&change.cells).map_err(|error| match error {
            othello::Error::OutOfStep { .. } => Refusal::new(Refusal::OUT_OF_STEP, error),
            _ => malformed(error.into()),
        })?;
        self.check_actions(&change).map_err(malformed)?;

        let multicast_routes = self.schema.multicast_routes.or(change.multicast_routes);
        if !change.defined.is_empty() || multicast_routes != self.schema.multicast_routes {
            self.switch.warn_of_missing_ports(change.defined.iter().map(|(_, action)| action));
            change
                .defined
                .into_iter()
                .for_each(|(id, action)| self.schema.define(id, Some(action)));
            self.schema.multicast_routes = multicast_routes;
            self.publish();
        }
        failpoint::pass("management");
        self.writer.apply(&change.cells).expect("the delta was checked above");
        if !change.freed.is_empty()
            || multicast_routes != change.multicast_routes
            || self.schema.miss != change.miss
            || change.policy.is_some()
        {
            change.policy.into_iter().for_each(|policy| self.schema.policy = policy);
            change.freed.into_iter().for_each(|id| self.schema.define(id, None));
            (self.schema.multicast_routes, self.schema.miss) =
                (change.multicast_routes, change.miss);
            self.publish();
        }
        Ok(())
    }

    fn check_actions(&self, change: &Change) -> Result<()> {
        // A controller assigns the lowest ids first. Enforcing that keeps a small message from
        // forcing a long list of actions to be allocated.
        let reach = self.schema.actions.len() + change.defined.len();
        let limit = reach.min(max_actions(self.table().cell_bits())) as u32;
        for &id in change.defined.iter().map(|(id, _)| id).chain(&change.freed) {
            ensure!(id < limit, "the action id {id} is out of range");
        }
        for (id, _) in &change.defined {
            ensure!(
                self.schema.actions.get(*id as usize).is_none_or(Option::is_none),
                "action {id} is already in use"
            );
        }
        Ok(())
    }

    fn publish(&mut self) {
        self.format = self.schema.format(self.table().layout());
        self.fibs.publish(Fib::new(&self.schema, self.writer.share(), &self.switch));
    }
}
