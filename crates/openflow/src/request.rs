//! Decoding of the messages that a client sends. A request that the switch cannot honour is refused
//! here, with its OpenFlow error code.

use bytes::Buf;
use frame::Mac;
use model::action::Action;
use model::policy::PortConfig;
use model::port::{PortId, PortSet};

use crate::actions::take_instructions;
use crate::attributes::{FlowAttributes, Lifetime};
use crate::errors::ErrorCode;
use crate::flow::FlowKey;
use crate::form::Form;
use crate::layout::SwitchLayout;
use crate::oxm::Pattern;
use crate::packet_out::PacketOut;
use crate::roles::{AsyncConfig, Role};
use crate::wire::{
    ALL_TABLES, ANY, NO_BUFFER, SEND_FLOW_REMOVED, VERSION, kind, part, skip, take_item,
};

const CHECK_OVERLAP: u16 = 2;
const KNOWN_FLAGS: u16 = 0x1f;

/// The command of a group-mod or a meter-mod that deletes.
const DELETE: u16 = 2;

#[derive(Debug)]
pub enum Request<'a> {
    /// A message that needs no reply.
    Ignored,
    Echo(&'a [u8]),
    Features,
    GetConfig,
    SetConfig {
        miss_send_len: u16,
    },
    Description,
    TableFeatures,
    /// A multipart request about queues, groups or meters, whose answer is this many zeros.
    Absent {
        part: u16,
        len: usize,
    },
    Queues {
        port: u32,
    },
    /// A new role with its generation id, or `None` to ask for the present one.
    Role(Option<(Role, u64)>),
    GetAsync,
    SetAsync(AsyncConfig),
    FlowMod(FlowMod),
    Query(Query),
}

/// A request that the session cannot answer alone, because it needs the switch or its routes.
#[derive(Debug)]
pub enum Query {
    Barrier,
    PacketOut(PacketOut),
    /// Gives the flags in `mask` the values that they have in `config`.
    PortMod {
        port: PortId,
        mac: Mac,
        config: PortConfig,
        mask: PortConfig,
    },
    Flows(Selector),
    Aggregate(Selector),
    TableStats,
    PortStats(PortSet),
    Ports,
}

#[derive(Debug)]
pub enum FlowMod {
    Add { key: FlowKey, action: Action, attributes: FlowAttributes, may_replace: bool },
    Modify(Selector, (Action, Option<Form>)),
    Delete(Selector),
}

/// The criteria by which a request selects flows.
#[derive(Debug)]
pub struct Selector {
    pub pattern: Pattern,
    /// The priority that a flow must have. Only a strict request gives one.
    pub priority: Option<u16>,
    pub cookie: u64,
    pub cookie_mask: u64,
    pub out_port: u32,
    pub out_group: u32,
}

/// Whether a client whose hello has this version and body supports OpenFlow 1.3.
pub fn supports_our_version(version: u8, mut body: &[u8]) -> bool {
    const VERSION_BITMAP: u16 = 1;
    let mut elements = std::iter::from_fn(|| take_item(&mut body));
    match elements.find(|&(kind, _)| kind == VERSION_BITMAP) {
        Some((_, mut bitmap)) => bitmap.try_get_u32().is_ok_and(|bits| bits >> VERSION & 1 == 1),
        None => version >= VERSION,
    }
}

