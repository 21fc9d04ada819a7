//! The fuzz target, which passes a client's bytes through a session and into a RIB.

use bytes::BufMut;
use controller::fleet::SwitchSettings;
use controller::rib::RibWriter;
use model::action::Action;
use model::policy::RuleKey;
use model::port::PortList;
use othello::CellBits;

use crate::attributes::{FlowAttributes, read_attributes};
use crate::flow::{Flow, FlowRef};
use crate::layout::SwitchLayout;
use crate::oxm::{self, Pattern};
use crate::reply;
use crate::request::Query;
use crate::session::{Session, Work};
use crate::table::Table;
use crate::wire::{HEADER, message_len};

const MATCHES: [&str; 6] =
    ["eth_dst", "vlan,eth_dst", "ip_dst", "flow", "openflow", "eth_type,mpls_label,vni"];

/// The first byte of `input` picks the match, and the rest is the client's stream. Checks that the
/// replies are whole messages, and that each accepted flow reads back as itself.
pub fn run(input: &[u8]) {
    let Some((&pick, stream)) = input.split_first() else { return };
    let layout = SwitchLayout {
        fields: MATCHES[usize::from(pick) % MATCHES.len()].parse().unwrap(),
        ports: PortList::of(["a", "b", "c"].map(|name| name.parse().unwrap())),
    };
    let settings = SwitchSettings {
        name: "s".parse().unwrap(),
        addr: None,
        width: model::table::Width(CellBits::new(2).ok()),
    };
    let mut writer =
        RibWriter::open(&layout.fields, None, &[settings], None, read_attributes).unwrap();
    let shared = writer.rib.clone();
    let switch = shared.read().fleet()[0].id;
    let mut session = Session::new(layout.clone(), ("s".into(), 1), Default::default());
    session.input.put_slice(stream);
    while let Ok(Some(work)) = session.advance() {
        let rib = shared.read();
        let mut table = Table::new(rib.of(switch).unwrap(), None);
        match work {
            Work::FlowMods(mods, _) => {
                mods.iter().for_each(|flow_mod| table.apply(&layout, flow_mod).unwrap_or(()));
                let edit = table.into_edit();
                drop(rib);
                let _ = writer.edit(edit);
            }
            Work::Query(_, Query::Flows(selector) | Query::Aggregate(selector)) => {
                table.select(&layout, &selector, |flows| {
                    reply::flows(&mut session.output, 0, &layout, flows)
                })
            }
            Work::Query(..) => {}
        }
    }

    let mut answers = &session.output[..];
    while !answers.is_empty() {
        let len = message_len(answers).unwrap();
        assert!(len >= HEADER && answers.split_off(..len).is_some());
    }
    let rib = shared.read();
    let routes = rib.of(switch).unwrap();
    for flow in routes.routes().filter_map(Flow::of).chain(Flow::rules(routes.policy())) {
        let mut bytes = Vec::new();
        oxm::put(&mut bytes, &oxm::of_flow(&layout, flow.key));
        let key = Pattern::take(&mut &bytes[..]).unwrap().to_key(&layout, flow.attributes.priority);
        assert_eq!(key.unwrap(), flow.to_key());
        let text = format!("{} {}", flow.attributes.to_kept().text, flow.action.bare());
        let (kept, action) = read_attributes(&text).unwrap();
        assert_eq!(FlowAttributes::of(Some(&kept)), flow.attributes);
        assert_eq!(action.parse::<Action>().unwrap(), *flow.action.bare());
        // What is printed must parse back, or a listing or a state could not be loaded.
        match flow.key {
            FlowRef::Name(name) => {
                assert_eq!(layout.fields.parse(&layout.fields.print(name)).unwrap(), name)
            }
            FlowRef::Rule(key) => assert_eq!(key.to_string().parse::<RuleKey>().unwrap(), *key),
        }
    }
}
