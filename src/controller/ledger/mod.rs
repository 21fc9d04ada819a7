//! The routes of every switch: in the store, in memory, and as tables. It has no sockets or threads.

mod stored;

use std::collections::HashMap;
use std::time::Instant;

use anyhow::{Context, Result};
use othello::{Batch, Builder, CellBits, Control, Table, Update};

use super::actions::Actions;
use super::draft::{Draft, Rows};
use super::edit::{Committed, Edit, Rejected, SwitchId};
use super::remarks::{MISS, Mark, Remarks};
use super::store::Store;
use crate::action::{Action, PortName};
use crate::name::Match;
use crate::protocol::Change;
use crate::table::{Legend, check_room};

pub struct Ledger {
    pub fields: Match,
    pub switches: Vec<PortName>,
    pub widths: Vec<CellBits>,
    control: Control,
    actions: Vec<Actions>,
    remarks: Remarks,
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
    /// For each switch, the action of each id.
    pub actions: Vec<Vec<Option<Action>>>,
}

/// A route that is not learned, or the action for misses, as OpenFlow sees it.
#[derive(Clone, Copy)]
pub struct Flow<'a> {
    pub name: &'a [u8],
    pub action: &'a Action,
    pub mark: Mark,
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
            remarks: Remarks(vec![HashMap::new(); switches.len()]),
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

    /// Makes `edits` as one version, or none of them. A load must come alone.
    pub fn commit(&mut self, edits: &[&Edit]) -> Result<(Vec<Committed>, News), Rejected> {
        let mut draft = Draft::new(&self.fields, &self.control, &mut self.actions);
        let tallies: Vec<_> = edits.iter().map(|edit| draft.add(edit)).collect();
        let rows = draft.finish();
        let remarks = self.remarks.changes(edits, &rows.new);
        let is_change = !rows.new.is_empty() || !remarks.is_empty();
        let saved = self
            .check_room()
            .map_err(Rejected::Invalid)
            .and_then(|()| self.save(&rows, &remarks).map_err(Rejected::Failed));
        if saved.is_err() || rows.new.is_empty() {
            rows.undo(&self.fields, &mut self.actions);
        }
        saved?;
        self.remarks.apply(remarks);
        let (at, Rows { new, .. }) = (Instant::now(), rows);
        let news = if is_change {
            self.follow(&new).expect("the room was checked")
        } else {
            News::Nothing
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
        let change = |(switch, (cells, (defined, freed))): (usize, (_, (_, _)))| Change {
            defined,
            cells,
            freed,
            groups: self.actions[switch].groups(),
            miss: self.remarks.miss(switch).cloned(),
        };
        Ok(News::Changes(deltas.into_iter().zip(settled).enumerate().map(change).collect()))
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
        self.control.is_rebuilding()
    }

    /// Takes up new tables if they are ready.
    pub fn take_rebuilt(&mut self) -> News {
        match self.control.is_rebuilt() {
            true => self.follow(&Batch::new(self.switches.len())).expect("nothing is added"),
            false => News::Nothing,
        }
    }

    pub fn table(&self, switch: SwitchId) -> &Table {
        self.control.table(switch)
    }

    pub fn snapshot(&self, switch: SwitchId) -> Vec<u8> {
        let (actions, miss) = (&self.actions[switch], self.remarks.miss(switch).cloned());
        let legend = Legend {
            fields: self.fields.clone(),
            groups: actions.groups(),
            miss,
            actions: actions.all(),
        };
        legend.image(self.table(switch))
    }

    /// The action of `name` on each switch.
    pub fn get(&self, name: &[u8]) -> Vec<Option<Action>> {
        let row = self.control.get(name);
        self.actions
            .iter()
            .enumerate()
            .map(|(switch, actions)| Some(actions.action(row?.value(switch)?).clone()))
            .collect()
    }

    pub fn is_learned(&self, switch: SwitchId, name: &[u8]) -> bool {
        self.actions[switch].is_learned(self.control.get(name).and_then(|row| row.value(switch)))
    }

    pub fn flow<'a>(&'a self, switch: SwitchId, name: &'a [u8]) -> Option<Flow<'a>> {
        self.as_flow(switch, name, self.control.get(name).and_then(|row| row.value(switch)))
    }

    pub fn flows(&self, switch: SwitchId) -> impl Iterator<Item = Flow<'_>> {
        let routes = self.control.iter().map(move |row| (row.name(), row.value(switch)));
        routes.chain([(MISS, None)]).filter_map(move |(name, id)| self.as_flow(switch, name, id))
    }

    fn as_flow<'a>(
        &'a self,
        switch: SwitchId,
        name: &'a [u8],
        id: Option<u32>,
    ) -> Option<Flow<'a>> {
        let remark = self.remarks.0[switch].get(name);
        let action =
            id.map(|id| self.actions[switch].action(id)).or_else(|| remark?.action.as_deref())?;
        let mark = remark.map(|remark| remark.mark).unwrap_or_default();
        (!action.is_learned()).then_some(Flow { name, action, mark })
    }

    pub fn list(&self) -> Listing {
        Listing {
            rows: self.control.to_batch(),
            actions: self.actions.iter().map(Actions::all).collect(),
        }
    }
}