pub fn read<'a>(
    layout: &SwitchLayout,
    kind: u8,
    mut body: &'a [u8],
) -> Result<Request<'a>, ErrorCode> {
    let len = body.len();
    let bare = |request| if len == 0 { Ok(request) } else { Err(ErrorCode::BAD_LEN) };
    match kind {
        kind::HELLO | kind::ERROR | kind::ECHO_REPLY => Ok(Request::Ignored),
        kind::ECHO_REQUEST => Ok(Request::Echo(body)),
        kind::FEATURES_REQUEST => bare(Request::Features),
        kind::GET_CONFIG_REQUEST => bare(Request::GetConfig),
        kind::BARRIER_REQUEST => bare(Request::Query(Query::Barrier)),
        kind::SET_CONFIG if body.len() != 4 => Err(ErrorCode::BAD_LEN),
        kind::SET_CONFIG => match (body.try_get_u16()?, body.try_get_u16()?) {
            (0, miss_send_len) => Ok(Request::SetConfig { miss_send_len }),
            _ => Err(ErrorCode::CONFIG_FLAGS),
        },
        kind::FLOW_MOD => flow_mod(layout, body).map(Request::FlowMod),
        kind::PACKET_OUT => Ok(Request::Query(Query::PacketOut(PacketOut::read(layout, body)?))),
        kind::MULTIPART_REQUEST => multipart(layout, body),
        kind::PORT_MOD => port_mod(layout, body).map(Request::Query),
        kind::TABLE_MOD if matches!(body.try_get_u8()?, 0 | ALL_TABLES) => Ok(Request::Ignored),
        kind::TABLE_MOD => Err(ErrorCode::TABLE_MOD_TABLE),
        kind::GROUP_MOD | kind::METER_MOD if body.try_get_u16()? == DELETE => Ok(Request::Ignored),
        kind::GROUP_MOD => Err(ErrorCode::NO_GROUPS),
        kind::METER_MOD => Err(ErrorCode::NO_METERS),
        kind::QUEUES_REQUEST => match body.try_get_u32()? {
            port if port == ANY || layout.port(port).is_some() => Ok(Request::Queues { port }),
            _ => Err(ErrorCode::QUEUE_PORT),
        },
        kind::ROLE_REQUEST if body.len() != 16 => Err(ErrorCode::BAD_LEN),
        kind::ROLE_REQUEST => Ok(Request::Role(
            Role::from_number(body.try_get_u32()?)?.zip(Some((&body[4..]).try_get_u64()?)),
        )),
        kind::GET_ASYNC_REQUEST => bare(Request::GetAsync),
        kind::SET_ASYNC => Ok(Request::SetAsync(AsyncConfig::from_bytes(body)?)),
        kind::EXPERIMENTER => Err(ErrorCode::BAD_EXPERIMENTER),
        _ => Err(ErrorCode::BAD_TYPE),
    }
}

fn flow_mod(layout: &SwitchLayout, mut body: &[u8]) -> Result<FlowMod, ErrorCode> {
    let (cookie, cookie_mask) = (body.try_get_u64()?, body.try_get_u64()?);
    let (table, command) = (body.try_get_u8()?, body.try_get_u8()?);
    let (idle, hard) = (body.try_get_u16()?, body.try_get_u16()?);
    let (priority, buffer) = (body.try_get_u16()?, body.try_get_u32()?);
    let (out_port, out_group, flags) =
        (body.try_get_u32()?, body.try_get_u32()?, body.try_get_u16()?);
    skip(&mut body, 2)?;
    let pattern = Pattern::take(&mut body)?;
    let selector = |pattern, is_strict: bool, [out_port, out_group]: [u32; 2]| Selector {
        pattern,
        priority: is_strict.then_some(priority),
        cookie,
        cookie_mask,
        out_port,
        out_group,
    };
    match command {
        5.. => Err(ErrorCode::COMMAND),
        _ if flags & !KNOWN_FLAGS != 0 => Err(ErrorCode::FLOW_FLAGS),
        3 | 4 if matches!(table, 0 | ALL_TABLES) => {
            Ok(FlowMod::Delete(selector(pattern, command == 4, [out_port, out_group])))
        }
        _ if table != 0 => Err(ErrorCode::FLOW_TABLE),
        _ if buffer != NO_BUFFER => Err(ErrorCode::BUFFER_UNKNOWN),
        1 | 2 => Ok(FlowMod::Modify(
            selector(pattern, command == 2, [ANY; 2]),
            take_instructions(layout, body)?,
        )),
        _ => {
            let reports_removal = flags & SEND_FLOW_REMOVED != 0;
            let lifetime = (idle > 0 || hard > 0 || reports_removal).then(|| Lifetime {
                idle,
                hard,
                reports_removal,
                added: Lifetime::now(),
            });
            let key = pattern.to_key(layout, priority)?;
            let (action, form) = take_instructions(layout, body)?;
            let flags = flags & !SEND_FLOW_REMOVED;
            Ok(FlowMod::Add {
                key,
                action,
                attributes: FlowAttributes { priority, cookie, lifetime, flags, form },
                may_replace: flags & CHECK_OVERLAP == 0,
            })
        }
    }
}

