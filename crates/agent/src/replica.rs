//! A forwarder's copy of the table. It applies snapshots and deltas and publishes them to the
//! lcores, and it uses no sockets.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use daemon::failpoint;
use model::action::Action;
use model::layout::{TableRef, Writer};
use model::name::{Field, Match};
use model::pool;
use model::table::{FORMAT, Image, Preamble, TableSchema, max_actions};
use othello::swap::{Publisher, Reader};
use pipeline::{Fib, FibWriter, Switch};

use protocol::stats::TableStats;
use protocol::wire::{Change, Refusal};

pub struct Replica {
    /// The match that `--match` requires of every snapshot, if that flag was given.
    required: Option<Match>,
    schema: TableSchema,
    census: Census,
    writer: Writer,
    fib: FibWriter,
    fibs: Publisher<Fib>,
}

/// How many actions of routes there are, by the format of image that they need.
#[derive(Default)]
struct Census([usize; 1 + FORMAT as usize]);

impl Census {
    fn of(schema: &TableSchema) -> Census {
        let mut census = Census::default();
        for action in schema.actions.iter().flatten() {
            *census.like(action) += 1;
        }
        census
    }

    fn like(&mut self, action: &Action) -> &mut usize {
        &mut self.0[usize::from(action.format())]
    }
}

impl Replica {
    pub fn new(
        switch: Arc<Switch>,
        required: Option<Match>,
        Image { schema, table }: Image,
    ) -> Replica {
        switch.warn_of_missing_ports(schema.all_actions());
        let writer = Writer::new(table);
        let fib = FibWriter::new(&schema, switch);
        let fibs = Publisher::new(fib.fib(&schema, writer.share()));
        Replica { required, census: Census::of(&schema), schema, writer, fib, fibs }
    }

    pub fn reader(&self) -> Reader<Fib> {
        self.fibs.reader()
    }

    pub fn switch(&self) -> &Arc<Switch> {
        self.fib.switch()
    }

    pub fn set_switch(&mut self, switch: Arc<Switch>) {
        self.fib.set_switch(&self.schema, switch);
        self.publish();
    }

    pub fn table(&self) -> TableRef<'_> {
        self.writer.table()
    }

    pub fn image(&self) -> Vec<u8> {
        self.schema.image(self.table())
    }

    /// The format of [`Self::image`].
    pub fn format(&self) -> u8 {
        let of_routes = self.census.0.iter().rposition(|&count| count > 0).unwrap_or(1);
        self.schema.format_with(self.table().layout(), of_routes as u8)
    }

    pub fn stats(&self) -> TableStats {
        TableStats::new(self.table(), self.census.0.iter().sum())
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
        if schema.fields.fields() == [Field::Text] && !self.switch().ports.is_empty() {
            let reason = "the table matches `text`, which frames do not have";
            return Err(Refusal::new(Refusal::UNSUITABLE, reason));
        }
        self.switch().warn_of_missing_ports(schema.all_actions());
        self.fib.set_schema(&schema);
        self.census = Census::of(&schema);
        self.schema = schema;
        self.writer = Writer::new(table);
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

        let Preamble { multicast_routes: after, miss, policy, pools, services } = change.preamble;
        let changes_pools = !pools.is_empty() || services.is_some();
        let multicast_routes = self.schema.multicast_routes.or(after);
        if !change.defined.is_empty()
            || changes_pools
            || multicast_routes != self.schema.multicast_routes
        {
            self.switch().warn_of_missing_ports(change.defined.iter().map(|(_, action)| action));
            if let Some(services) = services {
                self.schema.services = services;
            }
            if changes_pools {
                pool::apply(&mut self.schema.pools, &pools);
                self.fib.set_pools(&self.schema, &pools);
            }
            for (id, action) in change.defined {
                self.define(id, Some(action));
            }
            self.schema.multicast_routes = multicast_routes;
            self.publish();
        }
        failpoint::pass("management");
        self.writer.apply(&change.cells).expect("the delta was checked above");

        let changes_policy = self.schema.miss != miss || policy.is_some();
        if changes_policy {
            self.schema.miss = miss;
            if let Some(policy) = policy {
                self.schema.policy = policy;
            }
            self.fib.set_policy(&self.schema);
        }
        if changes_policy || !change.freed.is_empty() || multicast_routes != after {
            for id in change.freed {
                self.define(id, None);
            }
            self.schema.multicast_routes = after;
            self.publish();
        }
        Ok(())
    }

    fn define(&mut self, id: u32, action: Option<Action>) {
        self.fib.define(id, action.as_ref());
        if let Some(new) = &action {
            *self.census.like(new) += 1;
        }
        if let Some(old) = self.schema.define(id, action) {
            *self.census.like(&old) -= 1;
        }
    }

    fn check_actions(&self, change: &Change) -> Result<()> {
        if !change.preamble.pools.is_empty() {
            let mut pools = self.schema.pools.clone();
            pool::apply(&mut pools, &change.preamble.pools);
            pool::check_limits(&pools)?;
        }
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
        self.fibs.publish(self.fib.fib(&self.schema, self.writer.share()));
    }
}
