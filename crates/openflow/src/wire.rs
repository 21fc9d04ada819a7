//! The constants of the OpenFlow specification, and the framing that all messages share. Numbers
//! are big-endian.

use bytes::{Buf, BufMut};

use crate::errors::ErrorCode;

pub const VERSION: u8 = 4;
pub const HEADER: usize = 8;
pub const MAX_MESSAGE: usize = u16::MAX as usize;

pub const NO_BUFFER: u32 = u32::MAX;
pub const ALL_TABLES: u8 = u8::MAX;
pub const SEND_FLOW_REMOVED: u16 = 1;

/// The wildcard for a port or a group.
pub const ANY: u32 = u32::MAX;

/// Types of message.
pub mod kind {
    pub const HELLO: u8 = 0;
    pub const ERROR: u8 = 1;
    pub const ECHO_REQUEST: u8 = 2;
    pub const ECHO_REPLY: u8 = 3;
    pub const EXPERIMENTER: u8 = 4;
    pub const FEATURES_REQUEST: u8 = 5;
    pub const FEATURES_REPLY: u8 = 6;
    pub const GET_CONFIG_REQUEST: u8 = 7;
    pub const GET_CONFIG_REPLY: u8 = 8;
    pub const SET_CONFIG: u8 = 9;
    pub const PACKET_IN: u8 = 10;
    pub const FLOW_REMOVED: u8 = 11;
    pub const PORT_STATUS: u8 = 12;
    pub const PACKET_OUT: u8 = 13;
    pub const FLOW_MOD: u8 = 14;
    pub const GROUP_MOD: u8 = 15;
    pub const PORT_MOD: u8 = 16;
    pub const TABLE_MOD: u8 = 17;
    pub const MULTIPART_REQUEST: u8 = 18;
    pub const MULTIPART_REPLY: u8 = 19;
    pub const BARRIER_REQUEST: u8 = 20;
    pub const BARRIER_REPLY: u8 = 21;
    pub const QUEUES_REQUEST: u8 = 22;
    pub const QUEUES_REPLY: u8 = 23;
    pub const ROLE_REQUEST: u8 = 24;
    pub const ROLE_REPLY: u8 = 25;
    pub const GET_ASYNC_REQUEST: u8 = 26;
    pub const GET_ASYNC_REPLY: u8 = 27;
    pub const SET_ASYNC: u8 = 28;
    pub const METER_MOD: u8 = 29;
}

/// Types of multipart message.
pub mod part {
    pub const DESCRIPTION: u16 = 0;
    pub const FLOWS: u16 = 1;
    pub const AGGREGATE: u16 = 2;
    pub const TABLE_STATS: u16 = 3;
    pub const PORT_STATS: u16 = 4;
    pub const QUEUE_STATS: u16 = 5;
    pub const GROUP_STATS: u16 = 6;
    pub const GROUPS: u16 = 7;
    pub const GROUP_FEATURES: u16 = 8;
    pub const METER_STATS: u16 = 9;
    pub const METERS: u16 = 10;
    pub const METER_FEATURES: u16 = 11;
    pub const TABLE_FEATURES: u16 = 12;
    pub const PORTS: u16 = 13;
    pub const EXPERIMENTER: u16 = 0xffff;
}

/// The types of instructions.
pub mod instruction {
    pub const GOTO_TABLE: u16 = 1;
    pub const WRITE_ACTIONS: u16 = 3;
    pub const APPLY_ACTIONS: u16 = 4;
    pub const CLEAR_ACTIONS: u16 = 5;
}

/// Reserved ports.
pub mod port {
    pub const IN_PORT: u32 = 0xffff_fff8;
    pub const TABLE: u32 = 0xffff_fff9;
    pub const FLOOD: u32 = 0xffff_fffb;
    pub const ALL: u32 = 0xffff_fffc;
    pub const CONTROLLER: u32 = 0xffff_fffd;
    pub const LOCAL: u32 = 0xffff_fffe;
}

/// The length of the message at the start of `bytes`, or `None` until its whole header has arrived.
pub fn message_len(bytes: &[u8]) -> Option<usize> {
    bytes.get(2..HEADER).map(|mut rest| rest.get_u16().into())
}

pub fn skip(bytes: &mut &[u8], len: usize) -> Result<(), ErrorCode> {
    bytes.split_off(..len).map(drop).ok_or(ErrorCode::BAD_LEN)
}

/// Takes one type-length-value item and its padding from `bytes`, and returns its type and value.
pub fn take_item<'a>(bytes: &mut &'a [u8]) -> Option<(u16, &'a [u8])> {
    let (kind, len) = (bytes.try_get_u16().ok()?, usize::from(bytes.try_get_u16().ok()?));
    let body = bytes.split_off(..len.checked_sub(4)?)?;
    bytes.split_off(..len.next_multiple_of(8) - len)?;
    Some((kind, body))
}

/// Appends a type-length-value item whose value `body` writes, padded to a multiple of eight bytes.
pub fn put_item(out: &mut Vec<u8>, kind: u16, body: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.put_u16(kind);
    out.put_u16(0);
    body(out);
    set_len(out, start, 2);
    out.resize(start + (out.len() - start).next_multiple_of(8), 0);
}

pub fn put_message(out: &mut Vec<u8>, kind: u8, xid: u32, body: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.put_slice(&[VERSION, kind, 0, 0]);
    out.put_u32(xid);
    body(out);
    set_len(out, start, 2);
}

/// Writes the length of `out[start..]` into the 16-bit field at `start + offset`.
pub fn set_len(out: &mut [u8], start: usize, offset: usize) {
    let len = u16::try_from(out.len() - start)
        .expect("everything that the switch writes fits in a message");
    out[start + offset..][..2].copy_from_slice(&len.to_be_bytes());
}
