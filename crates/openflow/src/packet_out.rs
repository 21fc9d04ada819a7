//! Packet-outs, and where their frames go.

use bytes::Buf;
use controller::rib::SwitchView;
use frame::Ethernet;
use model::action::Action;
use model::port::{PortId, PortSet};

use crate::actions::{outputs, take_outputs};
use crate::attributes::FlowAttributes;
use crate::errors::ErrorCode;
use crate::layout::SwitchLayout;
use crate::wire::{ANY, NO_BUFFER, port, skip};

#[derive(Debug)]
pub struct PacketOut {
    /// `None` if the frame is the controller's own.
    pub from: Option<PortId>,
    pub outputs: Outputs,
    pub frame: Vec<u8>,
}

#[derive(Debug, Default)]
pub struct Outputs {
    pub ports: PortSet,
    pub to_table: bool,
    pub to_controller: bool,
}

impl Outputs {
    fn of(
        layout: &SwitchLayout,
        from: Option<PortId>,
        numbers: impl IntoIterator<Item = u32>,
    ) -> Result<Outputs, ErrorCode> {
        let from = PortSet::from_iter(from);
        let mut outputs = Outputs::default();
        for number in numbers {
            let is_repeated = match number {
                port::TABLE => std::mem::replace(&mut outputs.to_table, true),
                port::CONTROLLER => std::mem::replace(&mut outputs.to_controller, true),
                port::IN_PORT => outputs.add(from),
                port::FLOOD | port::ALL => outputs.add(layout.ports.present() - from),
                _ => {
                    let port = layout.port(number).ok_or(ErrorCode::ACTION_PORT)?;
                    outputs.add(PortSet::from(port) - from)
                }
            };
            if is_repeated {
                return Err(ErrorCode::TOO_MANY_ACTIONS);
            }
        }
        Ok(outputs)
    }

    /// Returns whether any of `ports` was there already.
    fn add(&mut self, ports: PortSet) -> bool {
        let is_repeated = !(self.ports & ports).is_empty();
        self.ports = self.ports | ports;
        is_repeated
    }

    /// Where the flows send a `frame` of the controller's own. A forwarder cannot be asked, because
    /// each of its frames comes from a port.
    pub fn of_table(
        layout: &SwitchLayout,
        routes: SwitchView,
        frame: &[u8],
    ) -> Result<Outputs, ErrorCode> {
        let Some(action) = action_for(layout, routes, frame) else { return Ok(Outputs::default()) };
        let mut numbers = outputs(layout, action).ok_or(ErrorCode::BAD_PORT.because(
            "the frame's route rewrites it or chooses a port, so it needs a numbered in_port",
        ))?;
        numbers.retain(|&number| layout.port(number).is_some() || number >= port::IN_PORT);
        Outputs::of(layout, None, numbers)
    }
}

/// The action of the flow of the highest priority that `frame` matches. A route wins a tie.
fn action_for<'a>(
    layout: &SwitchLayout,
    routes: SwitchView<'a>,
    frame: &[u8],
) -> Option<&'a Action> {
    // No port has an empty name, so no flow with an `in_port` matches.
    let origin = "".into();
    let is_reserved = Ethernet::outermost(frame).is_ok_and(|header| header.dst().is_reserved());
    let route = layout.fields.with_short_name(frame, origin, |name| routes.route(name)).flatten();
    let route = route.filter(|_| !is_reserved);
    let route = route.map(|route| (FlowAttributes::of(route.attributes).priority, route.action));
    let rules = routes.policy().rules.iter();
    let rules = rules
        .filter(|(key, _)| key.condition.holds(frame, origin) && !(is_reserved && key.is_miss()))
        .map(|(key, (action, _))| (key.priority, action));
    rules.chain(route).max_by_key(|&(priority, _)| priority).map(|(_, action)| action)
}

impl PacketOut {
    pub fn read(layout: &SwitchLayout, mut body: &[u8]) -> Result<PacketOut, ErrorCode> {
        let buffer = body.try_get_u32()?;
        let in_port = body.try_get_u32()?;
        let len = body.try_get_u16()?;
        skip(&mut body, 6)?;
        let outputs = take_outputs(body.split_off(..len.into()).ok_or(ErrorCode::BAD_LEN)?)?;
        if buffer != NO_BUFFER {
            return Err(ErrorCode::BUFFER_UNKNOWN);
        }
        if body.len() < frame::HEADER {
            return Err(ErrorCode::BAD_PACKET);
        }
        let from = layout.port(in_port);
        if from.is_none() && !matches!(in_port, port::CONTROLLER | ANY) {
            return Err(ErrorCode::BAD_PORT);
        }
        let outputs = Outputs::of(layout, from, outputs.into_iter().map(|(number, _)| number))?;
        if outputs.to_table && from.is_some_and(|port| layout.ports.tunnel(port).is_some()) {
            return Err(ErrorCode::BAD_PORT.because("a tunnel's frame cannot be sent to TABLE"));
        }
        Ok(PacketOut { from, outputs, frame: body.into() })
    }
}
