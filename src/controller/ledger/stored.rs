//! Between a ledger and its store.

use std::collections::HashMap;

use anyhow::{Result, ensure};

use super::Ledger;
use crate::controller::draft::{Draft, Rows};
use crate::controller::edit::Tally;
use crate::controller::remarks::Changes;
use crate::controller::store::{Header, Shelf, Store, Writes};

impl Ledger {
    pub(super) fn restore(&mut self, store: &dyn Store) -> Result<()> {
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
            store.read(Shelf::Routes(&self.switches[switch]), &mut |name, text| {
                if !ids.contains_key(text) {
                    ids.insert(text.to_owned(), text.parse()?);
                }
                draft.row(name, &mut Tally::default(), |at, actions, _| {
                    (at == switch).then(|| Some(actions.id(&ids[text])))
                });
                Ok(())
            })?;
            let Rows { new, .. } = draft.finish();
            self.check_room()?;
            self.follow(&new)?;
            store.read(Shelf::Remarks(&self.switches[switch]), &mut |name, text| {
                self.remarks.0[switch].insert(name.into(), text.parse()?);
                Ok(())
            })?;
        }
        self.control.set_version(header.version);
        Ok(())
    }

    pub(super) fn save(&mut self, Rows { new, old }: &Rows, remarks: &Changes) -> Result<()> {
        ensure!(self.control.len() + new.len() <= othello::MAX_NAMES, othello::Error::TooManyNames);
        let header = Header { fields: self.fields.clone(), version: self.table(0).version() + 1 };
        let Some(store) = self.store.as_mut() else { return Ok(()) };
        // To the store, a learned route is no route.
        let stored =
            |switch: usize, id| if self.actions[switch].is_learned(id) { None } else { id };
        let differs = |switch, index| {
            stored(switch, new.row(index).value(switch))
                != stored(switch, old.row(index).value(switch))
        };
        // A tree takes names in order several times faster. Changes to one name keep their order.
        let prefix = |name: &[u8]| {
            name.iter()
                .chain(&[0; 8])
                .take(8)
                .fold(0, |prefix, &byte| prefix << 8 | u64::from(byte))
        };
        let mut order: Vec<_> = (0..new.len())
            .filter(|&index| (0..self.switches.len()).any(|switch| differs(switch, index)))
            .map(|index| (prefix(new.row(index).name()), index))
            .collect();
        if order.is_empty() && remarks.is_empty() {
            return Ok(());
        }
        order.sort_unstable_by(|x, y| {
            x.0.cmp(&y.0).then_with(|| (new.row(x.1).name(), x.1).cmp(&(new.row(y.1).name(), y.1)))
        });

        let texts: Vec<_> = remarks
            .iter()
            .map(|(&key, remark)| (key, remark.as_ref().map(ToString::to_string)))
            .collect();
        let mut writes = Vec::<(_, Writes)>::new();
        for (switch, (name, actions)) in self.switches.iter().zip(&self.actions).enumerate() {
            let rows = order
                .iter()
                .filter(move |(_, index)| differs(switch, *index))
                .map(|&(_, index)| new.row(index));
            let route = move |row: othello::Row<'_>| {
                stored(switch, row.value(switch)).map(|id| actions.text(id))
            };
            writes.push((
                Shelf::Routes(name),
                Box::new(rows.map(move |row| (row.name(), route(row)))),
            ));
            if !texts.is_empty() {
                let own = texts.iter().filter(move |((at, _), _)| *at == switch);
                writes.push((
                    Shelf::Remarks(name),
                    Box::new(own.map(|((_, name), text)| (*name, text.as_deref()))),
                ));
            }
        }
        store.commit(&header, writes)
    }
}
