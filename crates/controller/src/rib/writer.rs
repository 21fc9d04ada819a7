//! The only writer of the RIB. It makes each change durable, and then makes it in memory.

use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, ensure};
use model::layout::Layout;
use model::name::Match;
use model::port::PortName;
use parking_lot::RwLock;
use protocol::wire::StateId;
use tokio::sync::watch;

use super::assemble::assemble;
use super::contents::{Rib, SwitchView};
use super::feed::{Diff, Follower};
use super::ledger::Ledger;
use super::receipts::Receipts;
use super::switch_record::{self, SwitchRecord, SwitchRecords};
use super::transaction::Changes;
use super::update::{self, TableUpdate};
use super::{persist, record};
use crate::attributes::ReadAttributes;
use crate::balancer::setup::Setup;
use crate::counts::EditCounts;
use crate::edit::{Committed, Edit};
use crate::error::{Cause, ChangeError};
use crate::fleet::{Switch, SwitchId, SwitchSettings};
use crate::history::{Historian, History, Turn};
use crate::store::{Header, Keyspace, Memory, Store, Texts, Writes};
use crate::terms::{RemovalLimit, Terms};

pub struct RibWriter {
    pub rib: Arc<RwLock<Rib>>,
    pub id: StateId,
    /// The setup and the version of the RIB, for readers that must not wait for its lock.
    pub(crate) setups: watch::Sender<Arc<Setup>>,
    pub(crate) versions: watch::Sender<u64>,
    /// The limit for a load that gives none.
    pub max_remove: Option<RemovalLimit>,
    pub(super) ledger: Ledger,
    pub(super) read_attributes: ReadAttributes,
    followers: Vec<(SwitchId, Follower)>,
    pub(super) records: SwitchRecords,
    /// The switches that the flags name.
    pub(super) flagged: Vec<PortName>,
}

impl RibWriter {
    /// Opens a RIB with the routes that `store` holds. The store's match must be `fields`. Without
    /// a `layout`, the tables have the store's.
    pub fn open(
        fields: &Match,
        layout: Option<Layout>,
        flags: &[SwitchSettings],
        store: Option<Box<dyn Store>>,
        read_attributes: ReadAttributes,
    ) -> Result<RibWriter> {
        let empty = Memory::default();
        let state = store.as_deref().unwrap_or(&empty);
        let header = state.header()?;
        if let Some(header) = &header {
            Self::check_match(header, fields)?;
        }
        let records = switch_record::read(state)?;
        let fleet = switch_record::fleet(flags, &records)?;
        for other in state.switches()? {
            if fleet.iter().all(|switch| switch.name().as_str() != other) {
                log::warn!(
                    "the state has routes for switch {other}, which is not among this controller's \
                     switches; those routes are kept"
                );
            }
        }
        let with_defaults = |switch: Arc<Switch>| {
            let defaults = records.get(switch.name()).map(SwitchRecord::defaults).transpose()?;
            Ok((switch, defaults.unwrap_or_default()))
        };
        let switches = fleet.into_iter().map(with_defaults).collect::<Result<_>>()?;
        let version = header.as_ref().map_or(0, |header| header.version);
        let stored = header.as_ref().map(|header| header.layout);
        let layout = layout.or(stored).unwrap_or_default();
        if let Some(stored) = stored.filter(|&stored| stored != layout) {
            log::info!("converting the state from the {stored} layout to the {layout} layout");
        }
        let rib = assemble(fields, layout, version, switches, None, Some(state), read_attributes)?;

        Ok(RibWriter {
            setups: watch::Sender::new(rib.setup.clone()),
            versions: watch::Sender::new(version),
            rib: Arc::new(RwLock::new(rib)),
            id: header.as_ref().and_then(|header| header.id).unwrap_or_else(StateId::random),
            max_remove: None,
            ledger: Ledger {
                receipts: Receipts::read(state)?,
                historian: Historian::read(state, version),
                store,
                expected: Vec::new(),
            },
            read_attributes,
            followers: Vec::new(),
            records,
            flagged: flags.iter().map(|flag| flag.name.clone()).collect(),
        })
    }

    /// Refuses a state whose match is not `fields`.
    pub fn check_match(stored: &Header, fields: &Match) -> Result<()> {
        ensure!(
            stored.fields == *fields,
            "its routes match {}, not {fields}; leave --match out, or use another --state",
            stored.fields
        );
        Ok(())
    }

