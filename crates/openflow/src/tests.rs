//! Tests of the session on bytes, without sockets. tests/system/openflow.rs tests real clients.

use bytes::BufMut;
use model::port::PortList;

use crate::errors::ErrorCode;
use crate::layout::SwitchLayout;
use crate::oxm::{self, Pattern, check};
use crate::request::Query;
use crate::session::{Session, Work};
use crate::wire::{kind, put_message};

fn layout(fields: &str) -> SwitchLayout {
    SwitchLayout {
        fields: fields.parse().unwrap(),
        ports: PortList::of(["a", "b"].map(|name| name.parse().unwrap())),
    }
}

fn message(kind: u8, body: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    put_message(&mut out, kind, 7, |out| out.put_slice(body));
    out
}

fn after_hello(fields: &str) -> Session {
    let mut session = Session::new(layout(fields), ("s".into(), 1), Default::default());
    session.input.put_slice(&message(kind::HELLO, &[]));
    assert!(session.advance().unwrap().is_none());
    session.output.clear();
    session
}

/// A flow-mod that adds a flow to drop the MAC that ends in `last`.
fn add(last: u8) -> Vec<u8> {
    let fixed = [&[0; 22][..], &[0x80, 0], &[0xff; 12], &[0; 4]].concat();
    message(
        kind::FLOW_MOD,
        &[&fixed[..], &[0, 1, 0, 14, 0x80, 0, 6, 6, 2, 0, 0, 0, 0, last, 0, 0]].concat(),
    )
}

#[test]
fn a_name_written_as_a_match_reads_back_as_the_same_name() {
    for (fields, name) in [
        ("vlan,eth_dst", "0,02:00:00:00:00:01"),
        ("vlan,vlan_pcp,in_port", "4095,7,b"),
        ("flow", "192.0.2.1,192.0.2.2,udp,53,65535"),
        ("flow", "2001:db8::1,2001:db8::2,132,1,2"),
        ("flow", "192.0.2.1,192.0.2.2,1,0,0"),
        ("eth_type,ip_dst,ip_dscp", "arp,0.0.0.0,0"),
        ("eth_type,mpls_label", "0x8847,1048575"),
        ("ip_dst,ip_ecn", "::1,3"),
        ("teid", "0xffffffff"),
    ] {
        let (layout, mut bytes) = (layout(fields), Vec::new());
        let name = layout.fields.parse(name).unwrap();
        check(&layout.fields).unwrap();
        oxm::put(&mut bytes, &oxm::of_name(&layout, &name));
        assert_eq!(Pattern::take(&mut &bytes[..]).unwrap().to_name(&layout), Ok(name), "{fields}");
    }
}

#[test]
fn flow_mods_are_batched_up_to_a_barrier_however_the_bytes_come() {
    let stream = [add(1), add(2), message(kind::BARRIER_REQUEST, &[]), add(3)].concat();
    for (chunk_len, expected) in [(stream.len(), &[2, 0, 1][..]), (1, &[1, 1, 0, 1])] {
        let (mut session, mut got) = (after_hello("eth_dst"), Vec::new());
        for bytes in stream.chunks(chunk_len) {
            session.input.put_slice(bytes);
            while let Some(work) = session.advance().unwrap() {
                got.push(match work {
                    Work::FlowMods(mods, _) => mods.len(),
                    Work::Query(_, Query::Barrier) => 0,
                    Work::Query(..) => panic!("there is no other request"),
                });
            }
        }
        assert_eq!((&got[..], &session.output[..]), (expected, &[][..]));
    }
}

#[test]
fn a_client_without_our_version_gets_an_error_in_its_own_version() {
    let only_1_4 = [5, 0, 0, 16, 0, 0, 0, 7, 0, 1, 0, 8, 0, 0, 0, 0x20];
    for hello in [&[1, 0, 0, 8, 0, 0, 0, 7][..], &only_1_4] {
        let mut session = Session::new(layout("eth_dst"), ("s".into(), 1), Default::default());
        session.output.clear();
        session.input.put_slice(hello);
        assert!(session.advance().is_err());
        assert_eq!(session.output[..2], [hello[0].min(4), kind::ERROR]);
        assert_eq!(session.output[4..12], [0, 0, 0, 7, 0, 0, 0, 0]);
    }
}

#[test]
fn an_error_quotes_its_request_and_the_session_goes_on() {
    let (mut session, mut unknown_field) = (after_hello("ip_dst"), add(1));
    unknown_field[54] = 2 * 24;
    session
        .input
        .put_slice(&[unknown_field.clone(), message(kind::ECHO_REQUEST, b"ping")].concat());
    assert!(session.advance().unwrap().is_none());
    let ErrorCode { kind, code, .. } = ErrorCode::FIELD;
    let error = message(
        kind::ERROR,
        &[&kind.to_be_bytes()[..], &code.to_be_bytes(), &unknown_field].concat(),
    );
    assert_eq!(session.output, [error, message(kind::ECHO_REPLY, b"ping")].concat());
}

#[test]
fn requests_that_the_specification_forbids_get_its_error_codes() {
    let flow_mod = |command: u8, rest: &[u8]| {
        message(kind::FLOW_MOD, &[&add(1)[8..25], &[command], &add(1)[26..48], rest].concat())
    };
    let (exact, apply) = (&add(1)[48..], [0, 4, 0, 8, 0, 0, 0, 0]);
    let outside_its_mask = [&[0, 1, 0, 20, 0x80, 0, 7, 12, 2][..], &[0; 15]].concat();
    for (request, error) in [
        (flow_mod(3, &outside_its_mask), Some(ErrorCode::WILDCARDS)),
        (flow_mod(0, &[exact, &apply, &apply].concat()), Some(ErrorCode::UNSUPPORTED_INSTRUCTION)),
        (flow_mod(0, &[exact, &apply, &[0, 5, 0, 8, 0, 0, 0, 0]].concat()), None),
        (message(kind::SET_CONFIG, &[0; 8]), Some(ErrorCode::BAD_LEN)),
        (message(kind::MULTIPART_REQUEST, &[0; 12]), Some(ErrorCode::BAD_LEN)),
    ] {
        let mut session = after_hello("eth_dst");
        session.input.put_slice(&request);
        assert_eq!(session.advance().unwrap().is_some(), error.is_none());
        let expected = error.map(|ErrorCode { kind, code, .. }| [0, kind as u8, 0, code as u8]);
        assert_eq!(session.output.get(8..12), expected.as_ref().map(|bytes| &bytes[..]));
    }
}

#[test]
fn a_client_gets_back_the_asynchronous_configuration_that_it_set() {
    let (mut session, masks) =
        (after_hello("eth_dst"), [1u32, 2, 3, 4, 5, 6].map(u32::to_be_bytes));
    let set = message(kind::SET_ASYNC, masks.as_flattened());
    session.input.put_slice(&[set, message(kind::GET_ASYNC_REQUEST, &[])].concat());
    assert!(session.advance().unwrap().is_none());
    assert_eq!(session.output, message(kind::GET_ASYNC_REPLY, masks.as_flattened()));
}
