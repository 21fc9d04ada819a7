//! Turns a transaction's changes into writes to the store.

use super::contents::Column;
use super::transaction::Changes;
use crate::store::{Keyspace, Writes};

/// Passes the writes for the changed rows and flow records to `commit`.
pub fn with_writes<T>(
    columns: &[Column],
    changes: &Changes,
    commit: impl FnOnce(Vec<(Keyspace, Writes)>) -> T,
) -> T {
    let Changes { rows, is_stored, actions, flow_records, .. } = changes;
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

    let texts: Vec<Vec<_>> = flow_records
        .iter()
        .map(|own| {
            own.iter()
                .map(|(name, record)| (&name[..], record.as_ref().map(ToString::to_string)))
                .collect()
        })
        .collect();
    let entries = changes.policy.as_ref().map(|(at, policy)| (*at, policy.entries()));
    let mut writes = Vec::new();
    for (at, column) in columns.iter().enumerate() {
        let route = move |&(_, index): &(u64, usize)| {
            let (row, action) = (rows.row(index), |id| actions[at].get(&column.actions, id));
            let stored = row.value(at).map(action).filter(|(action, _)| !action.is_learned());
            (row.name(), stored.map(|(_, text)| text))
        };
        let mut routes =
            order.iter().filter(move |(_, index)| is_stored(*index)[at]).map(route).peekable();
        if routes.peek().is_some() {
            writes.push((Keyspace::Routes(column.switch.name()), Writes::Set(Box::new(routes))));
        }
        if !texts[at].is_empty() {
            let records = texts[at].iter().map(|(name, text)| (*name, text.as_deref()));
            writes.push((Keyspace::Flows(column.switch.name()), Writes::Set(Box::new(records))));
        }
    }
    if let Some((at, entries)) = &entries {
        let keyspace = Keyspace::Policy(columns[*at].switch.name());
        let entries = entries.iter().map(|(key, text)| (key.as_bytes(), Some(&**text)));
        writes.extend([(keyspace, Writes::Clear), (keyspace, Writes::Set(Box::new(entries)))]);
    }
    commit(writes)
}
