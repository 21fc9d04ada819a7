//! The fuzz target: a client's bytes, through a session and into a ledger.

use bytes::BufMut;
use othello::CellBits;

use super::oxm::{self, Pattern};
use super::request::Query;
use super::session::{Session, Work};
use super::table::Table;
use super::wire::{HEADER, message_len};
use super::{Shape, reply};
use crate::controller::{Ledger, MISS};

const MATCHES: [&str; 6] =
    ["eth_dst", "vlan,eth_dst", "ip_dst", "flow", "openflow", "eth_type,mpls_label,vni"];

/// A byte that picks the match, then the stream. The answers are whole messages, and each flow that is
/// taken reads back as its own name.
pub fn run(input: &[u8]) {
    let Some((&pick, stream)) = input.split_first() else { return };
    let shape = Shape {
        fields: MATCHES[usize::from(pick) % MATCHES.len()].parse().unwrap(),
        ports: ["a", "b", "c"].map(|name| name.parse().unwrap()).into(),
    };
    let switch = ("s".parse().unwrap(), CellBits::new(2).unwrap());
    let mut ledger = Ledger::open(shape.fields.clone(), vec![switch], None).unwrap();
    let mut session = Session::new(shape.clone(), ("s".into(), 1));
    session.input.put_slice(stream);
    while let Ok(Some(work)) = session.advance() {
        let mut table = Table::new(&shape, &ledger, 0);
        match work {
            Work::Change(mods, _) => {
                mods.iter().for_each(|flow_mod| table.apply(flow_mod).unwrap_or(()));
                let edit = table.into_edit();
                let _ = ledger.commit(&[&edit]);
            }
            Work::Answer(_, Query::Flows(selector) | Query::Aggregate(selector)) => {
                table.select(&selector, |flows| reply::flows(&mut session.output, 0, &shape, flows))
            }
            Work::Answer(..) => {}
        }
    }

    let mut answers = &session.output[..];
    while !answers.is_empty() {
        let len = message_len(answers).unwrap();
        assert!(len >= HEADER && answers.split_off(..len).is_some());
    }
    for flow in ledger.flows(0).filter(|flow| flow.name != MISS) {
        let mut bytes = Vec::new();
        oxm::put(&mut bytes, &oxm::of_name(&shape, flow.name));
        assert_eq!(Pattern::take(&mut &bytes[..]).unwrap().to_name(&shape).unwrap(), flow.name);
        // Or `route list` would print a file that cannot be loaded.
        assert_eq!(shape.fields.parse(&shape.fields.print(flow.name)).unwrap(), flow.name);
    }
}
