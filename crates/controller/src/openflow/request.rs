//! Decoding of the messages that a client sends. A request that the switch cannot honour is refused
//! here, with its OpenFlow error code.

use bytes::Buf;
use model::action::Action;
use model::frame;
use model::port::{PortId, PortSet};

use super::actions::{take_instructions, take_outputs};
use super::layout::SwitchLayout;
use super::oxm::Pattern;
use super::wire::{
    ALL_TABLES, ANY, ErrorCode, NO_BUFFER, VERSION, kind, part, port, skip, take_item,
};
use crate::edit::{FlowAttributes, MISS};

const SEND_FLOW_REMOVED: u16 = 1;
const CHECK_OVERLAP: u16 = 2;
const KNOWN_FLAGS: u16 = 0x1f;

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
    FlowMod(FlowMod),
    Query(Query),
}

/// A request that the session cannot answer alone, because it needs the switch or its routes.
#[derive(Debug)]
pub enum Query {
    Barrier,
    PacketOut { to: PortSet, frame: Vec<u8> },
    Flows(Selector),
    Aggregate(Selector),
    TableStats,
    PortStats(PortSet),
    Ports,
}

#[derive(Debug)]
pub enum FlowMod {
    Add { name: Vec<u8>, action: Action, attributes: FlowAttributes, may_replace: bool },
    Modify(Selector, Action),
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
    let bare = |request| if body.is_empty() { Ok(request) } else { Err(ErrorCode::BAD_LEN) };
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
        kind::PACKET_OUT => packet_out(layout, body).map(Request::Query),
        kind::MULTIPART_REQUEST => multipart(layout, body),
        kind::ROLE_REQUEST => Err(ErrorCode::NO_ROLES),
        kind::EXPERIMENTER => Err(ErrorCode::BAD_EXPERIMENTER),
        _ => Err(ErrorCode::BAD_TYPE),
    }
}

fn flow_mod(layout: &SwitchLayout, mut body: &[u8]) -> Result<FlowMod, ErrorCode> {
    let (cookie, cookie_mask) = (body.try_get_u64()?, body.try_get_u64()?);
    let (table, command, timeouts) = (body.try_get_u8()?, body.try_get_u8()?, body.try_get_u32()?);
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
        _ if timeouts != 0 => Err(ErrorCode::TIMEOUT),
        _ if flags & SEND_FLOW_REMOVED != 0 => Err(ErrorCode::FLOW_FLAGS),
        _ => Ok(FlowMod::Add {
            name: if pattern.is_empty() && priority == 0 {
                MISS.into()
            } else {
                pattern.to_name(layout)?
            },
            action: take_instructions(layout, body)?,
            attributes: FlowAttributes { priority, cookie },
            may_replace: flags & CHECK_OVERLAP == 0,
        }),
    }
}

fn packet_out(layout: &SwitchLayout, mut body: &[u8]) -> Result<Query, ErrorCode> {
    let (buffer, in_port, len) = (body.try_get_u32()?, body.try_get_u32()?, body.try_get_u16()?);
    skip(&mut body, 6)?;
    let outputs = take_outputs(body.split_off(..len.into()).ok_or(ErrorCode::BAD_LEN)?)?;
    if buffer != NO_BUFFER {
        return Err(ErrorCode::BUFFER_UNKNOWN);
    }
    if body.len() < frame::HEADER {
        return Err(ErrorCode::BAD_PACKET);
    }
    let from: PortSet = layout.port(in_port).into_iter().collect();
    if from.is_empty() && !matches!(in_port, port::CONTROLLER | ANY) {
        return Err(ErrorCode::BAD_PORT);
    }
    let add = |to: PortSet, number| {
        let more = match number {
            port::IN_PORT => from,
            port::FLOOD | port::ALL => layout.ports.present() - from,
            _ => PortSet::from(layout.port(number).ok_or(ErrorCode::ACTION_PORT)?) - from,
        };
        if (to & more).is_empty() { Ok(to | more) } else { Err(ErrorCode::TOO_MANY_ACTIONS) }
    };
    Ok(Query::PacketOut {
        to: outputs.into_iter().try_fold(PortSet::default(), add)?,
        frame: body.into(),
    })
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
