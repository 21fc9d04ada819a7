//! Turns a transaction's changes into writes to the store.

use super::balancer;
use super::contents::Rib;
use super::transaction::{Changes, pin_among};
use crate::policy::MISS;
use crate::store::{Keyspace, Writes};

/// Passes the writes for the changed rows, attributes, policies and setup to `commit`.
pub fn with_writes<T>(
    rib: &Rib,
    changes: &Changes,
    commit: impl FnOnce(Vec<(Keyspace, Writes)>) -> T,
) -> T {
    let columns = &rib.columns;
    let Changes { rows, is_stored, .. } = changes;
    let is_stored = |index: usize| &is_stored[index * columns.len()..][..columns.len()];

    // The store's B-tree inserts sorted names several times faster than unsorted ones. The sort
    // keeps the changes to any one name in their order.
    let prefix = |name: &[u8]| {
        name.iter().chain(&[0; 8]).take(8).fold(0, |prefix, &byte| prefix << 8 | u64::from(byte))
    };
    let mut order: Vec<_> = (0..rows.len())
        .filter(|&index| is_stored(index).contains(&true))
        .map(|index| (prefix(rows.row(index).name()), index))
        .collect();
    order.sort_unstable_by(|x, y| {
        x.0.cmp(&y.0).then_with(|| (rows.row(x.1).name(), x.1).cmp(&(rows.row(y.1).name(), y.1)))
    });

    // The texts of each policy that changes: its entries, and its rule for a miss.
    let mut policies = Vec::new();
    for (column, own) in columns.iter().zip(&changes.columns) {
        let Some(new) = &own.policy else { continue };
        let entries = Some(new.entries()).filter(|new| *new != column.policy.entries());
        let miss = Some(new.rule_text(&MISS)).filter(|new| *new != column.policy.rule_text(&MISS));
        policies.push((column.switch.name(), entries, miss));
    }
    let setup = changes.setup.as_ref().map(|new| balancer::stored::writes(&rib.setup, new));
    let mut writes = Vec::new();
    for (keyspace, texts) in setup.iter().flatten() {
        writes.push((*keyspace, Writes::of(texts)));
    }
    if !changes.repinned.is_empty() {
        let pin = |&index: &usize| {
            let row = rows.row(index);
            (row.name(), pin_among((columns, &changes.columns), row.values()))
        };
        let mut pins = Vec::from_iter(changes.repinned.iter().map(pin));
        pins.sort_by_key(|&(name, _)| name);
        writes.push((Keyspace::Pins, Writes::Set(Box::new(pins.into_iter()))));
    }
    for (at, (column, own)) in columns.iter().zip(&changes.columns).enumerate() {
        let switch = column.switch.name();
        let route = move |&(_, index): &(u64, usize)| {
            let row = rows.row(index);
            let action = row.value(at).map(|id| own.actions.get(&column.actions, id));
            (row.name(), action.filter(|(action, _)| !action.is_dynamic()).map(|(_, text)| text))
        };
        let mut routes =
            order.iter().filter(move |(_, index)| is_stored(*index)[at]).map(route).peekable();
        if routes.peek().is_some() {
            writes.push((Keyspace::Routes(switch), Writes::Set(Box::new(routes))));
        }
        if !own.attributes.is_empty() {
            let texts = own.attributes.iter();
            let texts = texts.map(|(name, new)| (&name[..], new.as_ref().map(|new| &*new.text)));
            writes.push((Keyspace::Attributes(switch), Writes::Set(Box::new(texts))));
        }
    }
    for (switch, entries, miss) in &policies {
        if let Some(entries) = entries {
            let entries = entries.iter().map(|(key, text)| (key.as_bytes(), Some(&**text)));
            writes.push((Keyspace::Policy(switch), Writes::Clear));
            writes.push((Keyspace::Policy(switch), Writes::Set(Box::new(entries))));
        }
        if let Some(miss) = miss {
            let unnamed = std::iter::once((&[][..], miss.as_deref()));
            writes.push((Keyspace::Attributes(switch), Writes::Set(Box::new(unnamed))));
        }
    }
    commit(writes)
}
