//! The events that a forwarder reports to its controller: link states, learn events, punted frames,
//! and the use of flows and connections.

use anyhow::{Context, Result};
use bytes::{Buf, BufMut};
use model::address::parse_end;
use model::codec::{put_text, take_text};
use model::policy::FlowTag;
use model::port::{PortList, PortSet};
use model::service::Reports;
use model::station::{LearnEvent, LearnMode, Station};

use super::frames::{CapturedFrame, take_port};
use super::ports::{put_list, take_list};

/// Among the used flows, this tag says that reports were lost. Release 0.2.0 has no flow of that
/// tag, and ignores it.
const REPORTS_LOST: FlowTag = FlowTag(0);

/// In place of the position of a learn event, this says that the connections follow.
const CONNECTIONS: u32 = u32::MAX;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Events {
    /// The ports whose links are down.
    pub down: PortSet,
    pub learn_events: Vec<LearnEvent>,
    /// The frames that are punted to the controller.
    pub frames: Vec<CapturedFrame>,
    /// The ports, if they may have changed since the last events. They must also be given if a
    /// learn event has an endpoint or there are connections, because those follow in the message.
    pub ports: Option<PortList>,
    /// The watched flows that have had a frame.
    pub used: Vec<FlowTag>,
    pub connections: Reports,
    /// Whether a watched flow or station, or a connection, may have gone unreported since the last
    /// events.
    pub has_lost_reports: bool,
}

impl Events {
    pub(super) fn put(&self, out: &mut Vec<u8>) {
        out.put_u64_le(self.down.to_bits());
        out.put_u32_le(self.learn_events.len() as u32);
        for LearnEvent { station, place } in &self.learn_events {
            out.put_slice(&station.to_bytes());
            out.put_u8(place.port.index() as u8);
        }
        CapturedFrame::put_all(out, &self.frames);
        let lost = self.has_lost_reports.then_some(&REPORTS_LOST);
        out.put_u32_le((self.used.len() + lost.iter().len()) as u32);
        for tag in self.used.iter().chain(lost) {
            out.put_u64_le(tag.0);
        }
        let Some(list) = &self.ports else { return };
        put_list(out, list);
        for (event, position) in self.learn_events.iter().zip(0..) {
            if let Some(endpoint) = event.place.endpoint {
                out.put_u32_le(position);
                put_text(out, &endpoint.to_string());
            }
        }
        if self.connections != Reports::default() {
            out.put_u32_le(CONNECTIONS);
            self.connections.put(out);
        }
    }

    pub(super) fn take(bytes: &mut &[u8]) -> Result<Events> {
        let (down, count) = (PortSet::from_bits(bytes.try_get_u64_le()?), bytes.try_get_u32_le()?);
        let event = |_| {
            let station = Station::from_name(&bytes.try_get_u64()?.to_be_bytes());
            Ok(LearnEvent { station, place: take_port(bytes)?.into() })
        };
        let mut learn_events = (0..count).map(event).collect::<Result<Vec<_>>>()?;
        let frames = CapturedFrame::take_all(bytes)?;
        // Release 0.1.0 ends its events here.
        let used =
            (0..bytes.try_get_u32_le().unwrap_or(0)).map(|_| bytes.try_get_u64_le().map(FlowTag));
        let mut used = used.collect::<Result<Vec<_>, _>>()?;
        let has_lost_reports = used.contains(&REPORTS_LOST);
        used.retain(|&tag| tag != REPORTS_LOST);
        let ports = (!bytes.is_empty()).then(|| take_list(bytes)).transpose()?;
        let mut connections = Reports::default();
        while let Ok(position) = bytes.try_get_u32_le() {
            if position == CONNECTIONS {
                connections = Reports::take(bytes)?;
                break;
            }
            let event = learn_events.get_mut(position as usize);
            let event = event.context("an endpoint belongs to no learn event")?;
            event.place.endpoint = Some(parse_end(take_text(bytes)?)?);
        }
        Ok(Events { down, learn_events, frames, ports, used, connections, has_lost_reports })
    }
}

pub(super) fn take_learn_mode(bytes: &mut &[u8]) -> Result<LearnMode> {
    Ok(match bytes.try_get_u8()? {
        0 => LearnMode::Off,
        1 => LearnMode::KnownOnly,
        _ => LearnMode::All,
    })
}
