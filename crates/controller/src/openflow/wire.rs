//! The constants of the OpenFlow specification, and the framing that all messages share. Numbers
//! are big-endian.

use bytes::{Buf, BufMut, TryGetError};

pub const VERSION: u8 = 4;
pub const HEADER: usize = 8;
pub const MAX_MESSAGE: usize = u16::MAX as usize;

pub const NO_BUFFER: u32 = u32::MAX;
pub const ALL_TABLES: u8 = u8::MAX;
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
    pub const PORT_STATUS: u8 = 12;
    pub const PACKET_OUT: u8 = 13;
    pub const FLOW_MOD: u8 = 14;
    pub const MULTIPART_REQUEST: u8 = 18;
    pub const MULTIPART_REPLY: u8 = 19;
    pub const BARRIER_REQUEST: u8 = 20;
    pub const BARRIER_REPLY: u8 = 21;
    pub const ROLE_REQUEST: u8 = 24;
}

/// Types of multipart message.
pub mod part {
    pub const DESCRIPTION: u16 = 0;
    pub const FLOWS: u16 = 1;
    pub const AGGREGATE: u16 = 2;
    pub const TABLE_STATS: u16 = 3;
    pub const PORT_STATS: u16 = 4;
    pub const TABLE_FEATURES: u16 = 12;
    pub const PORTS: u16 = 13;
    pub const EXPERIMENTER: u16 = 0xffff;
}

/// Reserved ports.
pub mod port {
    pub const IN_PORT: u32 = 0xffff_fff8;
    pub const FLOOD: u32 = 0xffff_fffb;
    pub const ALL: u32 = 0xffff_fffc;
    pub const CONTROLLER: u32 = 0xffff_fffd;
}

/// An error's type and code.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ErrorCode(pub u16, pub u16);

impl ErrorCode {
    pub const INCOMPATIBLE: ErrorCode = ErrorCode(0, 0);
    pub const NOT_ALLOWED: ErrorCode = ErrorCode(0, 1);

    pub const BAD_VERSION: ErrorCode = ErrorCode(1, 0);
    pub const BAD_TYPE: ErrorCode = ErrorCode(1, 1);
    pub const BAD_MULTIPART: ErrorCode = ErrorCode(1, 2);
    pub const BAD_EXPERIMENTER: ErrorCode = ErrorCode(1, 3);
    pub const BAD_LEN: ErrorCode = ErrorCode(1, 6);
    pub const BUFFER_UNKNOWN: ErrorCode = ErrorCode(1, 8);
    pub const BAD_TABLE: ErrorCode = ErrorCode(1, 9);
    pub const BAD_PORT: ErrorCode = ErrorCode(1, 11);
    pub const BAD_PACKET: ErrorCode = ErrorCode(1, 12);

    pub const ACTION_TYPE: ErrorCode = ErrorCode(2, 0);
    pub const ACTION_LEN: ErrorCode = ErrorCode(2, 1);
    pub const ACTION_EXPERIMENTER: ErrorCode = ErrorCode(2, 2);
    pub const ACTION_PORT: ErrorCode = ErrorCode(2, 4);
    pub const TOO_MANY_ACTIONS: ErrorCode = ErrorCode(2, 7);
    pub const ACTION_GROUP: ErrorCode = ErrorCode(2, 9);

    pub const UNKNOWN_INSTRUCTION: ErrorCode = ErrorCode(3, 0);
    pub const UNSUPPORTED_INSTRUCTION: ErrorCode = ErrorCode(3, 1);
    pub const INSTRUCTION_TABLE: ErrorCode = ErrorCode(3, 2);
    pub const INSTRUCTION_EXPERIMENTER: ErrorCode = ErrorCode(3, 5);
    pub const INSTRUCTION_LEN: ErrorCode = ErrorCode(3, 7);

    pub const MATCH_TYPE: ErrorCode = ErrorCode(4, 0);
    pub const MATCH_LEN: ErrorCode = ErrorCode(4, 1);
    pub const MAC_MASK: ErrorCode = ErrorCode(4, 3);
    pub const ADDRESS_MASK: ErrorCode = ErrorCode(4, 4);
    pub const WILDCARDS: ErrorCode = ErrorCode(4, 5);
    pub const FIELD: ErrorCode = ErrorCode(4, 6);
    pub const VALUE: ErrorCode = ErrorCode(4, 7);
    pub const MASK: ErrorCode = ErrorCode(4, 8);
    pub const PREREQUISITE: ErrorCode = ErrorCode(4, 9);
    pub const DUPLICATE_FIELD: ErrorCode = ErrorCode(4, 10);

    pub const FLOW_FAILED: ErrorCode = ErrorCode(5, 0);
    pub const TABLE_FULL: ErrorCode = ErrorCode(5, 1);
    pub const FLOW_TABLE: ErrorCode = ErrorCode(5, 2);
    pub const OVERLAP: ErrorCode = ErrorCode(5, 3);
    pub const TIMEOUT: ErrorCode = ErrorCode(5, 5);
    pub const COMMAND: ErrorCode = ErrorCode(5, 6);
    pub const FLOW_FLAGS: ErrorCode = ErrorCode(5, 7);

    pub const CONFIG_FLAGS: ErrorCode = ErrorCode(10, 0);
    pub const NO_ROLES: ErrorCode = ErrorCode(11, 1);
    pub const FEATURES_ARE_FIXED: ErrorCode = ErrorCode(13, 5);
}

impl From<TryGetError> for ErrorCode {
    fn from(_: TryGetError) -> Self {
        ErrorCode::BAD_LEN
    }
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
