//! Conversion between Concise's actions and OpenFlow's instructions.

use bytes::{Buf, BufMut};
use model::action::Action;

use crate::errors::ErrorCode;
use crate::form::{Form, Instructions};
use crate::layout::SwitchLayout;
use crate::wire::instruction::{APPLY_ACTIONS, CLEAR_ACTIONS, GOTO_TABLE, WRITE_ACTIONS};
use crate::wire::{port, put_item, take_item};

pub const OUTPUT: u16 = 0;
const GROUP: u16 = 22;
const EXPERIMENTER: u16 = 0xffff;

/// Parses a list of OpenFlow actions, which must all be outputs. Returns the port number and the
/// `max_len` of each.
pub fn take_outputs(mut bytes: &[u8]) -> Result<Vec<(u32, u16)>, ErrorCode> {
    let mut ports = Vec::new();
    while !bytes.is_empty() {
        ports.push(match take_item(&mut bytes).ok_or(ErrorCode::ACTION_LEN)? {
            (OUTPUT, mut body) if body.len() == 12 => (body.get_u32(), body.get_u16()),
            (OUTPUT, _) => return Err(ErrorCode::ACTION_LEN),
            (GROUP, _) => return Err(ErrorCode::ACTION_GROUP),
            (EXPERIMENTER, _) => return Err(ErrorCode::ACTION_EXPERIMENTER),
            _ => return Err(ErrorCode::ACTION_TYPE),
        });
    }
    Ok(ports)
}

/// Parses a flow's instructions. Returns the equivalent action, and their form if that is unusual.
pub fn take_instructions(
    layout: &SwitchLayout,
    mut bytes: &[u8],
) -> Result<(Action, Option<Form>), ErrorCode> {
    let mut given = Instructions::default();
    while !bytes.is_empty() {
        let (kind, body) = take_item(&mut bytes).ok_or(ErrorCode::INSTRUCTION_LEN)?;
        let outputs = match kind {
            _ if given.list.iter().any(|&(seen, _)| seen == kind) => {
                return Err(ErrorCode::UNSUPPORTED_INSTRUCTION);
            }
            APPLY_ACTIONS | WRITE_ACTIONS => {
                take_outputs(body.get(4..).ok_or(ErrorCode::INSTRUCTION_LEN)?)?
            }
            // There is only one table, so no earlier table has written actions to clear.
            CLEAR_ACTIONS => Vec::new(),
            GOTO_TABLE => return Err(ErrorCode::INSTRUCTION_TABLE),
            2..=6 => return Err(ErrorCode::UNSUPPORTED_INSTRUCTION),
            EXPERIMENTER => return Err(ErrorCode::INSTRUCTION_EXPERIMENTER),
            _ => return Err(ErrorCode::UNKNOWN_INSTRUCTION),
        };
        // OpenFlow's action set holds at most one output.
        if kind == WRITE_ACTIONS && outputs.len() > 1 {
            return Err(ErrorCode::TOO_MANY_ACTIONS);
        }
        if let Some(&(_, max_len)) = outputs.iter().find(|output| output.0 == port::CONTROLLER) {
            given.max_len = Some(max_len);
        }
        given.list.push((kind, outputs.into_iter().map(|(number, _)| number).collect()));
    }
    let action = to_action(layout, given.outputs().collect())?;
    let is_usual = instructions(layout, &action, None).as_ref() == Some(&given);
    Ok((action, (!is_usual).then(|| Form::of(&given))))
}

fn to_action(layout: &SwitchLayout, mut outputs: Vec<u32>) -> Result<Action, ErrorCode> {
    let mut take = |reserved| {
        let count = outputs.len();
        outputs.retain(|&number| number != reserved);
        match count - outputs.len() {
            found @ (0 | 1) => Ok(found == 1),
            _ => Err(ErrorCode::TOO_MANY_ACTIONS),
        }
    };
    let punts = take(port::CONTROLLER)?;
    let goes_back = take(port::IN_PORT)?;
    let name = |(at, &number): (usize, &u32)| match layout.port(number) {
        _ if outputs[..at].contains(&number) => Err(ErrorCode::TOO_MANY_ACTIONS),
        Some(port) => Ok(layout.ports.names[port.index()].clone()),
        None if matches!(number, port::FLOOD | port::ALL) => Err(ErrorCode::TOO_MANY_ACTIONS),
        None => Err(ErrorCode::ACTION_PORT),
    };
    let mut action = match outputs[..] {
        [] => Action::Drop,
        [port::FLOOD | port::ALL] => Action::Flood,
        [only] => Action::port(name((0, &only))?),
        _ => Action::Copies(outputs.iter().enumerate().map(name).collect::<Result<_, _>>()?),
    };
    if goes_back {
        action = Action::Back(Box::new(action));
    }
    Ok(match action {
        _ if !punts => action,
        Action::Drop => Action::Controller,
        _ => Action::AndController(Box::new(action)),
    })
}

/// The port numbers that `action` outputs to, or `None` if the action chooses among ports or
/// rewrites the frame.
pub fn outputs(layout: &SwitchLayout, action: &Action) -> Option<Vec<u32>> {
    let and = |sent, reserved| Some([outputs(layout, sent)?, vec![reserved]].concat());
    match action.bare() {
        Action::AndController(sent) => and(sent, port::CONTROLLER),
        Action::Back(sent) => and(sent, port::IN_PORT),
        Action::Flood => Some(vec![port::FLOOD]),
        Action::Controller => Some(vec![port::CONTROLLER]),
        Action::Group(_) | Action::Pool(_) | Action::Pin(..) => None,
        Action::Send(hop) | Action::Learned(hop) if !hop.is_plain() => None,
        _ => Some(
            action
                .ports()
                .into_iter()
                .filter_map(|port| layout.number(port.as_str().as_bytes()))
                .collect(),
        ),
    }
}

/// The instructions of a flow that has `action` and was added in `form`, if outputs express that.
pub fn instructions(
    layout: &SwitchLayout,
    action: &Action,
    form: Option<Form>,
) -> Option<Instructions> {
    let outputs = outputs(layout, action)?;
    Some(form.and_then(|form| form.fill(&outputs)).unwrap_or_else(|| Instructions::usual(outputs)))
}

/// Appends those instructions. An action that outputs cannot express is shown as group 0.
pub fn put_instructions(out: &mut Vec<u8>, instructions: Option<Instructions>) {
    let Some(Instructions { list, max_len }) = instructions else {
        return put_item(out, APPLY_ACTIONS, |out| {
            out.put_u32(0);
            put_item(out, GROUP, |out| out.put_u32(0));
        });
    };
    for (kind, outputs) in list {
        put_item(out, kind, |out| {
            out.put_u32(0);
            for number in outputs {
                put_item(out, OUTPUT, |out| {
                    out.put_u32(number);
                    out.put_u16(max_len.filter(|_| number == port::CONTROLLER).unwrap_or(0));
                    out.put_bytes(0, 6);
                });
            }
        });
    }
}
