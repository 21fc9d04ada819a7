//! Encoding of the messages that the switch sends.

use bytes::BufMut;
use model::port::{PortId, PortSet};
use protocol::stats::Stats;
use protocol::wire::CapturedFrame;

use crate::actions::{OUTPUT, instructions, put_instructions};
use crate::attributes::{FlowAttributes, Lifetime};
use crate::errors::ErrorCode;
use crate::flow::{Flow, FlowKey, FlowRef};
use crate::layout::SwitchLayout;
use crate::oxm::{self, Oxm};
use crate::ports::Port;
use crate::wire::instruction::{APPLY_ACTIONS, CLEAR_ACTIONS, WRITE_ACTIONS};
use crate::wire::{
    HEADER, MAX_MESSAGE, NO_BUFFER, SEND_FLOW_REMOVED, VERSION, kind, part, port, put_item,
    put_message, set_len,
};

/// The value that OpenFlow reports for a counter that the switch does not keep.
const UNSUPPORTED: u64 = u64::MAX;

/// The most bytes of a request that an error quotes. The specification asks for at least 64.
const MAX_QUOTED: usize = 1024;

pub fn hello(out: &mut Vec<u8>) {
    put_message(out, kind::HELLO, 0, |out| put_item(out, 1, |out| out.put_u32(1 << VERSION)));
}

pub fn error(out: &mut Vec<u8>, xid: u32, ErrorCode { kind, code, .. }: ErrorCode, data: &[u8]) {
    put_message(out, kind::ERROR, xid, |out| {
        out.put_u16(kind);
        out.put_u16(code);
        out.put_slice(&data[..data.len().min(MAX_QUOTED)]);
    });
}

/// The hello and the error for a client that is over the limit on connections.
pub fn refuse_extra_client(why: &str) -> Vec<u8> {
    let mut out = Vec::new();
    hello(&mut out);
    error(&mut out, 0, ErrorCode::NOT_ALLOWED, why.as_bytes());
    out
}

pub fn features(out: &mut Vec<u8>, xid: u32, id: u64) {
    const FLOW_TABLE_AND_PORT_STATS: u32 = 0b111;
    put_message(out, kind::FEATURES_REPLY, xid, |out| {
        out.put_u64(id);
        // The switch has no buffers and one table, and this is its main connection.
        out.put_slice(&[0, 0, 0, 0, 1, 0, 0, 0]);
        out.put_u32(FLOW_TABLE_AND_PORT_STATS);
        out.put_u32(0);
    });
}

/// Appends a multipart reply, in as many messages as `entries` need. No entry is split between
/// messages.
fn multipart<T>(
    out: &mut Vec<u8>,
    xid: u32,
    part: u16,
    entries: impl IntoIterator<Item = T>,
    put: impl Fn(&mut Vec<u8>, T),
) {
    let mut send = |body: &[u8], more: bool| {
        put_message(out, kind::MULTIPART_REPLY, xid, |out| {
            out.put_u16(part);
            out.put_u16(more.into());
            out.put_u32(0);
            out.put_slice(body);
        })
    };
    let mut body = Vec::new();
    for entry in entries {
        let before = body.len();
        put(&mut body, entry);
        if 2 * HEADER + body.len() > MAX_MESSAGE {
            send(&body[..before], true);
            body.drain(..before);
        }
    }
    send(&body, false);
}

/// Appends `text` as a field of `len` bytes. The text is truncated if necessary, so that the field
/// ends in a zero byte.
fn put_fixed(out: &mut Vec<u8>, text: &str, len: usize) {
    let kept = (0..len).rfind(|&end| text.is_char_boundary(end)).unwrap_or(0);
    out.put_slice(&text.as_bytes()[..kept]);
    out.put_bytes(0, len - kept);
}

/// A multipart reply of `len` zeros, which says that the switch has none of some thing.
pub fn zeros(out: &mut Vec<u8>, xid: u32, part: u16, len: usize) {
    multipart(out, xid, part, [len], |out, len| out.put_bytes(0, len));
}

