//! Turns a transaction into writes to the store.

use anyhow::Result;
use model::port::PortName;

use super::actions::Actions;
use super::flow_records::FlowChanges;
use super::transaction::Rows;
use crate::store::{Header, Keyspace, Store, Writes};

/// Makes the changed rows and flow records durable. `actions` has one entry for each of `switches`.
pub fn commit(
    store: &mut dyn Store,
    header: &Header,
    switches: &[PortName],
    actions: &[Actions],
    Rows { new, old }: &Rows,
    flow_records: &FlowChanges,
) -> Result<()> {
    // Learned routes are not stored, so a learned route counts as no route here.
    let stored = |switch: usize, id| if actions[switch].is_learned(id) { None } else { id };
    let differs = |switch, index| {
        stored(switch, new.row(index).value(switch)) != stored(switch, old.row(index).value(switch))
    };
    // The store's B-tree inserts sorted names several times faster than unsorted ones. The sort
    // keeps the changes to any one name in their order.
    let prefix = |name: &[u8]| {
        name.iter().chain(&[0; 8]).take(8).fold(0, |prefix, &byte| prefix << 8 | u64::from(byte))
    };
    let mut order: Vec<_> = (0..new.len())
        .filter(|&index| (0..switches.len()).any(|switch| differs(switch, index)))
        .map(|index| (prefix(new.row(index).name()), index))
        .collect();
    if order.is_empty() && flow_records.is_empty() {
        return Ok(());
    }
    order.sort_unstable_by(|x, y| {
        x.0.cmp(&y.0).then_with(|| (new.row(x.1).name(), x.1).cmp(&(new.row(y.1).name(), y.1)))
    });

    let texts: Vec<_> = flow_records
        .iter()
        .map(|(&key, record)| (key, record.as_ref().map(ToString::to_string)))
        .collect();
    let mut writes = Vec::<(_, Writes)>::new();
    for (switch, (name, actions)) in switches.iter().zip(actions).enumerate() {
        let rows = order
            .iter()
            .filter(move |(_, index)| differs(switch, *index))
            .map(|&(_, index)| new.row(index));
        let route = move |row: othello::Row<'_>| {
            stored(switch, row.value(switch)).map(|id| actions.text(id))
        };
        writes.push((
            Keyspace::Routes(name),
            Box::new(rows.map(move |row| (row.name(), route(row)))),
        ));
        if !texts.is_empty() {
            let own = texts.iter().filter(move |((at, _), _)| *at == switch);
            writes.push((
                Keyspace::Flows(name),
                Box::new(own.map(|((_, name), text)| (*name, text.as_deref()))),
            ));
        }
    }
    store.commit(header, writes)
}
