//! The routes of every switch: in the store, in memory, and as tables. It has no sockets or threads.

use std::collections::HashMap;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use othello::{Batch, Builder, CellBits, Control, Table, Update};

use super::actions::Actions;
use super::draft::{Draft, Rows};
use super::edit::{Committed, Edit, Rejected, SwitchId, Tally};
use super::store::{Header, Store, Writes};
use crate::action::PortName;
use crate::name::Match;
use crate::protocol::Change;
use crate::table::check_room;

pub struct Ledger {
    pub fields: Match,
    pub switches: Vec<PortName>,
    widths: Vec<CellBits>,
    control: Control,
    actions: Vec<Actions>,
    store: Option<Box<dyn Store>>,
}

/// What the switches must be told.
pub enum News {
    Nothing,
    /// One for each.
    Changes(Vec<Change>),
    /// Each needs a snapshot.
    Tables,
}

/// Every route at one moment.
pub struct Listing {
    pub rows: Batch,
    /// For each switch, the text of each action id.
    pub actions: Vec<Vec<String>>,
}

impl Ledger {
    /// A ledger of whatever `store` holds, whose match must be `fields`.
    pub fn open(
        fields: Match,
        switches: Vec<(PortName, CellBits)>,
        store: Option<Box<dyn Store>>,
    ) -> Result<Ledger> {
        let (switches, widths): (Vec<_>, Vec<_>) = switches.into_iter().unzip();
        let actions = switches.iter().map(|_| Actions::default()).collect();
        let mut ledger = Ledger {
            fields,
            switches,
            control: Control::new(Builder::new(), &widths),
            widths,
            actions,
            store: None,
        };
        if let Some(store) = &store {
            ledger.restore(&**store).context("the state")?;
        }
        Ok(Ledger { store, ..ledger })
    }

    fn restore(&mut self, store: &dyn Store) -> Result<()> {
        let Some(header) = store.header()? else { return Ok(()) };
        ensure!(
            header.fields == self.fields,
            "its routes match {}, not {}; leave --match out, or use another --state",
            header.fields,
            self.fields
        );
        for other in store
            .switches()?
            .iter()
            .filter(|&stored| self.switches.iter().all(|switch| switch.as_str() != stored))
        {
            log::warn!(
                "the state has routes for switch {other}, which is not given; they are kept"
            );
        }
        for switch in 0..self.switches.len() {
            let (mut draft, mut ids) =
                (Draft::new(&self.fields, &self.control, &mut self.actions), HashMap::new());
            store.read(&self.switches[switch], &mut |name, text| {
                if !ids.contains_key(text) {
                    ids.insert(text.to_owned(), text.parse()?);
                }
                draft.row(name, &mut Tally::default(), |at, actions| {
                    (at == switch).then(|| Some(actions.id(&ids[text])))
                });
                Ok(())
            })?;
            let Rows { new, .. } = draft.finish();
            self.check_room()?;
            self.follow(&new)?;
        }
        self.control.set_version(header.version);
        Ok(())
    }

    /// Makes `edits` as one version, or none of them. A load must come alone.
    pub fn commit(&mut self, edits: &[&Edit]) -> Result<(Vec<Committed>, News), Rejected> {
        let mut draft = Draft::new(&self.fields, &self.control, &mut self.actions);
        let tallies: Vec<_> = edits.iter().map(|edit| draft.add(edit)).collect();
        let rows = draft.finish();
        let saved = self
            .check_room()
            .map_err(Rejected::Invalid)
            .and_then(|()| self.save(&rows).map_err(Rejected::Failed));
        if saved.is_err() || rows.new.is_empty() {
            rows.undo(&self.fields, &mut self.actions);
        }
        saved?;
        let (at, Rows { new, .. }) = (Instant::now(), rows);
        let news = if new.is_empty() {
            News::Nothing
        } else {
            self.follow(&new).expect("the room was checked")
        };
        let version = self.table(0).version();
        Ok((tallies.into_iter().map(|tally| Committed { tally, version, at }).collect(), news))
    }

    fn check_room(&mut self) -> Result<()> {
        for ((actions, &bits), switch) in
            self.actions.iter_mut().zip(&self.widths).zip(&self.switches)
        {
            check_room(actions.in_use(), bits).with_context(|| format!("switch {switch}"))?;
        }
        Ok(())
    }

