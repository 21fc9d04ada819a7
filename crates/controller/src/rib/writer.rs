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
use super::persist;
use super::receipts::Receipts;
use super::switch_record::{self, SwitchRecord, SwitchRecords};
use super::transaction::Changes;
use super::update::{self, TableUpdate};
use crate::attributes::ReadAttributes;
use crate::balancer::setup::Setup;
use crate::edit::{Committed, Edit, EditCounts, IdempotencyKey};
use crate::error::ChangeError;
use crate::fleet::{Switch, SwitchId, SwitchSettings};
use crate::store::{Header, Keyspace, Memory, Store, Writes};

pub struct RibWriter {
    pub rib: Arc<RwLock<Rib>>,
    pub id: StateId,
    /// The setup and the version of the RIB, for readers that must not wait for its lock.
    pub(crate) setups: watch::Sender<Arc<Setup>>,
    pub(crate) versions: watch::Sender<u64>,
    pub(super) store: Option<Box<dyn Store>>,
    pub(super) read_attributes: ReadAttributes,
    followers: Vec<(SwitchId, Follower)>,
    receipts: Receipts,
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
            receipts: Receipts::read(state)?,
            store,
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
        self.save_records(stored.version, stale, None)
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
    ) -> Result<(), ChangeError> {
        let header = self.header(version);
        if let Some(store) = &mut self.store {
            let texts: Vec<_> =
                records.iter().map(|(name, record)| (name.as_str(), record.to_text())).collect();
            let texts = texts.iter().map(|(name, text)| (name.as_bytes(), text.as_deref()));
            let cleared = cleared.into_iter().flat_map(|name| {
                [Keyspace::Routes(name), Keyspace::Attributes(name), Keyspace::Policy(name)]
            });
            let mut writes: Vec<_> = cleared.map(|keyspace| (keyspace, Writes::Clear)).collect();
            writes.push((Keyspace::Switches, Writes::Set(Box::new(texts))));
            self.receipts.commit(&mut **store, &header, writes)?;
        }
        self.records.append(&mut records);
        Ok(())
    }

    pub fn epoch(&self) -> Option<u64> {
        self.store.as_ref()?.epoch()
    }

    /// The outcome of the change that was made under `key`, if one was.
    pub fn receipt(&self, key: &str) -> Option<Committed> {
        self.receipts.get(key)
    }

    /// Names the requests that the next commit answers. Only a cluster keeps their receipts.
    pub fn expect(
        &mut self,
        requests: impl IntoIterator<Item = (Option<IdempotencyKey>, EditCounts)>,
    ) {
        if self.epoch().is_some() {
            self.receipts.expected = requests.into_iter().collect();
        }
    }

    /// Commits the header alone, if the expected requests have not led to a commit.
    pub fn confirm(&mut self) -> Result<(), ChangeError> {
        let header = self.header(self.rib.read().version);
        let Some(store) = self.store.as_deref_mut() else { return Ok(()) };
        self.receipts.commit(store, &header, Vec::new())
    }

    /// Makes the first writes, which tidy the state or commit the `first` routes. A cluster commits
    /// even without any, so that each of its later leaders has the same id.
    pub fn begin(&mut self, first: Option<Edit>) -> Result<(), ChangeError> {
        if let Some(stored) = self.store.as_deref().map(Store::header).transpose()?.flatten() {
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
            if let Err(error) = rib.check_pools(changes.new_actions()) {
                log::warn!("{error:#}, and until then the frames for it are dropped");
            }
            drop((rib, first));
            self.commit(changes)?;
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
        mut changes: Changes,
    ) -> Result<(Vec<Committed>, TableUpdate), ChangeError> {
        let header = self.header(self.rib.read().version + u64::from(!changes.is_empty()));
        if let Some(store) = self.store.as_deref_mut() {
            persist::with_writes(&self.rib.read(), &changes, |writes| {
                self.receipts.commit(store, &header, writes)
            })?;
        }
        let at = Instant::now();
        let counts = std::mem::take(&mut changes.counts);
        let update = if changes.is_empty() { TableUpdate::None } else { self.apply(changes) };
        let version = self.rib.read().version;
        Ok((counts.into_iter().map(|counts| Committed { counts, version, at }).collect(), update))
    }

    /// Tells the followers of `changes`, which are durable, and makes them as a new version.
    pub(super) fn apply(&mut self, changes: Changes) -> TableUpdate {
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