    /// Gives a state of the first release its id, records a new layout, and forgets the removal of
    /// each switch that the flags no longer name, so that a later flag can bring it back.
    fn tidy(&mut self, stored: &Header) -> Result<(), ChangeError> {
        let mut stale = self.records.clone();
        stale.retain(|name, record| record.removed && !self.flagged.contains(name));
        for record in stale.values_mut() {
            record.removed = false;
        }
        if *stored == self.header(stored.version) && stale.is_empty() {
            return Ok(());
        }
        let turn =
            self.save_records(stored.version, stale, None, self.ledger.historian.plan(None))?;
        self.publish(turn);
        Ok(())
    }

    fn header(&self, version: u64) -> Header {
        let rib = self.rib.read();
        Header { fields: rib.fields.clone(), layout: rib.layout(), version, id: Some(self.id) }
    }

    /// Makes `records` durable as the version `version`, and removes the routes of `cleared`.
    pub(super) fn save_records(
        &mut self,
        version: u64,
        mut records: SwitchRecords,
        cleared: Option<&PortName>,
        turn: Turn,
    ) -> Result<Option<Turn>, ChangeError> {
        let cleared = cleared.into_iter().flat_map(|name| {
            [Keyspace::Routes(name), Keyspace::Attributes(name), Keyspace::Policy(name)]
        });
        let writes = cleared.map(|keyspace| (keyspace, Writes::Clear)).collect();
        let turn =
            self.ledger.commit(&self.header(version), writes, vec![texts(&records)], turn)?;
        self.records.append(&mut records);
        Ok(turn)
    }

    pub fn epoch(&self) -> Option<u64> {
        self.ledger.epoch()
    }

    pub fn history(&self) -> History {
        self.ledger.historian.reader()
    }

    /// Sets how many rows the history keeps, from the next change on.
    pub fn limit_history(&mut self, rows: u64) {
        self.ledger.historian.limit = rows;
    }

    /// The answer to a request whose idempotency key has been used, if it has.
    pub(crate) fn receipt(&self, terms: &Terms) -> Option<Result<Committed, ChangeError>> {
        self.ledger.receipts.get(terms.key.as_ref()?)
    }

    pub(crate) fn check_precondition(&self, terms: &Terms) -> Result<(), ChangeError> {
        let Some(precondition) = &terms.precondition else { return Ok(()) };
        self.rib.read().check_precondition(precondition, &self.history())
    }

    /// Refuses a load that would have these `counts`, if it removes too many routes.
    pub(crate) fn check_removals(
        &self,
        (edit, terms): (&Edit, &Terms),
        counts: EditCounts,
    ) -> Result<(), ChangeError> {
        let Some(limit) = terms.max_remove.or(self.max_remove) else { return Ok(()) };
        let checked = self.rib.read().check_removals(edit, counts, limit);
        checked.map_err(|error| ChangeError::Refused(Cause::Excessive, error))
    }

    /// Names the requests that the next commit answers.
    pub(crate) fn expect(&mut self, requests: impl IntoIterator<Item = (Terms, EditCounts)>) {
        self.ledger.expected = requests.into_iter().collect();
    }

    /// Commits no change, if the expected requests need a commit and have not led to one.
    pub fn confirm(&mut self) -> Result<(), ChangeError> {
        let none = Changes::none(&self.rib.read());
        self.commit(none).map(drop)
    }

    /// Makes the first writes, which tidy the state or commit the `first` routes. A cluster commits
    /// even without any, so that each of its later leaders has the same id.
    pub fn begin(&mut self, first: Option<Edit>) -> Result<(), ChangeError> {
        let stored = self.ledger.store.as_deref().map(Store::header).transpose()?;
        if let Some(stored) = stored.flatten() {
            match self.tidy(&stored) {
                // A full disk is no reason not to start.
                Err(ChangeError::Refused(_, error)) => log::warn!("{error:#}"),
                tidied => tidied?,
            }
        }
        self.expect([Default::default()]);
        if let Some(first) = first {
            // Pools can be made only once the controller runs, so its first routes need none yet.
            let rib = self.rib.read();
            let changes = rib.prepare_before_pools([&first]).map_err(ChangeError::invalid)?;
            if let Err(error) = rib.setup.check_pools(changes.new_actions()) {
                log::warn!("{error:#}, and until then the frames for it are dropped");
            }
            // Nobody wants to go back to no routes, so the history starts after these.
            let turn = self.ledger.historian.plan_to_forget(rib.version_after(&changes));
            drop((rib, first));
            self.commit_as(changes, turn)?;
        }
        self.confirm()
    }

