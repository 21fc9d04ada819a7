//! The events that a forwarder reports to its controller: link states, learn events and punted
//! frames.

use anyhow::Result;
use bytes::{Buf, BufMut};
use model::codec::big_endian;
use model::frame::Mac;
use model::policy::FlowTag;
use model::port::{PortId, PortList, PortSet};

use super::frames::{CapturedFrame, take_port};
use super::ports::{put_list, take_list};

/// A report that a source address was seen on a port.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LearnEvent {
    pub station: Station,
    pub port: PortId,
}

/// A source MAC address in a VLAN. The VLAN is 0 unless the match has the `vlan` field.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Station {
    pub vlan: u16,
    pub mac: Mac,
}

impl Station {
    /// Returns the station's name under the match `vlan,eth_dst`. The last six bytes are its name
    /// under the match `eth_dst`.
    #[inline(always)]
    pub fn to_bytes(self) -> [u8; 8] {
        let ([high, low], [a, b, c, d, e, f]) = (self.vlan.to_be_bytes(), self.mac.0);
        [high, low, a, b, c, d, e, f]
    }

    /// Reads a station from its name under the match `vlan,eth_dst` or `eth_dst`.
    #[inline]
    pub fn from_name(name: &[u8]) -> Station {
        let (vlan, mac) = name.split_last_chunk().expect("a station's name ends in a MAC");
        Station { vlan: big_endian(vlan) as u16, mac: Mac(*mac) }
    }

    /// Whether the address is unicast and not zero.
    #[inline]
    pub fn is_learnable(self) -> bool {
        !self.mac.is_group() && self.mac != Mac::default()
    }
}

/// Which source addresses the controller wants learn events for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LearnMode {
    Off = 0,
    /// Only stations that the table has are reported, because the controller has no room for more.
    KnownOnly = 1,
    All = 2,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Events {
    /// The ports whose links are down.
    pub down: PortSet,
    pub learn_events: Vec<LearnEvent>,
    /// The frames that are punted to the controller.
    pub frames: Vec<CapturedFrame>,
    /// The ports, if they may have changed since the last events.
    pub ports: Option<PortList>,
    /// The watched flows that have had a frame.
    pub used: Vec<FlowTag>,
}

impl Events {
    pub(super) fn put(&self, out: &mut Vec<u8>) {
        out.put_u64_le(self.down.to_bits());
        out.put_u32_le(self.learn_events.len() as u32);
        for LearnEvent { station, port } in &self.learn_events {
            out.put_slice(&station.to_bytes());
            out.put_u8(port.index() as u8);
        }
        CapturedFrame::put_all(out, &self.frames);
        out.put_u32_le(self.used.len() as u32);
        self.used.iter().for_each(|tag| out.put_u64_le(tag.0));
        self.ports.iter().for_each(|list| put_list(out, list));
    }

    pub(super) fn take(bytes: &mut &[u8]) -> Result<Events> {
        let (down, count) = (PortSet::from_bits(bytes.try_get_u64_le()?), bytes.try_get_u32_le()?);
        let event = |_| {
            let station = Station::from_name(&bytes.try_get_u64()?.to_be_bytes());
            Ok(LearnEvent { station, port: take_port(bytes)? })
        };
        let learn_events = (0..count).map(event).collect::<Result<_>>()?;
        let frames = CapturedFrame::take_all(bytes)?;
        // Release 0.1.0 ends its events here.
        let used =
            (0..bytes.try_get_u32_le().unwrap_or(0)).map(|_| bytes.try_get_u64_le().map(FlowTag));
        let used = used.collect::<Result<_, _>>()?;
        let ports = (!bytes.is_empty()).then(|| take_list(bytes)).transpose()?;
        Ok(Events { down, learn_events, frames, ports, used })
    }
}

pub(super) fn take_learn_mode(bytes: &mut &[u8]) -> Result<LearnMode> {
    Ok(match bytes.try_get_u8()? {
        0 => LearnMode::Off,
        1 => LearnMode::KnownOnly,
        _ => LearnMode::All,
    })
}
