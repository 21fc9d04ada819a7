//! The state machine for one OpenFlow client. It consumes bytes, produces bytes, and returns the
//! work that only the controller can do.
//!
//! Flow-mods that arrive together are batched into one edit. Every other kind of message waits for
//! that edit, so a barrier has nothing left to order.

use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use bytes::{Buf, BufMut, Bytes, BytesMut};
use parking_lot::Mutex;

use crate::errors::ErrorCode;
use crate::layout::SwitchLayout;
use crate::refusals::RefusalLog;
use crate::reply;
use crate::request::{self, FlowMod, Query, Request};
use crate::roles::{AsyncConfig, Grant, Notice, Role, Roles};
use crate::wire::{HEADER, VERSION, kind, message_len, put_message};

/// The most flow-mods in one edit.
const MAX_FLOW_MODS: usize = 4096;

/// What the sessions of one switch share.
#[derive(Default)]
pub struct Shared {
    roles: Roles,
    refusals: RefusalLog,
}

pub struct Session {
    shared: Arc<Mutex<Shared>>,
    grant: Grant,
    async_config: AsyncConfig,
    pub layout: SwitchLayout,
    /// The switch's name and its datapath id.
    identity: (String, u64),
    pub input: BytesMut,
    pub output: Vec<u8>,
    /// Whether the client has sent an acceptable hello.
    has_hello: bool,
    /// This setting is kept only so that a client can read it back. The switch has no buffers, so a
    /// packet-in always carries the whole frame.
    miss_send_len: u16,
}

pub enum Work {
    /// Flow-mods, and the message that each came in, which an error must quote.
    FlowMods(Vec<FlowMod>, Vec<Bytes>),
    /// A query, and the message that it came in.
    Query(Bytes, Query),
}

pub fn xid(message: &[u8]) -> u32 {
    (&message[4..]).get_u32()
}

impl Session {
    pub fn new(
        layout: SwitchLayout,
        identity: (String, u64),
        shared: Arc<Mutex<Shared>>,
    ) -> Session {
        let mut output = Vec::new();
        reply::hello(&mut output);
        Session {
            shared,
            grant: Grant::default(),
            async_config: AsyncConfig::default(),
            layout,
            identity,
            input: BytesMut::new(),
            output,
            has_hello: false,
            miss_send_len: 128,
        }
    }

    pub fn has_hello(&self) -> bool {
        self.has_hello
    }

    fn role(&self) -> Role {
        self.shared.lock().roles.role(self.grant)
    }

    /// Whether the client is to be sent a `notice` with this `reason`.
    pub fn wants(&self, notice: Notice, reason: u8) -> bool {
        self.async_config.wants(self.role(), notice, reason)
    }

    /// Answers the messages in the input, until one needs the controller, and returns that work.
    /// After an error, the caller must send the output and close the connection.
    pub fn advance(&mut self) -> Result<Option<Work>> {
        let (mut mods, mut messages) = (Vec::new(), Vec::new());
        while let Some(len) = message_len(&self.input).filter(|&len| len <= self.input.len()) {
            let is_flow_mod = len >= HEADER && self.input[..2] == [VERSION, kind::FLOW_MOD];
            if !mods.is_empty() && (!is_flow_mod || mods.len() == MAX_FLOW_MODS) {
                break;
            }
            if len < HEADER {
                let header = self.input.split_to(HEADER);
                self.refuse(&header, ErrorCode::BAD_LEN);
                bail!("a message is shorter than its header; is this OpenFlow?");
            }
            let message = self.input.split_to(len).freeze();
            match self.read(&message)? {
                Ok(Request::FlowMod(flow_mod)) => {
                    mods.push(flow_mod);
                    messages.push(message);
                }
                Ok(Request::Query(query)) => return Ok(Some(Work::Query(message.clone(), query))),
                Ok(request) => self
                    .answer(xid(&message), &request)
                    .unwrap_or_else(|error| self.refuse(&message, error)),
                Err(error) => self.refuse(&message, error),
            }
        }
        Ok((!mods.is_empty()).then_some(Work::FlowMods(mods, messages)))
    }

    fn read<'a>(&mut self, message: &'a [u8]) -> Result<Result<Request<'a>, ErrorCode>> {
        let (version, kind, body) = (message[0], message[1], &message[HEADER..]);
        if !self.has_hello {
            self.has_hello = kind == kind::HELLO && request::supports_our_version(version, body);
            if !self.has_hello {
                let start = self.output.len();
                reply::error(
                    &mut self.output,
                    xid(message),
                    ErrorCode::INCOMPATIBLE,
                    ErrorCode::INCOMPATIBLE.cause.as_bytes(),
                );
                // The error carries the client's version, so that the client can read the reason.
                self.output[start] = version.clamp(1, VERSION);
            }
            ensure!(
                self.has_hello,
                "the peer does not speak OpenFlow 1.3; give ovs-ofctl `-O OpenFlow13`"
            );
            return Ok(Ok(Request::Ignored));
        }
        Ok(match kind {
            _ if version != VERSION => Err(ErrorCode::BAD_VERSION),
            kind::SET_CONFIG | kind::PACKET_OUT..=kind::TABLE_MOD | kind::METER_MOD
                if self.role() == Role::Slave =>
            {
                Err(ErrorCode::IS_SLAVE)
            }
            _ => request::read(&self.layout, kind, body),
        })
    }

    fn answer(&mut self, xid: u32, request: &Request) -> Result<(), ErrorCode> {
        let out = &mut self.output;
        match *request {
            Request::Echo(data) => {
                put_message(out, kind::ECHO_REPLY, xid, |out| out.put_slice(data))
            }
            Request::Features => reply::features(out, xid, self.identity.1),
            Request::GetConfig => put_message(out, kind::GET_CONFIG_REPLY, xid, |out| {
                out.put_u32(self.miss_send_len.into())
            }),
            Request::SetConfig { miss_send_len } => self.miss_send_len = miss_send_len,
            Request::Description => reply::description(out, xid, &self.layout, &self.identity.0),
            Request::TableFeatures => reply::table_features(out, xid),
            Request::Absent { part, len } => reply::zeros(out, xid, part, len),
            Request::Queues { port } => {
                put_message(out, kind::QUEUES_REPLY, xid, |out| out.put_u64(u64::from(port) << 32))
            }
            Request::Role(wanted) => {
                let roles = &mut self.shared.lock().roles;
                if let Some((role, generation)) = wanted {
                    self.grant = roles.grant(role, generation)?;
                }
                put_message(out, kind::ROLE_REPLY, xid, |out| {
                    out.put_u64((roles.role(self.grant) as u64) << 32);
                    out.put_u64(roles.generation.unwrap_or(u64::MAX));
                });
            }
            Request::GetAsync => put_message(out, kind::GET_ASYNC_REPLY, xid, |out| {
                self.async_config.0.iter().for_each(|&mask| out.put_u32(mask))
            }),
            Request::SetAsync(config) => self.async_config = config,
            Request::Ignored | Request::FlowMod(_) | Request::Query(_) => {}
        }
        Ok(())
    }

    pub fn refuse(&mut self, message: &[u8], error: ErrorCode) {
        self.shared.lock().refusals.note(&self.identity.0, message[1], &error);
        reply::error(&mut self.output, xid(message), error, message);
    }

    /// Appends a message without a body to the output.
    pub fn send_empty(&mut self, kind: u8, xid: u32) {
        put_message(&mut self.output, kind, xid, |_| ());
    }
}
