//! The kinds of message, and the encoding of their payloads.

use anyhow::{Context, Result, bail, ensure};
use bytes::{Buf, BufMut, Bytes};
use model::codec::{put_text, take_text};
use model::port::{CaptureFilter, PortId, PortList, PortSet};
use model::station::LearnMode;

use super::events::{Events, take_learn_mode};
use super::frames::{CapturedFrame, put_filter, take_filter, take_port};
use super::owner::{Claim, put_names, take_names};
use super::ports::{PortChange, put_list, put_marks, take_list, take_marks};
use super::trace::{Probe, Trace};

/// The latest version of the protocol that this release speaks.
pub const VERSION: u16 = 1;

const MAGIC: &[u8; 8] = b"CONCISE\0";

#[derive(Clone, Debug, PartialEq)]
pub enum Message {
    Hello(Hello),
    Welcome(Welcome),
    /// One part of an image. The forwarder installs the image when the `last` part arrives.
    Snapshot {
        last: bool,
        part: Bytes,
    },
    /// An encoded [`Change`](super::change::Change).
    Delta(Bytes),
    /// An acknowledgement, with the table version that is in effect.
    Ack(u64),
    AskStats,
    /// The forwarder's counters, as JSON.
    Stats(Bytes),
    Refusal(Refusal),
    /// Asks for captured frames. The first such request on a connection starts a capture, which
    /// ends with the connection.
    AskFrames(CaptureFilter),
    Frames {
        missed: u64,
        frames: Vec<CapturedFrame>,
    },
    /// Asks for events. The forwarder waits for some, but answers at once if another message
    /// follows.
    AskEvents(LearnMode),
    Events(Events),
    /// Asks the forwarder to send a frame out of the ports `to`.
    Send {
        to: PortSet,
        frame: Bytes,
    },
    /// The forwarder's ports have changed. This is the one message that answers no request.
    Ports(PortList),
    ChangePorts(PortChange),
    /// Asks for some of the neighbours, from this position in their list on.
    AskNeighbors(u32),
    /// Neighbours, as JSON. There are none past the end of the list.
    Neighbors(Bytes),
    AskTrace(Probe),
    Trace(Trace),
    /// How many static routes and services the table has after the updates that follow. It has no
    /// answer.
    StaticNames(u64),
    /// Asks the forwarder to treat a frame as if it had come in on the port `from`.
    Forward {
        from: PortId,
        frame: Bytes,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub struct Hello {
    pub version: u16,
    pub role: Role,
    /// Whose table a controller brings. The first release sends no claim.
    pub claim: Option<Claim>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Observer = 0,
    Controller = 1,
    /// A controller's event channel, which is its second connection.
    Events = 2,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Welcome {
    /// The protocol version, which is the one that the hello named.
    pub version: u16,
    /// The seed and version of the forwarder's table.
    pub table: (u64, u64),
    pub ports: PortList,
    pub features: Features,
}

/// What a forwarder can do beyond the first release, as a set of bits.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Features(u32);

impl Features {
    /// The forwarder reads image format 2, which holds default actions.
    pub const DEFAULTS: Features = Features(1);
    /// The forwarder takes changes of its ports.
    pub const PORTS: Features = Features(2);
    /// The forwarder reads tables of the compact layout.
    pub const COMPACT: Features = Features(4);
    /// The forwarder reads policies, and every action that release 0.1.0 does not.
    pub const RULES: Features = Features(8);
    /// The forwarder has routed ports, pools and services, reads image format 3, and takes the
    /// messages from 16 on.
    pub const ROUTER: Features = Features(16);
    pub const ALL: Features = Features(31);

    pub fn has(self, feature: Features) -> bool {
        self.0 & feature.0 == feature.0
    }

    /// Refuses what needs image format `format`, unless the forwarder reads that.
    pub fn check_format(self, format: u8) -> Result<()> {
        ensure!(
            self.has(Features::ROUTER) || format < 3,
            "the forwarder is too old for a pool, a service, a tunnel, `ip_target`, \
             `input port`, or `via` with an IP address; upgrade it"
        );
        ensure!(
            self.has(Features::RULES) || format < 2,
            "the forwarder is too old for OpenFlow's rules, `ip_ecn`, or an action with `vlan` or \
             `+controller`; upgrade it"
        );
        Ok(())
    }
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{reason}")]
pub struct Refusal {
    pub code: u8,
    pub reason: String,
}

impl Refusal {
    /// A message is damaged, too large, out of sequence or out of place.
    pub const MALFORMED: u8 = 1;
    /// The protocol version is not one that this release speaks.
    pub const VERSION: u8 = 2;
    /// Another controller holds the controller slot, or this client is an observer.
    pub const NOT_WRITER: u8 = 3;
    /// A delta is for another table version. The connection stays open, and a snapshot must follow.
    pub const OUT_OF_STEP: u8 = 4;
    /// A table is valid, but its match does not suit this forwarder.
    pub const UNSUITABLE: u8 = 5;
    /// Another client is capturing or has the event channel, or the socket has too many clients.
    pub const TAKEN: u8 = 6;
    /// A frame could not be sent. The connection stays open.
    pub const UNSENT: u8 = 7;
    /// The forwarder keeps another owner's table.
    pub const HELD_BACK: u8 = 8;
    /// A change of ports failed, or is not allowed. The connection stays open.
    pub const UNCHANGED: u8 = 9;

    pub fn new(code: u8, reason: impl std::fmt::Display) -> Refusal {
        Refusal { code, reason: format!("{reason:#}").chars().take(1000).collect() }
    }
}

impl Message {
    /// Appends the message's payload to `out`, and returns the number of its kind.
    pub(super) fn encode(&self, out: &mut Vec<u8>) -> u8 {
        match self {
            Message::Hello(Hello { version, role, claim }) => {
                out.put_slice(MAGIC);
                out.put_u16_le(*version);
                out.put_u8(*role as u8);
                claim.iter().for_each(|claim| claim.put(out));
                1
            }
            Message::Welcome(Welcome { version, table, ports, features }) => {
                out.put_u16_le(*version);
                out.put_u64_le(table.0);
                out.put_u64_le(table.1);
                put_names(out, &ports.names);
                out.put_u32_le(features.0);
                put_marks(out, ports);
                2
            }
            Message::Snapshot { last, part } => {
                out.put_u8((*last).into());
                out.put_slice(part);
                3
            }
            Message::Delta(change) => {
                out.put_slice(change);
                4
            }
            Message::Ack(version) => {
                out.put_u64_le(*version);
                5
            }
            Message::AskStats => 6,
            Message::Stats(json) => {
                out.put_slice(json);
                7
            }
            Message::Refusal(Refusal { code, reason }) => {
                out.put_u8(*code);
                put_text(out, reason);
                8
            }
            Message::AskFrames(filter) => {
                put_filter(out, filter);
                9
            }
            Message::Frames { missed, frames } => {
                out.put_u64_le(*missed);
                CapturedFrame::put_all(out, frames);
                CapturedFrame::put_tunnels(out, frames);
                10
            }
            Message::AskEvents(learn_mode) => {
                out.put_u8(*learn_mode as u8);
                11
            }
            Message::Events(events) => {
                events.put(out);
                12
            }
            Message::Send { to, frame } => {
                out.put_u64_le(to.to_bits());
                out.put_slice(frame);
                13
            }
            Message::Ports(list) => {
                put_list(out, list);
                14
            }
            Message::ChangePorts(change) => {
                change.put(out);
                15
            }
            Message::AskNeighbors(first) => {
                out.put_u32_le(*first);
                16
            }
            Message::Neighbors(json) => {
                out.put_slice(json);
                17
            }
            Message::AskTrace(probe) => {
                probe.put(out);
                18
            }
            Message::Trace(trace) => {
                serde_json::to_writer(out, trace).expect("a trace has no map");
                19
            }
            Message::StaticNames(count) => {
                out.put_u64_le(*count);
                20
            }
            Message::Forward { from, frame } => {
                out.put_u8(from.index() as u8);
                out.put_slice(frame);
                21
            }
        }
    }

    /// Decodes a payload. Bytes after the known fields are ignored, so that later versions can add
    /// fields.
    pub(super) fn decode(kind: u8, payload: Bytes) -> Result<Message> {
        let mut rest = &payload[..];
        Ok(match kind {
            1 => {
                rest = rest
                    .strip_prefix(MAGIC)
                    .context("the peer does not speak Concise's control protocol")?;
                let (version, role) = (take_version(&mut rest)?, rest.try_get_u8()?);
                let known = [Role::Observer, Role::Controller, Role::Events].get(usize::from(role));
                let role =
                    *known.with_context(|| format!("the hello has the unknown role {role}"))?;
                let has_claim = role == Role::Controller && !rest.is_empty();
                let claim = has_claim.then(|| Claim::take(&mut rest)).transpose()?;
                Message::Hello(Hello { version, role, claim })
            }
            2 => {
                let (version, table) =
                    (take_version(&mut rest)?, (rest.try_get_u64_le()?, rest.try_get_u64_le()?));
                let names = take_names(&mut rest)?;
                let features = Features(rest.try_get_u32_le().unwrap_or(0));
                let ports = if rest.is_empty() {
                    PortList::of(names)
                } else {
                    take_marks(&mut rest, names)?
                };
                Message::Welcome(Welcome { version, table, ports, features })
            }
            3 => Message::Snapshot { last: rest.try_get_u8()? != 0, part: payload.slice(1..) },
            4 => Message::Delta(payload),
            5 => Message::Ack(rest.try_get_u64_le()?),
            6 => Message::AskStats,
            7 => Message::Stats(payload),
            8 => Message::Refusal(Refusal {
                code: rest.try_get_u8()?,
                reason: take_text(&mut rest)?.into(),
            }),
            9 => Message::AskFrames(take_filter(&mut rest)?),
            10 => {
                let missed = rest.try_get_u64_le()?;
                let mut frames = CapturedFrame::take_all(&mut rest)?;
                CapturedFrame::take_tunnels(&mut rest, &mut frames)?;
                Message::Frames { missed, frames }
            }
            11 => Message::AskEvents(take_learn_mode(&mut rest)?),
            12 => Message::Events(Events::take(&mut rest)?),
            13 => Message::Send {
                to: PortSet::from_bits(rest.try_get_u64_le()?),
                frame: payload.slice(8..),
            },
            14 => Message::Ports(take_list(&mut rest)?),
            15 => Message::ChangePorts(PortChange::take(&mut rest)?),
            16 => Message::AskNeighbors(rest.try_get_u32_le()?),
            17 => Message::Neighbors(payload),
            18 => Message::AskTrace(Probe::take(rest)?),
            19 => Message::Trace(serde_json::from_slice(rest)?),
            20 => Message::StaticNames(rest.try_get_u64_le()?),
            21 => Message::Forward { from: take_port(&mut rest)?, frame: payload.slice(1..) },
            _ => bail!("a message has the unknown kind {kind}"),
        })
    }
}

/// Reads and checks the protocol version. The version is checked before the other fields, because
/// this release may be unable to read the rest of a newer release's message.
fn take_version(bytes: &mut &[u8]) -> Result<u16> {
    match bytes.try_get_u16_le()? {
        version @ 1..=VERSION => Ok(version),
        version => bail!(Refusal::new(
            Refusal::VERSION,
            format!("protocol version {version} needs a newer release; this one speaks {VERSION}")
        )),
    }
}