    fn save(&mut self, Rows { new, old }: &Rows) -> Result<()> {
        ensure!(self.control.len() + new.len() <= othello::MAX_NAMES, othello::Error::TooManyNames);
        let header = Header { fields: self.fields.clone(), version: self.table(0).version() + 1 };
        let Some(store) = self.store.as_mut().filter(|_| !new.is_empty()) else { return Ok(()) };
        // A tree takes names in order several times faster. Changes to one name keep their order.
        let prefix = |name: &[u8]| {
            name.iter()
                .chain(&[0; 8])
                .take(8)
                .fold(0, |prefix, &byte| prefix << 8 | u64::from(byte))
        };
        let mut order: Vec<_> = new.iter().map(|row| prefix(row.name())).zip(0..).collect();
        order.sort_unstable_by(|x, y| {
            x.0.cmp(&y.0).then_with(|| (new.row(x.1).name(), x.1).cmp(&(new.row(y.1).name(), y.1)))
        });

        let writes =
            self.switches.iter().zip(&self.actions).enumerate().map(|(switch, (name, actions))| {
                let changed = order.iter().map(|&(_, index)| (new.row(index), old.row(index)));
                let changed =
                    changed.filter(move |(new, old)| new.value(switch) != old.value(switch));
                (
                    name,
                    Box::new(changed.map(move |(new, _)| {
                        (new.name(), new.value(switch).map(|id| actions.text(id)))
                    })) as Writes,
                )
            });
        store.commit(&header, writes.collect())
    }

    /// Brings the tables in line with rows that have been drafted.
    fn follow(&mut self, rows: &Batch) -> Result<News> {
        // Ids are not reused within a version, so narrow cells can run out of them for all that the
        // actions would fit; and cells that are full of ids have no value left for removed names.
        let is_cramped = |(actions, bits): (&mut Actions, &CellBits)| {
            let ids = crate::table::most_actions(*bits);
            actions.bound() > ids || actions.bound() == ids && actions.in_use() < ids
        };
        let cramped = self.actions.iter_mut().zip(&self.widths).any(is_cramped);
        let settled: Vec<_> = self.actions.iter_mut().map(Actions::settle).collect();
        if cramped {
            return self.renumber(rows).map(|()| News::Tables);
        }
        let Update::Deltas(deltas) = self.control.update(rows)? else { return Ok(News::Tables) };
        let change = |((cells, (defined, freed)), actions): ((_, (_, _)), &Actions)| Change {
            defined,
            cells,
            freed,
            groups: actions.groups(),
        };
        Ok(News::Changes(deltas.into_iter().zip(settled).zip(&self.actions).map(change).collect()))
    }

    /// Builds the tables anew, with `rows` and with the lowest ids.
    fn renumber(&mut self, rows: &Batch) -> Result<()> {
        let ids: Vec<_> = self.actions.iter_mut().map(Actions::renumber).collect();
        let mut all = Batch::new(ids.len());
        let overridden: hashbrown::HashMap<_, _> =
            rows.iter().map(|row| (row.name(), row)).collect();
        for row in self
            .control
            .iter()
            .filter(|row| !overridden.contains_key(row.name()))
            .chain(overridden.values().copied())
        {
            all.push(
                row.name(),
                &row.values().zip(&ids).map(|(id, ids)| ids[id? as usize]).collect::<Vec<_>>(),
            )?;
        }
        let mut control = Control::new(Builder::new(), &self.widths);
        control.set_version(self.table(0).version());
        let _ = control.update(&all)?;
        self.control = control;
        Ok(())
    }

    /// Whether new tables are being built.
    pub fn is_rebuilding(&self) -> bool {
        self.control.rebuilt().is_some()
    }

    /// Takes up new tables if they are ready.
    pub fn take_rebuilt(&mut self) -> News {
        match self.control.rebuilt() {
            Some(true) => self.follow(&Batch::new(self.switches.len())).expect("nothing is added"),
            _ => News::Nothing,
        }
    }

    pub fn table(&self, switch: SwitchId) -> &Table {
        self.control.table(switch)
    }

    pub fn snapshot(&self, switch: SwitchId) -> Vec<u8> {
        self.actions[switch].legend(&self.fields).image(self.table(switch))
    }

    /// The action of `name` on each switch.
    pub fn get(&self, name: &[u8]) -> Vec<Option<String>> {
        let row = self.control.get(name);
        self.actions
            .iter()
            .enumerate()
            .map(|(switch, actions)| Some(actions.text(row?.value(switch)?).into()))
            .collect()
    }

    pub fn list(&self) -> Listing {
        Listing {
            rows: self.control.to_batch(),
            actions: self.actions.iter().map(Actions::texts).collect(),
        }
    }
}