pub fn description(out: &mut Vec<u8>, xid: u32, layout: &SwitchLayout, switch: &str) {
    let hardware = format!("exact match on {}", layout.fields);
    let texts = [
        ("Concise", 256),
        (&hardware, 256),
        (env!("CARGO_PKG_VERSION"), 256),
        ("None", 32),
        (switch, 256),
    ];
    multipart(out, xid, part::DESCRIPTION, texts, |out, (text, len)| put_fixed(out, text, len));
}

pub fn table_features(out: &mut Vec<u8>, xid: u32) {
    multipart(out, xid, part::TABLE_FEATURES, [()], |out, ()| {
        let start = out.len();
        out.put_u64(0);
        put_fixed(out, "routes", 32);
        // The table matches and writes no metadata, and has no configuration flags.
        out.put_bytes(0, 20);
        out.put_u32(othello::MAX_NAMES as u32);
        let mut property = |kind, ids: &[u32]| {
            put_item(out, kind, |out| ids.iter().for_each(|&id| out.put_u32(id)))
        };
        let id = |kind: u16| u32::from(kind) << 16 | 4;
        // These properties list the instructions, the next tables, and the actions that can be
        // written and applied.
        property(0, &[id(WRITE_ACTIONS), id(APPLY_ACTIONS), id(CLEAR_ACTIONS)]);
        property(2, &[]);
        property(4, &[id(OUTPUT)]);
        property(6, &[id(OUTPUT)]);
        // Properties 8 and 10 list the fields to match, and those that a rule may leave out.
        // Properties 12 and 14 are empty, because no action sets a field.
        [8, 10].into_iter().for_each(|kind| property(kind, &oxm::all_headers()));
        [12, 14].into_iter().for_each(|kind| property(kind, &[]));
        set_len(out, start, 0);
    });
}

pub fn table_stats(out: &mut Vec<u8>, xid: u32, flows: usize) {
    multipart(out, xid, part::TABLE_STATS, [()], |out, ()| {
        out.put_u32(0);
        out.put_u32(flows as u32);
        out.put_u64(UNSUPPORTED);
        out.put_u64(UNSUPPORTED);
    });
}

pub fn aggregate(out: &mut Vec<u8>, xid: u32, flows: usize) {
    multipart(out, xid, part::AGGREGATE, [()], |out, ()| {
        out.put_u64(UNSUPPORTED);
        out.put_u64(UNSUPPORTED);
        out.put_u32(flows as u32);
        out.put_u32(0);
    });
}

pub fn flows<'a>(
    out: &mut Vec<u8>,
    xid: u32,
    layout: &SwitchLayout,
    flows: impl Iterator<Item = Flow<'a>>,
) {
    multipart(out, xid, part::FLOWS, flows, |out, Flow { key, action, attributes }| {
        let start = out.len();
        let lifetime = attributes.lifetime.unwrap_or_default();
        // These bytes are the length, which is set below, and table 0.
        out.put_u32(0);
        put_duration(out, attributes.lifetime);
        let flags = attributes.flags | if lifetime.reports_removal { SEND_FLOW_REMOVED } else { 0 };
        [attributes.priority, lifetime.idle, lifetime.hard, flags, 0, 0]
            .into_iter()
            .for_each(|number| out.put_u16(number));
        [attributes.cookie, UNSUPPORTED, UNSUPPORTED]
            .into_iter()
            .for_each(|number| out.put_u64(number));
        oxm::put(out, &oxm::of_flow(layout, key));
        put_instructions(out, instructions(layout, action, attributes.form));
        set_len(out, start, 0);
    });
}

/// Only a flow with a lifetime knows when it was added. Any other has the duration zero.
fn put_duration(out: &mut Vec<u8>, lifetime: Option<Lifetime>) {
    let age = lifetime.map(|lifetime| lifetime.age(Lifetime::now())).unwrap_or_default();
    out.put_u32(age.as_secs() as u32);
    out.put_u32(age.subsec_nanos());
}

/// A flow that has been removed, and the reason that OpenFlow gives for that.
pub struct Removal {
    pub key: FlowKey,
    pub attributes: FlowAttributes,
    pub reason: u8,
}