    /// Prepares and commits one edit.
    pub fn edit(&mut self, edit: Edit) -> Result<(Vec<Committed>, TableUpdate), ChangeError> {
        let changes = self.rib.read().prepare([&edit]).map_err(ChangeError::invalid)?;
        drop(edit);
        self.commit(changes)
    }

    /// Commits `changes`, which were prepared on the present version, as one new version.
    pub fn commit(
        &mut self,
        changes: Changes,
    ) -> Result<(Vec<Committed>, TableUpdate), ChangeError> {
        let rib = self.rib.read();
        let recording = record::of_changes(&rib, &changes, self.ledger.historian.keeps_any());
        let turn = self.ledger.plan(rib.version_after(&changes), recording);
        drop(rib);
        self.commit_as(changes, turn)
    }

    /// The records of the switches whose defaults `changes` change.
    fn records_after(&self, changes: &Changes) -> SwitchRecords {
        let mut records = SwitchRecords::new();
        for (column, own) in self.rib.read().columns.iter().zip(&changes.columns) {
            let new = own.policy.as_ref().map(|policy| &policy.defaults);
            let Some(new) = new.filter(|new| **new != column.policy.defaults) else { continue };
            let unknown = new.unknown.as_ref().map(ToString::to_string);
            let no_name = new.no_name.as_ref().map(ToString::to_string);
            let name = column.switch.name();
            let record = self.records.get(name).cloned().unwrap_or_default();
            records.insert(name.clone(), SwitchRecord { unknown, no_name, ..record });
        }
        records
    }

    fn commit_as(
        &mut self,
        mut changes: Changes,
        turn: Turn,
    ) -> Result<(Vec<Committed>, TableUpdate), ChangeError> {
        let version = self.rib.read().version_after(&changes);
        let header = self.header(version);
        let mut records = self.records_after(&changes);
        let texts = Vec::from_iter((!records.is_empty()).then(|| texts(&records)));
        let turn = if self.ledger.store.is_some() {
            persist::with_writes(&self.rib.read(), &changes, |writes| {
                self.ledger.commit(&header, writes, texts, turn)
            })?
        } else {
            self.ledger.commit(&header, Vec::new(), texts, turn)?
        };
        self.records.append(&mut records);
        let at = Instant::now();
        let counts = std::mem::take(&mut changes.counts);
        let update = if changes.is_empty() { TableUpdate::None } else { self.apply(changes) };
        self.publish(turn);
        Ok((counts.into_iter().map(|counts| Committed { counts, version, at }).collect(), update))
    }

    /// Shows readers the present version, and then the history's `turn` that led to it.
    pub(super) fn publish(&mut self, turn: Option<Turn>) {
        self.versions.send_replace(self.rib.read().version);
        if let Some(turn) = turn {
            self.ledger.historian.publish(turn);
        }
    }

    /// Tells the followers of `changes`, which are durable, and makes them as a new version.
    fn apply(&mut self, changes: Changes) -> TableUpdate {
        let rib = self.rib.read();
        self.followers.retain_mut(|(switch, follower)| {
            rib.of(*switch).map(|before| follower(Diff { before, changes: &changes })).is_ok()
        });
        drop(rib);
        let changes_setup = changes.setup.is_some();
        let update = update::apply(&self.rib, changes);
        let rib = self.rib.read();
        self.versions.send_replace(rib.version);
        if changes_setup {
            self.setups.send_replace(rib.setup.clone());
        }
        update
    }

    pub fn follow(
        &mut self,
        switch: SwitchId,
        start: impl FnOnce(SwitchView) -> Follower,
    ) -> Result<()> {
        self.followers.push((switch, start(self.rib.read().of(switch)?)));
        Ok(())
    }

    /// Whether new tables are being built in the background.
    pub fn is_rebuilding(&self) -> bool {
        self.rib.read().control.is_rebuilding()
    }

    /// Switches to those tables if they are ready.
    pub fn take_rebuilt(&mut self) -> TableUpdate {
        if !self.rib.read().control.is_rebuilt() {
            return TableUpdate::None;
        }
        let none = Changes::none(&self.rib.read());
        self.apply(none)
    }
}

fn texts(records: &SwitchRecords) -> (Keyspace<'static>, Texts) {
    let texts = records.iter().map(|(name, record)| (name.to_string(), record.to_text()));
    (Keyspace::Switches, texts.collect())
}