fn port_mod(layout: &SwitchLayout, mut body: &[u8]) -> Result<Query, ErrorCode> {
    let (number, _, [mac @ .., _, _]) =
        (body.try_get_u32()?, body.try_get_u32()?, body.try_get_u64()?.to_be_bytes());
    let (config, mask, advertise) = (body.try_get_u32()?, body.try_get_u32()?, body.try_get_u32()?);
    let flags = |bits| PortConfig::from_bits(bits).ok_or(ErrorCode::PORT_MOD_CONFIG);
    let port = layout.port(number).ok_or(ErrorCode::PORT_MOD_PORT)?;
    if advertise != 0 {
        return Err(ErrorCode::PORT_MOD_ADVERTISE);
    }
    Ok(Query::PortMod { port, mac: Mac(mac), config: flags(config & mask)?, mask: flags(mask)? })
}

fn multipart(layout: &SwitchLayout, mut body: &[u8]) -> Result<Request<'static>, ErrorCode> {
    let kind = body.try_get_u16()?;
    skip(&mut body, 6)?;
    Ok(Request::Query(match kind {
        part::DESCRIPTION | part::TABLE_STATS | part::PORTS if !body.is_empty() => {
            return Err(ErrorCode::BAD_LEN);
        }
        part::PORT_STATS if body.len() != 8 => return Err(ErrorCode::BAD_LEN),
        part::DESCRIPTION => return Ok(Request::Description),
        part::TABLE_FEATURES if body.is_empty() => return Ok(Request::TableFeatures),
        part::TABLE_FEATURES => return Err(ErrorCode::FEATURES_ARE_FIXED),
        part::FLOWS => Query::Flows(selector(body)?),
        part::AGGREGATE => Query::Aggregate(selector(body)?),
        part::TABLE_STATS => Query::TableStats,
        part::PORTS => Query::Ports,
        part::PORT_STATS => Query::PortStats(match body.try_get_u32()? {
            ANY => layout.ports.present(),
            number => layout.port(number).map(PortId::into).ok_or(ErrorCode::BAD_PORT)?,
        }),
        part::QUEUE_STATS | part::GROUP_STATS | part::GROUPS | part::METER_STATS | part::METERS => {
            return Ok(Request::Absent { part: kind, len: 0 });
        }
        part::GROUP_FEATURES => return Ok(Request::Absent { part: kind, len: 40 }),
        part::METER_FEATURES => return Ok(Request::Absent { part: kind, len: 16 }),
        part::EXPERIMENTER => return Err(ErrorCode::BAD_EXPERIMENTER),
        _ => return Err(ErrorCode::BAD_MULTIPART),
    }))
}

fn selector(mut body: &[u8]) -> Result<Selector, ErrorCode> {
    let [table, ..] = body.try_get_u32()?.to_be_bytes();
    let (out_port, out_group) = (body.try_get_u32()?, body.try_get_u32()?);
    skip(&mut body, 4)?;
    let (cookie, cookie_mask) = (body.try_get_u64()?, body.try_get_u64()?);
    if !matches!(table, 0 | ALL_TABLES) {
        return Err(ErrorCode::BAD_TABLE);
    }
    let pattern = Pattern::take(&mut body)?;
    if !body.is_empty() {
        return Err(ErrorCode::BAD_LEN);
    }
    Ok(Selector { pattern, priority: None, cookie, cookie_mask, out_port, out_group })
}
