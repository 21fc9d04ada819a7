//! The fuzz target, which passes a client's bytes through a session and into a RIB.

use bytes::BufMut;
use model::port::PortList;
use othello::CellBits;

use super::layout::SwitchLayout;
use super::oxm::{self, Pattern};
use super::reply;
use super::request::Query;
use super::session::{Session, Work};
use super::table::Table;
use super::wire::{HEADER, message_len};
use crate::edit::MISS;
use crate::fleet::SwitchSettings;
use crate::rib::RibWriter;

const MATCHES: [&str; 6] =
    ["eth_dst", "vlan,eth_dst", "ip_dst", "flow", "openflow", "eth_type,mpls_label,vni"];

/// The first byte of `input` picks the match, and the rest is the client's stream. Checks that the
/// replies are whole messages, and that each accepted flow reads back as its own name.
pub fn run(input: &[u8]) {
    let Some((&pick, stream)) = input.split_first() else { return };
    let layout = SwitchLayout {
        fields: MATCHES[usize::from(pick) % MATCHES.len()].parse().unwrap(),
        ports: PortList::of(["a", "b", "c"].map(|name| name.parse().unwrap())),
    };
    let settings =
        SwitchSettings { name: "s".parse().unwrap(), addr: None, bits: CellBits::new(2).unwrap() };
    let mut writer = RibWriter::open(&layout.fields, None, &[settings], None).unwrap();
    let shared = writer.rib.clone();
    let switch = shared.read().fleet()[0].id;
    let mut session = Session::new(layout.clone(), ("s".into(), 1));
    session.input.put_slice(stream);
    while let Ok(Some(work)) = session.advance() {
        let rib = shared.read();
        let mut table = Table::new(&layout, rib.of(switch).unwrap(), None);
        match work {
            Work::FlowMods(mods, _) => {
                mods.iter().for_each(|flow_mod| table.apply(flow_mod).unwrap_or(()));
                let edit = table.into_edit();
                drop(rib);
                let _ = writer.edit(edit);
            }
            Work::Query(_, Query::Flows(selector) | Query::Aggregate(selector)) => table
                .select(&selector, |flows| reply::flows(&mut session.output, 0, &layout, flows)),
            Work::Query(..) => {}
        }
    }

    let mut answers = &session.output[..];
    while !answers.is_empty() {
        let len = message_len(answers).unwrap();
        assert!(len >= HEADER && answers.split_off(..len).is_some());
    }
    for flow in shared.read().of(switch).unwrap().flows().filter(|flow| flow.name != MISS) {
        let mut bytes = Vec::new();
        oxm::put(&mut bytes, &oxm::of_name(&layout, flow.name));
        assert_eq!(Pattern::take(&mut &bytes[..]).unwrap().to_name(&layout).unwrap(), flow.name);
        // A printed name must parse back, or `route list` would print a file that cannot be loaded.
        assert_eq!(layout.fields.parse(&layout.fields.print(flow.name)).unwrap(), flow.name);
    }
}