pub fn flow_removed(
    out: &mut Vec<u8>,
    layout: &SwitchLayout,
    Removal { key, attributes, reason }: &Removal,
) {
    let key = match key {
        FlowKey::Name(name) => FlowRef::Name(name),
        FlowKey::Rule(key) => FlowRef::Rule(key),
    };
    put_message(out, kind::FLOW_REMOVED, 0, |out| {
        let Lifetime { idle, hard, .. } = attributes.lifetime.unwrap_or_default();
        out.put_u64(attributes.cookie);
        out.put_u16(attributes.priority);
        out.put_slice(&[*reason, 0]);
        put_duration(out, attributes.lifetime);
        [idle, hard].into_iter().for_each(|seconds| out.put_u16(seconds));
        [UNSUPPORTED; 2].into_iter().for_each(|count| out.put_u64(count));
        oxm::put(out, &oxm::of_flow(layout, key));
    });
}

fn put_port(out: &mut Vec<u8>, port: &Port) {
    const LINK_DOWN: u32 = 1;
    const LIVE: u32 = 4;
    out.put_u64(u64::from(port.number) << 32);
    out.put_slice(&port.mac.0);
    out.put_u16(0);
    put_fixed(out, port.name.as_str(), 16);
    out.put_u32(port.config.bits());
    out.put_u32(if port.is_up && !port.config.is_down() { LIVE } else { LINK_DOWN });
    // The port's features and speeds are not known, so they are zero.
    out.put_bytes(0, 24);
}

pub fn ports(out: &mut Vec<u8>, xid: u32, ports: &[Port]) {
    multipart(out, xid, part::PORTS, ports, put_port);
}

pub fn port_status(out: &mut Vec<u8>, reason: u8, port: &Port) {
    put_message(out, kind::PORT_STATUS, 0, |out| {
        out.put_u64(u64::from(reason) << 56);
        put_port(out, port);
    });
}

pub fn port_stats(out: &mut Vec<u8>, xid: u32, stats: &Stats, ports: PortSet) {
    let numbered = ports
        .iter()
        .filter_map(|port| Some((port.index() as u32 + 1, stats.ports.get_index(port.index())?.1)));
    multipart(out, xid, part::PORT_STATS, numbered, |out, (number, port)| {
        out.put_u64(u64::from(number) << 32);
        let kept = [port.rx_packets, port.tx_packets, port.rx_bytes, port.tx_bytes, port.rx_missed];
        kept.into_iter().chain([UNSUPPORTED; 7]).for_each(|count| out.put_u64(count));
        out.put_u32(stats.seconds as u32);
        out.put_u32((stats.seconds.fract() * 1e9) as u32);
    });
}

/// The reasons of a packet-in.
const NO_MATCH: u8 = 0;
pub const BY_ACTION: u8 = 1;

pub fn packet_in_reason(frame: &CapturedFrame) -> u8 {
    if frame.reason == "unknown" { NO_MATCH } else { BY_ACTION }
}

pub fn packet_in(out: &mut Vec<u8>, frame: &CapturedFrame) {
    put_packet_in(out, Some(frame.from), packet_in_reason(frame), frame.len as usize, &frame.bytes);
}

/// The packet-in for a frame that a packet-out has sent to the controller.
pub fn returned_frame(out: &mut Vec<u8>, from: Option<PortId>, frame: &[u8]) {
    put_packet_in(out, from, BY_ACTION, frame.len(), frame);
}

/// `bytes` are the start of a frame of `len` bytes.
fn put_packet_in(out: &mut Vec<u8>, from: Option<PortId>, reason: u8, len: usize, bytes: &[u8]) {
    put_message(out, kind::PACKET_IN, 0, |out| {
        let start = out.len() - HEADER;
        out.put_u32(NO_BUFFER);
        out.put_u16(len.try_into().unwrap_or(u16::MAX));
        // The table is 0, and the cookie of all ones that follows means no cookie.
        out.put_slice(&[reason, 0]);
        out.put_u64(u64::MAX);
        let in_port = from.map_or(port::CONTROLLER, |port| port.index() as u32 + 1);
        oxm::put(out, &[Oxm::exact(oxm::IN_PORT, in_port)]);
        out.put_u16(0);
        let room = MAX_MESSAGE - (out.len() - start);
        out.put_slice(&bytes[..bytes.len().min(room)]);
    });
}
