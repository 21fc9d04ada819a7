//! Conversion between Concise's actions and OpenFlow's instructions.

use bytes::{Buf, BufMut};
use model::action::Action;

use crate::errors::ErrorCode;
use crate::layout::SwitchLayout;
use crate::wire::{port, put_item, take_item};

pub const OUTPUT: u16 = 0;
const GROUP: u16 = 22;
const EXPERIMENTER: u16 = 0xffff;

const GOTO_TABLE: u16 = 1;
pub const WRITE_ACTIONS: u16 = 3;
pub const APPLY_ACTIONS: u16 = 4;
pub const CLEAR_ACTIONS: u16 = 5;

/// Parses a list of OpenFlow actions, which must all be outputs, and returns their port numbers.
pub fn take_outputs(mut bytes: &[u8]) -> Result<Vec<u32>, ErrorCode> {
    let mut ports = Vec::new();
    while !bytes.is_empty() {
        ports.push(match take_item(&mut bytes).ok_or(ErrorCode::ACTION_LEN)? {
            (OUTPUT, mut body) if body.len() == 12 => body.get_u32(),
            (OUTPUT, _) => return Err(ErrorCode::ACTION_LEN),
            (GROUP, _) => return Err(ErrorCode::ACTION_GROUP),
            (EXPERIMENTER, _) => return Err(ErrorCode::ACTION_EXPERIMENTER),
            _ => return Err(ErrorCode::ACTION_TYPE),
        });
    }
    Ok(ports)
}

/// Parses a flow's instructions, and returns the equivalent action.
pub fn take_instructions(layout: &SwitchLayout, mut bytes: &[u8]) -> Result<Action, ErrorCode> {
    let (mut outputs, mut seen) = (Vec::new(), Vec::new());
    while !bytes.is_empty() {
        let (kind, body) = take_item(&mut bytes).ok_or(ErrorCode::INSTRUCTION_LEN)?;
        match kind {
            _ if seen.contains(&kind) => return Err(ErrorCode::UNSUPPORTED_INSTRUCTION),
            APPLY_ACTIONS | WRITE_ACTIONS => {
                let ports = take_outputs(body.get(4..).ok_or(ErrorCode::INSTRUCTION_LEN)?)?;
                // OpenFlow's action set holds at most one output.
                if kind == WRITE_ACTIONS && ports.len() > 1 {
                    return Err(ErrorCode::TOO_MANY_ACTIONS);
                }
                outputs.extend(ports);
            }
            // There is only one table, so no earlier table has written actions to clear.
            CLEAR_ACTIONS => {}
            GOTO_TABLE => return Err(ErrorCode::INSTRUCTION_TABLE),
            2..=6 => return Err(ErrorCode::UNSUPPORTED_INSTRUCTION),
            EXPERIMENTER => return Err(ErrorCode::INSTRUCTION_EXPERIMENTER),
            _ => return Err(ErrorCode::UNKNOWN_INSTRUCTION),
        }
        seen.push(kind);
    }
    let count = outputs.len();
    outputs.retain(|&number| number != port::CONTROLLER);
    let name = |(at, &number): (usize, &u32)| match layout.port(number) {
        _ if outputs[..at].contains(&number) => Err(ErrorCode::TOO_MANY_ACTIONS),
        Some(port) => Ok(layout.ports.names[port.index()].clone()),
        None if matches!(number, port::FLOOD | port::ALL) => Err(ErrorCode::TOO_MANY_ACTIONS),
        None => Err(ErrorCode::ACTION_PORT),
    };
    let action = match outputs[..] {
        [] => Action::Drop,
        [port::FLOOD | port::ALL] => Action::Flood,
        [only] => Action::port(name((0, &only))?),
        _ => Action::Copies(outputs.iter().enumerate().map(name).collect::<Result<_, _>>()?),
    };
    match count - outputs.len() {
        0 => Ok(action),
        1 if outputs.is_empty() => Ok(Action::Controller),
        1 => Ok(Action::AndController(Box::new(action))),
        _ => Err(ErrorCode::TOO_MANY_ACTIONS),
    }
}

/// The port numbers that `action` outputs to, or `None` if the action chooses among ports or
/// rewrites the frame.
pub fn outputs(layout: &SwitchLayout, action: &Action) -> Option<Vec<u32>> {
    match action.bare() {
        Action::AndController(sent) => {
            Some([outputs(layout, sent)?, vec![port::CONTROLLER]].concat())
        }
        Action::Flood => Some(vec![port::FLOOD]),
        Action::Controller => Some(vec![port::CONTROLLER]),
        Action::Group(_) | Action::Pool(_) => None,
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

/// Appends the instructions for `action`. An action that outputs cannot express is shown as group
/// 0.
pub fn put_instructions(out: &mut Vec<u8>, layout: &SwitchLayout, action: &Action) {
    let outputs = outputs(layout, action);
    if outputs.as_ref().is_some_and(Vec::is_empty) {
        return;
    }
    put_item(out, APPLY_ACTIONS, |out| {
        out.put_u32(0);
        let Some(outputs) = outputs else { return put_item(out, GROUP, |out| out.put_u32(0)) };
        for number in outputs {
            put_item(out, OUTPUT, |out| {
                out.put_u32(number);
                out.put_u16(if number == port::CONTROLLER { u16::MAX } else { 0 });
                out.put_bytes(0, 6);
            });
        }
    });
}
